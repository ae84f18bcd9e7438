import { MiB } from "../../base/limits.ts";
import { eventId } from "../../events/cursor.ts";
import { compactEntries, jsonOf, select } from "../formats/select.ts";
import { type Entry, sizeOf } from "../log/entry.ts";
import type { Log } from "../log/log.ts";
import { type Position, startOf } from "./backlog.ts";
import type { AuthorizedRead } from "./subscription.ts";

/** A page stops early when it has looked through this much, so a sparse filter cannot hold the object up. */
const SCAN_BYTES = 8 * MiB;

/** One page of the log, as the JSON text `{events, next}`. */
export function historyPage(
  log: Log,
  position: Position,
  { view, after, compact }: AuthorizedRead,
  limit: number,
): string {
  const { seq, gap } = startOf(after, position, view.filter);
  const found: Entry[] = [];
  let reached = seq;
  let scanned = 0;
  let hasEnded = false;
  for (const entry of log.entries(seq)) {
    const { entries, last } = select([entry], view);
    if (scanned >= SCAN_BYTES || found.length + entries.length > limit) break;
    found.push(...entries);
    scanned += sizeOf(entry);
    reached = entry.seq;
    hasEnded = last !== undefined;
    if (hasEnded) break;
  }
  const events = (compact ? compactEntries(found, view) : found).map((entry) => jsonOf(entry, view));
  if (gap) events.unshift(JSON.stringify(gap));
  const next = hasEnded || reached >= position.head ? null : eventId(position.epoch, reached);
  return `{"events":[${events.join(",")}],"next":${JSON.stringify(next)}}`;
}
