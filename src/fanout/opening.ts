// How a subscription begins.

import { parseCursor } from "../events/cursor.ts";
import { isTerminal } from "../events/kinds.ts";
import type { Notice } from "../events/types.ts";
import { PAGE_BYTES } from "../log/log.ts";
import { cursorAt, type Position, startOf } from "./backlog.ts";
import type { Pages } from "./pages.ts";
import type { Subscription } from "./subscription.ts";

export interface Opening {
  subscription: Subscription;
  /** The subscriber's first event comes after this. */
  seq: number;
  notices: Notice[];
  /** The cursor from which a client that reconnects by itself has to come back, if that is not the one it gave. */
  bookmark?: string;
}

/** Whether this request gets 204: it returns to a run that has ended, or wants an active run and there is none. */
export async function hasNothingFor(subscription: Subscription, position: Position, pages: Pages): Promise<boolean> {
  const { view, after = "", isReconnect } = subscription;
  const { epoch, head, run } = position;
  if (view.format === "ui-message" && subscription.emptyIf !== "never") return !run?.active;
  const cursor = view.untilRun && isReconnect ? parseCursor(after) : undefined;
  if (!cursor || cursor.bookmark || cursor.epoch !== epoch || cursor.seq > head) return false;
  const [entry] = (await pages.get(cursor.seq - 1, PAGE_BYTES, head)).entries;
  return entry?.seq === cursor.seq && isTerminal(entry.kind);
}

export function openingOf(requested: Subscription, position: Position): Opening {
  const { view, after, hello, warning } = requested;
  const { seq, gap } = startOf(after, position, view.filter);
  const cursor = cursorAt(position, seq);
  const notices: Notice[] = [];
  if (hello) notices.push({ kind: "relay.open", data: { cursor } });
  if (warning) notices.push({ kind: "relay.error", data: warning });
  if (gap) notices.push(gap);
  return {
    subscription: view.format === "ui-message" ? { ...requested, view: { ...view, since: seq } } : requested,
    seq,
    notices,
    // Otherwise an EventSource that drops before its first event would ask for a later "now", or hear of the gap twice.
    bookmark: gap || after === "now" || after === "run" ? cursor : undefined,
  };
}
