// A task is a run, and its context the thread. No frame closes the stream, and `final` is not reliable, so the task's
// state alone tells when the run ends or waits.

import { id, isObject, type Json, list, obj } from "../../../base/json.ts";
import type { Interrupt } from "../../../events/types.ts";
import { type DecodeContext, type Decoder, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { plain, reportDone } from "../../normalize/plain.ts";
import { withPrivateBlanked } from "../../normalize/private.ts";
import type { ResponseState } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { defined } from "../../normalize/shapes.ts";
import { awaitCalls } from "./calls.ts";
import { closeArtifacts, dataIn, readArtifactUpdate, readMessage, readSnapshot, skipSnapshot } from "./content.ts";
import { ownOf, type TaskState } from "./state.ts";
import {
  isFailure,
  isFinal,
  isFromUser,
  isQuestion,
  markOf,
  partsOf,
  stateOf,
  statusMessageOf,
  type TaskUpdate,
  taskIdOf,
  textIn,
  updateIn,
} from "./wire.ts";

/** The JSON-RPC error with which a server refuses to stream a task that has ended. */
const TASK_HAS_ENDED = -32004;

export const decoder: Decoder = {
  optIn: true,

  recognises({ body }) {
    const update = updateIn(body);
    if (!update || body.type !== undefined) return false;
    const { messageId, status, artifact } = update.value;
    if (update.type === "message") return id(messageId) !== undefined && partsOf(update.value).length > 0;
    return taskIdOf(update) !== undefined && (isObject(artifact) || obj(status).state !== undefined);
  },

  decode(frame, out) {
    const update = exactUpdateIn(frame);
    if (update) readUpdate(update, out);
    // The task ended just as the relay subscribed again. The next try at recovery fetches it.
    else if (obj(frame.body.error).code !== TASK_HAS_ENDED || !streaming(out)) plain.decode(frame, out);
  },

  canRecover: () => true,
};

/** Only data parts hold numbers, so text is spared the scan for large ones. */
const exactUpdateIn = (frame: Frame): TaskUpdate | undefined =>
  updateIn((frame.data.includes('"data"') ? withExactIntegers(frame) : frame).body);

export function readUpdate(update: TaskUpdate, out: DecodeContext): void {
  const { type, value } = update;
  const taskId = taskIdOf(update);
  const current = streaming(out, (response) => response.responseId === taskId || (!taskId && !out.interleaved));
  const builder = current ?? begin(update, out);
  if (!builder) return;
  if (type === "artifactUpdate") {
    readArtifactUpdate(value, builder);
    return;
  }
  ownOf(builder.response).legacy ??= legacyOf(update);
  if (type === "message") {
    // An agent may answer with one message in place of a task.
    readMessage(value, builder, current !== undefined);
    if (!current) finish(builder);
  } else if (type === "task" && isAnswered(value)) {
    if (!ownOf(builder.response).artifacts) skipSnapshot(value, builder);
  } else if (type === "statusUpdate" || !isSameQuestion(value, builder.response)) {
    if (type === "task") readSnapshot(value, builder);
    readStatus(value, builder);
  }
}

/** Starts a run, or continues the one that waits. Gives nothing for an update that only repeats how it stopped. */
function begin(update: TaskUpdate, out: DecodeContext): RunBuilder | undefined {
  const { type, value } = update;
  const taskId = taskIdOf(update);
  if (taskId && out.runs.hasEnded(taskId)) return undefined;
  const isOfTask = (response: ResponseState): boolean => response.responseId === taskId;
  const waiting = out.responses.find(isOfTask);
  const mayAskAgain = type === "statusUpdate" && waiting?.answered;
  if (waiting && !mayAskAgain && (isSameQuestion(value, waiting) || isAnswered(value))) return undefined;
  const other = out.interleaved ? undefined : streaming(out);
  if (other) giveWay(other, finish);
  return startResponse(out, {
    responseId: taskId ?? id(value.messageId),
    threadId: id(value.contextId),
    follows: taskId ? isOfTask : undefined,
    echoesOutputs: true,
    own: (earlier) => ({ ...earlier, progress: undefined }),
  });
}

// The response to an answer may begin with the task as it was, question and all. That must not stop the run again.

const isSameQuestion = (task: Json, response: ResponseState): boolean =>
  isQuestion(stateOf(task)) && ownOf(response).questionId === questionIdOf(task);

/** Whether the user has spoken since the question that a snapshot still shows. */
export function isAnswered(task: Json): boolean {
  const history = list(task.history);
  const asked = history.findLastIndex((message) => id(message.messageId) === questionIdOf(task));
  return isQuestion(stateOf(task)) && asked >= 0 && history.slice(asked + 1).some(isFromUser);
}

const questionIdOf = (task: Json): string => id(statusMessageOf(task).messageId) ?? stateOf(task);

function legacyOf({ type, value }: TaskUpdate): TaskState["legacy"] {
  if (value.kind) return "json-rpc";
  const message = type === "message" ? value : (list(value.history)[0] ?? statusMessageOf(value));
  return message.content ? "rest" : undefined;
}

function readStatus(task: Json, builder: RunBuilder): void {
  const state = stateOf(task);
  const message = statusMessageOf(task);
  if (isQuestion(state)) {
    ask(task, builder);
    return;
  }
  ownOf(builder.response).questionId = undefined;
  if (isFailure(state)) {
    const reason = textIn(partsOf(message)) || `The task ${state === "failed" ? "failed" : "was rejected"}.`;
    builder.endAs({ status: "failed", error: { code: `task_${state}`, message: reason } });
  } else readMessage(message, builder, !isFinal(state));
  if (state === "canceled") builder.endAs({ status: "cancelled" });
  if (isFinal(state)) finish(builder);
}

function ask(task: Json, builder: RunBuilder): void {
  const message = statusMessageOf(task);
  closeArtifacts(builder);
  readMessage(message, builder, false);
  ownOf(builder.response).questionId = questionIdOf(task);
  const parts = partsOf(message);
  const calls = parts.filter((part) => markOf(part) === "function_call").map((part) => obj(part.data));
  const approvals = awaitCalls(calls, builder);
  if (calls.length) {
    finish(builder, approvals.length ? approvals : undefined);
    return;
  }
  const data = parts.map((part) => dataIn(part, builder)).find((data) => data !== undefined);
  const question = defined({
    id: questionIdOf(task),
    reason: stateOf(task).replace("-", "_"),
    message: textIn(parts) || undefined,
    value: withPrivateBlanked(data),
  });
  finish(builder, [question]);
}

function finish(builder: RunBuilder, interrupts?: Interrupt[]): void {
  builder.finish({ remembered: true, interrupts });
  reportDone(builder.out);
}
