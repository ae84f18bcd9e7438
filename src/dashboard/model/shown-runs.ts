import {
  type Part,
  type RelayEvent,
  reduceTranscript,
  type Subagent,
  type ToolPart,
  type TranscriptRun,
  type UserMessage,
} from "../../client/index.ts";

/** `app.*` events that came one after another. */
export interface AppEvents {
  type: "app";
  id: string;
  /** The id of the user's message or the part that they follow. Absent if they came before all of them. */
  after: string | undefined;
  events: readonly RelayEvent[];
}

/** A run of the transcript, with the app's own events, for which a transcript has no place. */
export interface ShownRun extends TranscriptRun {
  appEvents?: readonly AppEvents[];
}

/** What one sub-agent has said and done. */
export interface SubagentRows {
  type: "subagent";
  id: string;
  subagent: Subagent;
  rows: Row[];
}

export interface ToolRow extends ToolPart {
  /** Those that work for this call. */
  subagents?: SubagentRows[];
}

export type Row = UserMessage | Part | ToolRow | SubagentRows | AppEvents;

/** An app can report progress many times a second. The event list has those that are dropped here. */
const KEPT_IN_A_ROW = 200;

/** As in a transcript, this holds what came before a run, and the next run takes its place. */
const NO_RUN: ShownRun = { id: "", status: "pending", parts: [] };

export const hasRun = (run: ShownRun): boolean => run.status !== NO_RUN.status || run.id !== NO_RUN.id;

export function reduceRuns(runs: readonly ShownRun[], event: RelayEvent): readonly ShownRun[] {
  if (!event.kind.startsWith("app.")) return reduceTranscript(runs, event);
  if (runs.length === 0) return [withAppEvent(NO_RUN, event)];
  // -1, for an event that names no known run, is the last run.
  const at = event.runId ? runs.findLastIndex((run) => run.id === event.runId) : -1;
  return runs.with(at, withAppEvent(runs.at(at) ?? NO_RUN, event));
}

function withAppEvent(run: ShownRun, event: RelayEvent): ShownRun {
  const { input, parts, appEvents = [] } = run;
  const after = (parts.at(-1) ?? input?.at(-1))?.id;
  const last = appEvents.at(-1);
  if (!last || last.after !== after) {
    return { ...run, appEvents: [...appEvents, { type: "app", id: event.id, after, events: [event] }] };
  }
  return { ...run, appEvents: appEvents.with(-1, { ...last, events: [...last.events, event].slice(-KEPT_IN_A_ROW) }) };
}

/** What a run shows above its heading and below it, each in the order in which it came. */
export function rowsOf({ input = [], parts, appEvents = [] }: ShownRun): { before: Row[]; within: Row[] } {
  const unplaced = Map.groupBy(appEvents, ({ after }) => after);
  const take = (id: string | undefined): AppEvents[] => {
    const following = unplaced.get(id) ?? [];
    unplaced.delete(id);
    return following;
  };
  const before = [...take(undefined), ...input.flatMap((message) => [message, ...take(message.id)])];
  return { before, within: nested(parts, take) };
}

/** Puts each sub-agent's parts under the call that it works for, or without one where it first spoke. */
function nested(parts: readonly Part[], appEventsAfter: (id: string) => AppEvents[]): Row[] {
  const top: Row[] = [];
  const bySubagent = new Map<string, SubagentRows>();
  const placeByCall = new Map<string | undefined, { rows: Row[]; at: number }>();

  function rowsFor(subagent: Subagent): Row[] {
    const known = bySubagent.get(subagent.id);
    if (known) return known.rows;
    const group: SubagentRows = { type: "subagent", id: subagent.id, subagent, rows: [] };
    bySubagent.set(subagent.id, group);
    const place = subagent.toolCallId ? placeByCall.get(subagent.toolCallId) : undefined;
    if (place) {
      const tool = place.rows[place.at] as ToolRow;
      place.rows[place.at] = { ...tool, subagents: [...(tool.subagents ?? []), group] };
    } else top.push(group);
    return group.rows;
  }

  for (const part of parts) {
    const rows = part.subagent ? rowsFor(part.subagent) : top;
    if (part.type === "tool") placeByCall.set(part.call.id, { rows, at: rows.length });
    rows.push(part);
    top.push(...appEventsAfter(part.id));
  }
  return top;
}
