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
const IDS = { threadId: azureId("thread"), runId: azureId("run"), stepId: azureId("step"), messageId: azureId("msg") };
const EPOCH = newEpoch();

const frame = (event: string, data: unknown): string => `event: ${event}\ndata: ${JSON.stringify(data)}\n\n`;

const parents = { thread_id: IDS.threadId, run_id: IDS.runId, status: "in_progress" };

/** What Azure sends before the first word of an answer. */
export const OPENING = [
  frame("thread.run.created", { id: IDS.runId, object: "thread.run", thread_id: IDS.threadId, status: "queued" }),
  frame("thread.run.step.created", {
    id: IDS.stepId,
    object: "thread.run.step",
    ...parents,
    type: "message_creation",
    step_details: { type: "message_creation", message_creation: { message_id: IDS.messageId } },
  }),
  frame("thread.message.created", {
    id: IDS.messageId,
    object: "thread.message",
    ...parents,
    role: "assistant",
    content: [],
  }),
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
