import { eventId, newEpoch } from "../src/events/cursor.ts";
import type { RelayEvent } from "../src/events/types.ts";
import { NO_NOTE, noteName } from "./mix.ts";

/** One event of a workload, before a system's format is put around it. */
export interface Piece {
  number: number;
  text: string;
  note: number;
}

// Azure's ids have 24 characters after the prefix, and the relay repeats all four in every event.
const azureId = (prefix: string): string => `${prefix}_${"x".repeat(24)}`;
export const IDS = {
  threadId: azureId("thread"),
  runId: azureId("run"),
  stepId: azureId("step"),
  messageId: azureId("msg"),
};
const EPOCH = newEpoch();

export const frame = (event: string, data: unknown): string => `event: ${event}\ndata: ${JSON.stringify(data)}\n\n`;

const parents = { thread_id: IDS.threadId, run_id: IDS.runId };
const run = { id: IDS.runId, object: "thread.run", thread_id: IDS.threadId };
const message = { id: IDS.messageId, object: "thread.message", ...parents, role: "assistant" };
const step = {
  id: IDS.stepId,
  object: "thread.run.step",
  ...parents,
  type: "message_creation",
  step_details: { type: "message_creation", message_creation: { message_id: IDS.messageId } },
};

/** What Azure sends before the first word of an answer. */
export const OPENING = [
  frame("thread.run.created", { ...run, status: "queued" }),
  frame("thread.run.step.created", { ...step, status: "in_progress" }),
  frame("thread.message.created", { ...message, status: "in_progress", content: [] }),
];

/** What Azure sends after the last word. The terminal event passes `model` on, so that can hold a stamp. */
export const closing = (value: string, model = "model"): string[] => [
  frame("thread.message.completed", { ...message, status: "completed", content: [{ type: "text", text: { value } }] }),
  frame("thread.run.step.completed", { ...step, status: "completed" }),
  frame("thread.run.completed", { ...run, status: "completed", model }),
  "event: done\ndata: [DONE]\n\n",
];

/** Gives a run's frames ids of their own, for a stream that has several runs. */
export const numbered = (frames: string[], number: number): string =>
  frames.join("").replaceAll(/(run|step|msg)_x{24}/g, (_, prefix) => `${prefix}_${String(number).padStart(24, "x")}`);

export const WORD = " word";

export const delta = (text = WORD): string => azureFrame({ number: 0, text, note: NO_NOTE });

export const wholeRun = (deltas: number): string[] => [
  ...OPENING,
  delta().repeat(deltas),
  ...closing(WORD.repeat(deltas)),
];

/** A piece as Azure sends it. */
export function azureFrame({ text, note }: Piece): string {
  if (note !== NO_NOTE) return frame(noteName(note), { text });
  return frame("thread.message.delta", {
    id: IDS.messageId,
    object: "thread.message.delta",
    delta: { content: [{ index: 0, type: "text", text: { value: text } }] },
  });
}

/** A piece as the relay delivers it. The peers get this ready-made, so all systems send events of one size. */
export function relayedEvent({ number, text }: Piece): string {
  const seq = OPENING.length + number + 1;
  const envelope = { id: eventId(EPOCH, seq), seq, ts: Date.now(), ...IDS };
  return JSON.stringify({ ...envelope, kind: "message.delta", data: { index: 0, text } } satisfies RelayEvent);
}
