import { compact } from "../../events/compact.ts";
import { allows } from "../../events/filter.ts";
import { isTerminal } from "../../events/kinds.ts";
import type { RelayEvent } from "../../events/types.ts";
import { type Entry, envelopeOf, exactEvent } from "../log/entry.ts";
import { rawFrameJson } from "../log/raw-frame.ts";
import type { View } from "./view.ts";

export interface SelectedEntries {
  entries: Entry[];
  /** The event at which a view with `until` stops, whether or not it is among the entries. */
  last?: Entry;
}

/** Whether the view's `run`, `thread` and `subagents` let the entry through. */
export function isInScope(entry: Entry, { run, thread, subagents }: View): boolean {
  if (!run && !thread && subagents !== false) return true;
  const { runId, threadId, subagent } = envelopeOf(entry);
  if (subagent && subagents === false) return false;
  return (!run || run === runId) && (!thread || thread === threadId);
}

export function endsView(entry: Entry, view: View): boolean {
  const ends = isTerminal(entry.kind) || (view.untilAction === true && entry.kind === "run.requires_action");
  return view.untilRun && ends && entry.seq > (view.startsAfter ?? 0) && isInScope(entry, view);
}

export function select(all: Entry[], view: View): SelectedEntries {
  const end = view.untilRun ? all.findIndex((entry) => endsView(entry, view)) : -1;
  const isShown = (entry: Entry): boolean => allows(view.filter, entry.kind) && isInScope(entry, view);
  return { entries: (end < 0 ? all : all.slice(0, end + 1)).filter(isShown), last: all[end] };
}

const DELTAS = new Set(["message.delta", "reasoning.delta", "step.delta"]);

/** A merged event has no one frame behind it, so a view with `raw` is left as it is. */
export function compactEntries(entries: Entry[], { raw }: View): Entry[] {
  if (raw) return entries;
  // Only deltas are parsed, and what is not merged keeps its stored text.
  const stored = new Map(
    entries.map((entry) => [DELTAS.has(entry.kind) ? exactEvent(entry) : ({ kind: entry.kind } as RelayEvent), entry]),
  );
  return compact(stored.keys()).map(
    (event) =>
      stored.get(event) ?? { seq: event.seq, kind: event.kind, json: JSON.stringify(event), raw: "", mark: "" },
  );
}

export function jsonOf({ json, raw }: Entry, view: View): string {
  return view.raw && raw ? `${json.slice(0, -1)},"raw":${rawFrameJson(raw)}}` : json;
}
