import {
  type Part,
  type RelayEvent,
  reduceTranscript,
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

export type Row = UserMessage | Part | AppEvents;

/** An app can report progress many times a second. The event list has those that are dropped here. */
const KEPT_IN_A_ROW = 200;

/** As in a transcript, this holds what came before a run, and the next run takes its place. */
const NO_RUN: ShownRun = { id: "", status: "pending", parts: [] };

export const hasRun = (turn: ShownRun): boolean => turn.status !== NO_RUN.status || turn.id !== NO_RUN.id;

export function reduceTurns(turns: readonly ShownRun[], event: RelayEvent): readonly ShownRun[] {
  if (!event.kind.startsWith("app.")) return reduceTranscript(turns, event);
  if (turns.length === 0) return [withAppEvent(NO_RUN, event)];
  // -1, for an event that names no known run, is the last turn.
  const at = event.runId ? turns.findLastIndex((turn) => turn.id === event.runId) : -1;
  return turns.with(at, withAppEvent(turns.at(at) ?? NO_RUN, event));
}

function withAppEvent(turn: ShownRun, event: RelayEvent): ShownRun {
  const { input, parts, appEvents = [] } = turn;
  const after = (parts.at(-1) ?? input?.at(-1))?.id;
  const last = appEvents.at(-1);
  if (!last || last.after !== after) {
    return { ...turn, appEvents: [...appEvents, { type: "app", id: event.id, after, events: [event] }] };
  }
  return { ...turn, appEvents: appEvents.with(-1, { ...last, events: [...last.events, event].slice(-KEPT_IN_A_ROW) }) };
}

/** What a turn shows above its run's heading and below it, each in the order in which it came. */
export function rowsOf({ input = [], parts, appEvents = [] }: ShownRun): { before: Row[]; within: Row[] } {
  const unplaced = Map.groupBy(appEvents, ({ after }) => after);
  const take = (id: string | undefined): AppEvents[] => {
    const following = unplaced.get(id) ?? [];
    unplaced.delete(id);
    return following;
  };
  const withAppEvents = (rows: readonly Row[]): Row[] => rows.flatMap((row) => [row, ...take(row.id)]);
  return { before: [...take(undefined), ...withAppEvents(input)], within: withAppEvents(parts) };
}
