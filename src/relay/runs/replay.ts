// What a Hub knows of the open runs is in memory, and is gone after it has slept. Their events bring it back.

import { latestCallKey } from "../../events/tool-calls.ts";
import { type Draft, isStepEvent, type RunData, type ToolCall } from "../../events/types.ts";
import { exactEvent } from "../log/entry.ts";
import { keptEntries } from "../log/kept.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import { NOTHING_GATHERED } from "./answers.ts";
import type { RunLog } from "./run-log.ts";
import type { RoundState } from "./stored-state.ts";

/** The ids of a run's calls, from which each call gets the key that the chat formats give it. */
export class CallIds {
  readonly #byPlace = new Map<string, Pick<ToolCall, "id">>();

  observe(draft: Draft): void {
    if (draft.kind !== "step.delta" && !isStepEvent(draft)) return;
    for (const { id, index } of draft.data.toolCalls ?? []) {
      if (id) this.#byPlace.set(`${draft.stepId}/${index}`, { id });
    }
  }

  /** The round that a `run.requires_action` with this data begins. */
  roundOf({ action, reason }: Omit<RunData, "status">): RoundState {
    const keys = (action?.toolCalls ?? []).map(({ id = "" }) => latestCallKey(this.#byPlace.values(), id));
    return { gathered: NOTHING_GATHERED, reason, keys };
  }
}

/** Shows a new normalizer, and `callIds`, the events of the open runs. */
export function replayOpenRuns({ notes, writer, isWhole }: RunLog, normalizer: Normalizer, callIds: CallIds): void {
  const { openAfter, open = [], waiting } = notes;
  const { runs } = normalizer;
  if (openAfter === undefined) return;
  if (!isWhole) {
    for (const { id, threadId, ...data } of open) runs.observe({ kind: "run.in_progress", runId: id, threadId, data });
  }
  const response = normalizer.interleaved ? undefined : normalizer.responses.at(-1);
  for (const entry of keptEntries(writer.log, openAfter)) {
    const event = exactEvent(entry);
    runs.observe(event);
    callIds.observe(event);
    if (response && entry.mark) response.cursor = JSON.parse(entry.mark);
  }
  if (!isWhole) runs.forgetContent();
  // What the relay has logged about single answers is no word of the upstream's, which still waits for all of them.
  const stored = open.find(({ id }) => id === runs.current?.id);
  if (runs.current && stored?.action && waiting && !waiting.isTaken) {
    Object.assign(runs.current, { status: stored.status, action: stored.action, parked: true });
  }
}

/** Storage formats 1 and 2 have no notes on the waiting round or on who asked, so those come from the log. */
export function recallRound({ notes, writer, normalizer }: RunLog, callIds: CallIds): RoundState {
  const { latest, askedAfter = Infinity } = notes;
  let reason: string | undefined;
  for (const entry of keptEntries(writer.log, latest?.after ?? 0)) {
    if (entry.kind !== "user.message" && entry.kind !== "run.requires_action") continue;
    const event = exactEvent(entry);
    if (event.kind === "run.requires_action") reason = event.data.reason;
    if (event.kind === "user.message" && latest && event.seq <= askedAfter) latest.userId = event.data.userId;
  }
  return callIds.roundOf({ action: normalizer.runs.current?.action, reason });
}
