import { type Signal, useComputed, useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { useLayoutEffect, useMemo, useRef } from "preact/hooks";
import { fragmentOf } from "../../model/address.ts";
import { now, second } from "../../model/clock.ts";
import { operator } from "../../model/operator.ts";
import type { ListedRun, StreamState } from "../../model/streams.ts";
import { Badge } from "../../widgets/basics.tsx";
import { ago, count, duration, shortId, time, words } from "../../widgets/format.ts";
import { Reason } from "./reason.tsx";

interface TableProps {
  rows: StreamState[];
  latest: ReadonlyMap<string, StreamState>;
  /** The stream that was opened last. Its link gets the focus when the reader comes back. */
  opened: Signal<string | undefined>;
}

/** Rows keep their places for this long after the pointer or a key has moved, so that a click hits what it aims at. */
const HOLD_MS = 1500;
const ERROR_CHARS = 500;

const COLUMNS = {
  Stream: "",
  State: "Of its latest run",
  "First token": "From the command that started its latest run",
  Duration: "Of its latest run",
  Runs: "All that the overview holds",
  Tokens: "Of all those runs",
  "Last error": "",
  Updated: "When a run last started, waited or ended",
};

const ROWS_BY_KEY: Record<string, number> = { ArrowUp: -1, ArrowDown: 1, Home: -Infinity, End: Infinity };

export function StreamTable({ rows, latest, opened }: TableProps): VNode {
  const body = useRef<HTMLTableSectionElement>(null);
  const links = (): HTMLAnchorElement[] => [...(body.current?.querySelectorAll("a") ?? [])];

  const heldUntil = useSignal(0);
  const isHeld = useComputed(() => heldUntil.value > now.value);
  const shown = useRef(rows);
  shown.current = isHeld.value ? shown.current.map((row) => latest.get(row.id) ?? row) : rows;
  const hold = (): void => {
    heldUntil.value = Date.now() + HOLD_MS;
  };

  useLayoutEffect(() => {
    links()
      .find((link) => link.dataset.stream === opened.peek())
      ?.focus();
    opened.value = undefined;
  }, []);

  // A browser takes the focus from an element that is moved.
  const focused = document.activeElement;
  useLayoutEffect(() => {
    if (focused instanceof HTMLElement && body.current?.contains(focused)) focused.focus({ preventScroll: true });
  });

  function onKeyDown(press: KeyboardEvent): void {
    hold();
    const move = ROWS_BY_KEY[press.key];
    if (!move) return;
    press.preventDefault();
    const all = links();
    const to = all.indexOf(press.target as HTMLAnchorElement) + move;
    all[Math.max(0, Math.min(to, all.length - 1))]?.focus();
  }

  return (
    <table>
      <thead>
        <tr>
          {Object.entries(COLUMNS).map(([name, hint]) => (
            <th scope="col" title={hint}>
              {name}
            </th>
          ))}
        </tr>
      </thead>
      <tbody ref={body} onPointerMove={hold} onKeyDown={onKeyDown}>
        {shown.current.map((state) => (
          <Row key={state.id} state={state} opened={opened} />
        ))}
      </tbody>
    </table>
  );
}

function Row({ state, opened }: { state: StreamState; opened: TableProps["opened"] }): VNode {
  const { id, group, run, runs, tokens, lastError, updatedAt } = state;
  const error = lastError && (lastError.message || words(lastError.code)).slice(0, ERROR_CHARS);
  const signedIn = operator.value;
  const showsReason = useSignal(false);
  const summary = lastError && `${time(lastError.ts)} ${error}`;
  return useMemo(
    () => (
      <tr class={group}>
        <th scope="row">
          <a
            href={fragmentOf({ stream: id })}
            title={error ? `${id}\n${error}` : id}
            data-stream={id}
            onClick={() => (opened.value = id)}
          >
            {shortId(id)}
          </a>{" "}
          <small>{run.model}</small>
        </th>
        <td>
          <Badge status={run.status} />
        </td>
        <td data-unit="to first token">{run.firstTokenMs !== undefined && duration(run.firstTokenMs)}</td>
        <td>
          <Duration run={run} />
        </td>
        <td data-unit={runs === 1 ? "run" : "runs"}>{count(runs)}</td>
        <td data-unit="tokens">{tokens > 0 && count(tokens)}</td>
        <td class="error">
          {summary && signedIn ? (
            <button
              type="button"
              title="Show the whole reason"
              aria-expanded={showsReason.value}
              onClick={() => (showsReason.value = !showsReason.value)}
            >
              {summary}
            </button>
          ) : (
            summary
          )}
        </td>
        <td>
          <Age ts={updatedAt} />
        </td>
        {showsReason.value && signedIn && lastError && (
          <td class="reason">
            <Reason operator={signedIn} stream={id} failure={lastError} />
          </td>
        )}
      </tr>
    ),
    [state, signedIn, showsReason.value],
  );
}

/** Only an open run reads the clock. */
function Duration({ run: { startedAt, endedAt } }: { run: ListedRun }): VNode {
  return <>{startedAt !== undefined && duration((endedAt ?? now.value) - startedAt)}</>;
}

function Age({ ts }: { ts: number }): VNode {
  return <>{ago(second.value - Math.floor(ts / 1000))}</>;
}
