import { bookmark, NO_EPOCH, parseCursor } from "../../events/cursor.ts";
import type { Filter } from "../../events/filter.ts";
import type { Notice } from "../../events/types.ts";
import { missedAny } from "../log/dropped.ts";
import type { Entry } from "../log/entry.ts";
import type { Bounds } from "../log/log.ts";

/** Where a stream stands. */
export interface Position extends Bounds {
  /**
   * The latest run: the `seq` before the user's messages that led to it, the `seq` before its own first event,
   * and whether it has yet to end.
   */
  run?: { after: number; startsAfter?: number; active: boolean };
}

export const NOWHERE: Position = { epoch: NO_EPOCH, first: 1, head: 0, dropped: {} };

/** Reads about `pageBytes` of the events after `after`: from storage in a Hub, from memory or the Hub in an Edge. */
export type ReadPage = (after: number, pageBytes: number) => Entry[] | Promise<Entry[]>;

/** The place to read on from, and the gap that the reader has to be told of. */
export interface Start {
  seq: number;
  gap?: Notice;
}

export function startOf(after: string | undefined, position: Position, filter: Filter): Start {
  const { epoch, first, head, run } = position;
  if (after === undefined) return { seq: first - 1 };
  const cursor = parseCursor(after);
  if (!cursor) return skipDropped(after === "run" ? (run?.after ?? head) : head, position, filter);
  if (cursor.epoch === NO_EPOCH) return skipDropped(0, position, filter);
  if (cursor.epoch === epoch && cursor.seq <= head) return skipDropped(cursor.seq, position, filter);
  const message =
    "Your cursor is from a stream that was deleted or has expired. What follows is the stream as it is now.";
  return { seq: first - 1, gap: { kind: "relay.gap", data: { reason: "stream_reset", message } } };
}

export function skipDropped(seq: number, { first, dropped }: Position, filter: Filter): Start {
  if (seq >= first - 1) return { seq };
  if (!missedAny(dropped, filter, seq)) return { seq: first - 1 };
  const message = `Events ${seq + 1} to ${first - 1} are past retention. What follows is the oldest that is kept.`;
  return { seq: first - 1, gap: { kind: "relay.gap", data: { reason: "retention", message } } };
}

export const cursorAt = ({ epoch }: Position, seq: number): string => bookmark(epoch, seq);
