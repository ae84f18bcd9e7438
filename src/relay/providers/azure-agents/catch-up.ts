// Turns a polled Azure run into the events that a cut stream still owes.

import { id, type Json } from "../../../base/json.ts";
import { isOpenStatus, KINDS, type MessageKind, type RunKind, type StepKind } from "../../../events/kinds.ts";
import type { Draft } from "../../../events/types.ts";
import type { DecodeContext } from "../../normalize/decoder.ts";
import { missingDeltas, missingFragment, type RunProgress } from "../../normalize/progress.ts";
import { connectionIdsIn } from "../../normalize/scrub.ts";
import { readContent } from "../../normalize/shapes.ts";
import { readMessage, readRun, readStep } from "./decode.ts";

export interface Snapshot {
  run: Json;
  steps: Json[];
  messages: Json[];
}

const kindOf = <K extends string>(family: string, { status }: Json): K | undefined =>
  KINDS.find((kind) => kind === `${family}.${id(status)}` && status !== "delta") as K | undefined;

export const isRunObject = (run: Json, runId: string): boolean => id(run.id) === runId && Boolean(kindOf("run", run));

const RUNNING = new Set<unknown>(["queued", "in_progress", "cancelling"]);

/**
 * Emits only what `progress` lacks. Unless the log still holds the whole run, what was sent before is not known:
 * then no delta is made up, and the closing events carry the content.
 */
export function catchUp(
  { run, steps, messages }: Snapshot,
  progress: RunProgress,
  out: DecodeContext,
  isWhole: boolean,
): void {
  const emit = (draft: Draft): void => out.emit({ ...draft, runId: progress.id, synthetic: true });
  const isRunning = RUNNING.has(run.status);
  const ofRun = messages.filter((message) => id(message.id) && (id(message.run_id) ?? progress.id) === progress.id);

  function catchUpMessage(message: Json): void {
    const messageId = id(message.id) ?? "";
    const sent = progress.messages.get(messageId);
    if (sent?.open === false) return;
    if (!sent?.announced) {
      const empty = { ...message, content: [], incomplete_details: null };
      emit(readMessage("message.created", empty));
      emit(readMessage("message.in_progress", empty));
    }
    const deltas = isWhole ? missingDeltas(sent, readContent(message.content)) : [];
    for (const data of deltas) emit({ kind: "message.delta", messageId, data });
    const kind = kindOf<MessageKind>("message", message) ?? (isRunning ? undefined : "message.completed");
    if (kind && kind !== "message.in_progress" && kind !== "message.created") emit(readMessage(kind, message));
  }

  function catchUpStep(step: Json): void {
    const whole = readStep(kindOf<StepKind>("step", step) ?? "step.in_progress", step);
    const { stepId = "", messageId, data } = whole;
    const sent = progress.steps.get(stepId);
    if (!sent) {
      const opening = { type: data.type, status: "in_progress", toolCalls: data.toolCalls && [] };
      emit({ ...whole, kind: "step.created", data: opening });
      emit({ ...whole, kind: "step.in_progress", data: { ...opening } });
    }
    const message = ofRun.find((message) => id(message.id) === messageId);
    if (message) catchUpMessage(message);
    if (sent?.open === false) return;
    const toolCalls = (data.toolCalls ?? []).flatMap((call) => missingFragment(sent, call) ?? []);
    if (isWhole && toolCalls.length) emit({ kind: "step.delta", stepId, data: { toolCalls } });
    if (!isOpenStatus(data.status)) emit(whole);
  }

  out.hide(connectionIdsIn(run));
  const event = readRun(kindOf<RunKind>("run", run) ?? "run.in_progress", run);
  if (isRunning && run.status !== progress.status) emit(event);
  for (const step of steps) if (id(step.id)) catchUpStep(step);
  if (isRunning) return;
  for (const message of ofRun) catchUpMessage(message);
  const callIds = (action: RunProgress["action"]): string => JSON.stringify(action?.toolCalls.map((call) => call.id));
  const isKnown = event.kind === "run.requires_action" && callIds(event.data.action) === callIds(progress.action);
  if (!isKnown) emit(event);
}
