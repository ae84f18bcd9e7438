import { allows, type Filter } from "../../events/filter.ts";
import type { Entry } from "./entry.ts";

/** For each kind, the `seq` of its last event that retention dropped. It tells who really missed something. */
export type Dropped = Record<string, number>;

/** Two families are open sets; past this many kinds, the new ones of each share one record. */
const MOST_KINDS = 100;
const OPEN_FAMILY = /^(unknown|app)\./;

/** For when events go without being read: everything through `seq` counts as missed. */
export const allDroppedThrough = (seq: number): Dropped => ({ "*": seq });

export function withDropped(dropped: Dropped, entries: Iterable<Entry>): Dropped {
  const lastByKind = new Map(Object.entries(dropped));
  for (const { kind, seq } of entries) {
    const family = !lastByKind.has(kind) && lastByKind.size >= MOST_KINDS && OPEN_FAMILY.exec(kind)?.[0];
    lastByKind.set(family ? `${family}*` : kind, seq);
  }
  return Object.fromEntries(lastByKind);
}

export function missedAny(dropped: Dropped, filter: Filter, after: number): boolean {
  const wantsSomeOf = (kind: string): boolean =>
    kind.endsWith("*") && filter.include.some((pattern) => pattern.startsWith(kind.slice(0, -1)));
  return Object.entries(dropped).some(([kind, seq]) => seq > after && (allows(filter, kind) || wantsSomeOf(kind)));
}
