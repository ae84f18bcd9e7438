import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { useLayoutEffect, useMemo } from "preact/hooks";
import { isMessageEvent, isRunEvent, isStepEvent, type RelayEvent } from "../../../client/index.ts";
import type { Recording } from "../../model/recording.ts";
import type { Watch } from "../../model/watch.ts";
import { Code, Empty, Panel } from "../../widgets/basics.tsx";
import { count } from "../../widgets/format.ts";
import { useFollower } from "../../widgets/lists.tsx";
import { kindClass } from "./activity.tsx";

const ROW_PX = 26;
const SPARE_ROWS = 8;
const SUMMARY_CHARS = 120;

const ROWS_BY_KEY: Record<string, number> = {
  ArrowUp: -1,
  ArrowDown: 1,
  PageUp: -10,
  PageDown: 10,
  Home: -Infinity,
  End: Infinity,
};

function summaryOf(event: RelayEvent): string | undefined {
  if (event.kind === "message.delta" || event.kind === "reasoning.delta" || isMessageEvent(event))
    return event.data.text;
  if (event.kind === "user.message") return event.data.text;
  if (event.kind.startsWith("app.")) return JSON.stringify(event.data);
  if (event.kind === "step.delta") return event.data.toolCalls.map((call) => call.arguments || call.name).join(" ");
  if (event.kind === "stream.error") return event.data.message;
  if (isRunEvent(event)) return event.data.error?.message ?? event.runId;
  return isStepEvent(event) ? event.data.type : undefined;
}

/** Only the rows in view exist, so the length of the list costs nothing. */
export function Events({ watch }: { watch: Watch<Recording> }): VNode {
  const { events, received } = watch.recording;
  const { scroller, following, view, jump } = useFollower();
  const selected = useSignal<RelayEvent>();

  const { top, height } = view.value;
  const rows = Math.ceil(height / ROW_PX);
  const first = Math.max(0, (following.value ? events.length - rows : Math.floor(top / ROW_PX)) - SPARE_ROWS);

  // The chosen row may be out of view, or about to be covered by its JSON.
  useLayoutEffect(() => {
    const list = scroller.current;
    if (!list || !selected.value) return;
    const rowTop = events.lastIndexOf(selected.value) * ROW_PX;
    list.scrollTop = Math.min(rowTop, Math.max(list.scrollTop, rowTop + ROW_PX - list.clientHeight));
  }, [selected.value]);

  function select(event: RelayEvent | undefined): void {
    selected.value = event;
    if (event) following.value = false;
  }

  function onKeyDown(press: KeyboardEvent): void {
    if (press.key === "Escape") select(undefined);
    const move = ROWS_BY_KEY[press.key];
    if (!move) return;
    press.preventDefault();
    const from = selected.value ? events.lastIndexOf(selected.value) : events.length;
    const to = Math.max(0, Math.min(from + move, events.length - 1));
    select(events[to]);
  }

  return (
    <Panel name="Events" aside={[jump, <span>{count(received)} received</span>]}>
      {received === 0 && <Empty title="No events yet">Choose one here to see its JSON.</Empty>}
      <div
        class="scroller"
        ref={scroller}
        role="listbox"
        tabIndex={0}
        aria-label="Events"
        aria-activedescendant={selected.value?.id}
        onKeyDown={onKeyDown}
      >
        <div class="rows" style={{ height: `${events.length * ROW_PX}px`, "--row": `${ROW_PX}px` }}>
          {events.slice(first, first + rows + 2 * SPARE_ROWS).map((event, at) => (
            // biome-ignore lint/a11y/useFocusableInteractive lint/a11y/useKeyWithClickEvents: the list takes focus and keys.
            <div
              key={event.id}
              id={event.id}
              role="option"
              aria-selected={event === selected.value}
              style={{ top: `${(first + at) * ROW_PX}px` }}
              onClick={() => select(event)}
            >
              <span class="seq">{event.seq}</span>
              <span class={kindClass(event.kind)}>{event.kind}</span>
              <span>{summaryOf(event)?.slice(0, SUMMARY_CHARS)}</span>
            </div>
          ))}
        </div>
      </div>
      {selected.value && <Detail event={selected.value} onClose={() => select(undefined)} />}
    </Panel>
  );
}

function Detail({ event, onClose }: { event: RelayEvent; onClose(): void }): VNode {
  const json = useMemo(() => <Code text={JSON.stringify(event, null, 2)} />, [event]);
  return (
    <section class="detail" aria-label="Event JSON">
      {json}
      <button type="button" class="quiet close" aria-label="Close" onClick={onClose}>
        ✕
      </button>
    </section>
  );
}
