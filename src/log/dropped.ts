import { allows, type Filter } from "../events/filter.ts";
import type { Entry } from "./entry.ts";

/** For each kind, the `seq` of its last event that retention dropped. It tells who really missed something. */
export type Dropped = Record<string, number>;

/** Unknown kinds are an open set; past this many kinds, they share one record. */
const MOST_KINDS = 100;
const OTHER_UNKNOWN = "unknown.*";

export function withDropped(dropped: Dropped, entries: Iterable<Entry>): Dropped {
  const lastByKind = new Map(Object.entries(dropped));
  for (const { kind, seq } of entries) {
    const overflows = kind.startsWith("unknown.") && !lastByKind.has(kind) && lastByKind.size >= MOST_KINDS;
    lastByKind.set(overflows ? OTHER_UNKNOWN : kind, seq);
  }
  return Object.fromEntries(lastByKind);
}

export function missedAny(dropped: Dropped, filter: Filter, after: number): boolean {
  const wantsSomeUnknown = filter.include.some((pattern) => pattern.startsWith("unknown."));
  return Object.entries(dropped).some(
    ([kind, seq]) => seq > after && (allows(filter, kind) || (kind === OTHER_UNKNOWN && wantsSomeUnknown)),
  );
}
