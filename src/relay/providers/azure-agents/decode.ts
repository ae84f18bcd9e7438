import { id, int, isObject, type Json, list, obj, str } from "../../../base/json.ts";
import { type MessageKind, phaseOf, type RunKind, type StepKind } from "../../../events/kinds.ts";
import type { Action, Draft, Failure, ToolCall } from "../../../events/types.ts";
import { KIND_BY_WIRE_NAME } from "../../../events/wire-names.ts";
import { type DecodeContext, type Decoder, withExactIntegers } from "../../normalize/decoder.ts";
import { SPLICED } from "../../normalize/open-responses.ts";
import { passOn, plain, reportDone, reportNoObject, warnOfUnplaced } from "../../normalize/plain.ts";
import { callsSoFar } from "../../normalize/progress.ts";
import { connectionIdsIn } from "../../normalize/scrub.ts";
import {
  defined,
  isUnreadPart,
  joinContent,
  readContent,
  readFailure,
  readToolCall,
  readUsage,
} from "../../normalize/shapes.ts";

export const decoder: Decoder = {
  recognises: ({ name }) => name.startsWith("thread.") && KIND_BY_WIRE_NAME.has(name),

  decode(frame, out) {
    const kind = KIND_BY_WIRE_NAME.get(frame.name);
    if (!kind || kind === "stream.error") plain.decode(frame, out);
    else if (kind === "stream.done") reportDone(out);
    else if (frame.payload !== frame.body) reportNoObject(frame, out);
    else if (kind === "message.delta") writeDelta(frame.body, out);
    else if (isLate(kind, frame.body, out)) passOn(frame.name, frame, out);
    else writeEvent(kind, withExactIntegers(frame).body, out);
  },

  failsWithoutReason: ({ name, body }) => name === "thread.run.failed" && !body.last_error,

  canRecover: () => true,
};

/** Whether a run event comes after its run's end, which it must not undo. */
function isLate(kind: string, run: Json, out: DecodeContext): boolean {
  const runId = id(run.id) ?? "";
  return kind.startsWith("run.") && kind !== "run.created" && out.runs.hasEnded(runId) && !out.runs.open.has(runId);
}

/** A fragment without an `index` belongs to the call with its id. A new id begins a call, and none goes on with the last. */
function placeCalls(draft: Draft & { kind: "step.delta" }, body: Json, out: DecodeContext): void {
  const given = list(obj(obj(body.delta).step_details).tool_calls);
  if (given.every(({ index }) => index !== undefined)) return;
  const ids = callsSoFar(out.runs.current?.steps.get(draft.stepId ?? "")).map((call) => call.id);
  for (const [position, call] of draft.data.toolCalls.entries()) {
    if (given[position]?.index !== undefined) continue;
    if (call.id && !ids.includes(call.id)) ids.push(call.id);
    call.index = call.id ? ids.indexOf(call.id) : Math.max(position, ids.length - 1);
  }
}

function writeEvent(kind: string, body: Json, out: DecodeContext): void {
  if (kind.startsWith("run.")) out.hide(connectionIdsIn(body));
  const draft = readEvent(kind, body);
  if (kind === "run.created" && !out.interleaved) failReplacedRun(draft, out);
  if (draft.kind === "run.failed" && out.failure) draft.data.error ??= out.failure;
  if (draft.kind === "step.delta") placeCalls(draft, body, out);
  out.emit(draft);
}

function writeDelta(body: Json, out: DecodeContext): void {
  const { content } = obj(body.delta);
  for (const data of readContent(content)) {
    const unread = data.text === undefined && list(content).find(isUnreadPart);
    if (unread) warnOfUnplaced("content part", unread.type, out);
    out.emit({ kind: "message.delta", messageId: id(body.id), data });
  }
}

/** A thread has one active run at a time, so a new one means that the last will not go on. */
function failReplacedRun({ runId, threadId }: Draft, out: DecodeContext): void {
  for (const run of out.runs.open.values()) {
    if (run.id !== runId && run.threadId === threadId && run.status !== "requires_action") out.failRun(run.id, SPLICED);
  }
}

function readEvent(kind: string, body: Json): Draft {
  if (kind === "step.delta") {
    return { kind, stepId: id(body.id), data: { toolCalls: readCalls(obj(body.delta).step_details) } };
  }
  if (kind === "thread.created") return { kind, threadId: id(body.id), data: {} };
  if (kind.startsWith("run.")) return readRun(kind as RunKind, body);
  return kind.startsWith("step.") ? readStep(kind as StepKind, body) : readMessage(kind as MessageKind, body);
}

export function readRun(kind: RunKind, run: Json): Draft {
  const expiresAt = int(run.expires_at);
  const data = defined({
    status: readStatus(kind, run),
    model: id(run.model),
    usage: readUsage(run.usage),
    error: readLastError(run),
    reason: readReason(run),
    action: kind === "run.requires_action" ? readAction(obj(run.required_action)) : undefined,
    expiresAt: expiresAt && expiresAt * 1000,
  });
  return { kind, threadId: id(run.thread_id), runId: id(run.id), data };
}

export function readStep(kind: StepKind, step: Json): Draft & { kind: StepKind } {
  const details = obj(step.step_details);
  const type = id(step.type ?? details.type) ?? "unknown";
  const data = defined({
    type,
    status: readStatus(kind, step),
    toolCalls: type === "tool_calls" ? readCalls(details) : undefined,
    error: readLastError(step),
    usage: readUsage(step.usage),
  });
  const messageId = id(obj(details.message_creation).message_id);
  return { kind, threadId: id(step.thread_id), runId: id(step.run_id), stepId: id(step.id), messageId, data };
}

export function readMessage(kind: MessageKind, message: Json): Draft {
  const data = defined({
    role: id(message.role) ?? "assistant",
    ...joinContent(readContent(message.content)),
    reason: readReason(message),
  });
  return { kind, threadId: id(message.thread_id), runId: id(message.run_id), messageId: id(message.id), data };
}

/** The event's name decides, since subscribers act on the kind; only `created` names no status. */
function readStatus(kind: RunKind | StepKind, body: Json): string {
  if (phaseOf(kind) !== "created") return phaseOf(kind);
  return body.status === "queued" ? "queued" : "in_progress";
}

const readCalls = (owner: unknown): ToolCall[] => list(obj(owner).tool_calls).map(readToolCall);

const readReason = (body: Json): string | undefined =>
  id(obj(body.incomplete_details).reason ?? body.incomplete_details);

function readAction(action: Json): Action {
  const type = id(action.type) ?? "submit_tool_outputs";
  return { type, toolCalls: readCalls(action[type]) };
}

function readLastError(body: Json): Failure | undefined {
  return isObject(body.last_error) || str(body.last_error) ? readFailure(body.last_error) : undefined;
}
