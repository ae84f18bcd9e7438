import { compact } from "../events/compact.ts";
import { allows } from "../events/filter.ts";
import { isTerminal } from "../events/kinds.ts";
import { type Entry, toEvent } from "../log/entry.ts";
import type { View } from "./view.ts";

export interface Selection {
  entries: Entry[];
  /** The terminal event at which an `until=run` view stops, whether or not it is among the entries. */
  last?: Entry;
}

export function select(all: Entry[], { filter, untilRun }: View): Selection {
  const end = untilRun ? all.findIndex((entry) => isTerminal(entry.kind)) : -1;
  const entries = (end < 0 ? all : all.slice(0, end + 1)).filter((entry) => allows(filter, entry.kind));
  return { entries, last: all[end] };
}

/** A merged event has no one frame behind it, so a view with `raw` is left as it is. */
export function compactEntries(entries: Entry[], { raw }: View): Entry[] {
  if (raw) return entries;
  const toEntry = (event: { seq: number; kind: string }): Entry => {
    return { seq: event.seq, kind: event.kind, json: JSON.stringify(event), raw: "", mark: "" };
  };
  return compact(entries.map(toEvent)).map(toEntry);
}

export function jsonOf({ json, raw }: Entry, view: View): string {
  return view.raw && raw ? `${json.slice(0, -1)},"raw":${raw}}` : json;
}
