// How a subscription begins.

import { parseCursor } from "../../events/cursor.ts";
import { isOfRun } from "../../events/kinds.ts";
import type { Notice } from "../../events/types.ts";
import { FORMATS } from "../formats/registry.ts";
import { endsView, isInScope } from "../formats/select.ts";
import { PAGE_BYTES } from "../log/log.ts";
import { cursorAt, type Position, startOf } from "../reads/backlog.ts";
import type { AuthorizedRead } from "../reads/subscription.ts";
import type { Pages } from "./pages.ts";

export interface Opening {
  subscription: AuthorizedRead;
  /** The subscriber reads the log from after this. */
  seq: number;
  notices: Notice[];
  /** The cursor from which a client that reconnects by itself has to come back, if that is not the one it gave. */
  bookmark?: string;
}

/** Whether this request gets 204: it returns to a run that has ended, or wants a run and there is none. */
export async function hasNothingFor(subscription: AuthorizedRead, position: Position, pages: Pages): Promise<boolean> {
  const { view, after = "", isReconnect, emptyIf = view.format === "ui-message" ? "inactive" : "never" } = subscription;
  const { epoch, head, run } = position;
  if (emptyIf === "inactive") return !run?.active;
  // The active run may have no events yet, but one that is asked for by its id has.
  const mayFollow = run?.active && (after || !view.run);
  if (emptyIf === "exhausted") return !mayFollow && !(await holdsRun(subscription, position, pages));
  const cursor = view.untilRun && isReconnect ? parseCursor(after) : undefined;
  if (!cursor || cursor.bookmark || cursor.epoch !== epoch || cursor.seq > head) return false;
  const [entry] = (await pages.get(cursor.seq - 1, PAGE_BYTES, head)).entries;
  return entry?.seq === cursor.seq && endsView(entry, view);
}

/** Whether a run that the view takes has events after the cursor. */
async function holdsRun({ view, after }: AuthorizedRead, position: Position, pages: Pages): Promise<boolean> {
  // After a cursor, the stragglers of a run that has ended do not count.
  const counts = (kind: string): boolean => (after ? kind.startsWith("run.") : isOfRun(kind));
  for (let { seq } = startOf(after, position, view.filter); seq < position.head; ) {
    const { entries } = await pages.get(seq, PAGE_BYTES, position.head);
    if (entries.some((entry) => counts(entry.kind) && isInScope(entry, view))) return true;
    seq = entries.at(-1)?.seq ?? position.head;
  }
  return false;
}

export function openingOf(requested: AuthorizedRead, position: Position): Opening {
  const { queryWarnings = [], ...subscription } = requested;
  const { after, hello, warning } = subscription;
  const { seq, gap } = startOf(after, position, subscription.view.filter);
  const cursor = cursorAt(position, seq);
  const notices: Notice[] = [];
  if (hello) notices.push({ kind: "relay.open", data: { cursor } });
  if (warning) notices.push({ kind: "relay.error", data: warning });
  notices.push(...queryWarnings.map((data): Notice => ({ kind: "relay.error", data })));
  if (gap) notices.push(gap);

  const view = { ...subscription.view };
  const { chat } = FORMATS[view.format];
  const startsAfter = position.run?.startsAfter ?? 0;
  if (after === "run" && (chat || view.untilRun) && startsAfter > seq) view.startsAfter = startsAfter;
  if (chat) {
    view.since = runStartBefore(seq, subscription, position);
    view.seen = seq;
    view.openedAt = position.head;
    if (chat.startsWithRun && notices.length) view.notices = notices.splice(0);
  }
  return {
    subscription: { ...subscription, view },
    seq: view.since ?? seq,
    notices,
    // Otherwise an EventSource that drops before its first event would ask for a later "now", or hear of the gap twice.
    bookmark: gap || after === "now" || after === "run" ? cursor : undefined,
  };
}

/** A place no later than the start of the run in which `seq` lies. Only the latest run's start is known. */
function runStartBefore(seq: number, { view, after, startsRun }: AuthorizedRead, { run, first }: Position): number {
  if (after === "run" || startsRun || !run) return seq;
  const { startsAfter = Infinity } = run;
  const isLatest = startsAfter <= seq && !view.run && !view.thread;
  return Math.max(isLatest ? startsAfter : 0, first - 1);
}
