// The Agent2Agent protocol. A task goes on when its stream is closed, and has no cursor: recovery fetches the task, and
// subscribes again if it is still at work. Both give a snapshot, from which the decoder takes what is new.

import { readBounded } from "../../../base/body.ts";
import { attempt, RelayError } from "../../../base/errors.ts";
import { id, type Json, lookup, obj, parseExact } from "../../../base/json.ts";
import { LIMITS } from "../../../base/limits.ts";
import { redact } from "../../../base/redact.ts";
import { toText } from "../../../base/text.ts";
import type { Action, Answers } from "../../../events/types.ts";
import { AUTO } from "../../normalize/detection.ts";
import type { Call, Upstream } from "../../upstream/upstream.ts";
import type { EventStream, OpenRun, Protocol, Recovered, RecoveryTry } from "../protocol.ts";
import { answersInResults, resultsFor } from "./calls.ts";
import { decoder, isAnswered, readUpdate } from "./decode.ts";
import {
  isRest,
  messageIn,
  resultOf,
  resultsCall,
  STREAMING_METHODS,
  taskCall,
  withRestPath,
  withVersion,
} from "./requests.ts";
import { fileIn, isFinal, isQuestion, markOf, partsOf, stateOf, updateIn } from "./wire.ts";

export const a2a: Protocol = {
  decoder,
  recognises: ({ url, body }, dialect) =>
    dialect === AUTO && (isRest(url) || lookup(STREAMING_METHODS, body.method) !== undefined),

  messagesIn(body) {
    const message = messageIn(body);
    const parts = partsOf(message).map((part) => ({ text: part.text, filename: part.filename, ...fileIn(part) }));
    return message.messageId && parts.length ? [{ id: message.messageId, role: "user", parts }] : [];
  },

  answersIn,

  streamed(call) {
    if (isRest(call.url)) return { ...call, url: withRestPath(call.url, "/message:stream") };
    const method = lookup(STREAMING_METHODS, call.body.method);
    return method ? { ...call, body: { ...call.body, method } } : call;
  },

  send: (call, { upstream, signal }) => openStream(withVersion(call, upstream), upstream, signal),
  keepsRequest: (body) => messageIn(body).messageId !== undefined,

  submit(open, answers, request) {
    const results = open.run.action ? resultsFor(open.run.action, answers) : [];
    if (results.length) return resultsCall(results, open, request);
    const advice = "Answer it on /runs, with a message that has the run's id as its taskId.";
    throw new RelayError("not_continuable", `The agent has asked a question that is about no call. ${advice}`);
  },

  cancel: (open) => taskCall("cancel", open),
  confirmsCancel: true,
  recovery: { isPossible: () => true, tryOnce: recover },
};

/** Any message to the waiting task continues it, so it counts as the answer to all that it does not name. */
function answersIn(body: Json, action: Action, taskId?: string): Answers {
  const message = messageIn(body);
  if (!message.taskId || (taskId && message.taskId !== taskId)) return { outputs: [], approvals: [] };
  const results = partsOf(message)
    .filter((part) => markOf(part) === "function_response")
    .map(({ data }) => obj(data));
  const answers = answersInResults(results, action);
  const named = new Set([...answers.outputs, ...answers.approvals].map(({ toolCallId }) => toolCallId));
  const questions = action.interrupts?.filter(({ toolCallId }) => !toolCallId) ?? [];
  for (const { id: toolCallId = "" } of [...action.toolCalls.filter(({ held }) => !held), ...questions]) {
    if (!named.has(toolCallId)) answers.outputs.push({ toolCallId, output: undefined });
  }
  return answers;
}

/** JSON in place of a stream is a refusal, or the whole answer of an agent that does not stream. */
async function openStream(call: Call, upstream: Upstream, signal: AbortSignal): Promise<EventStream> {
  const response = await upstream.fetch({ ...call, headers: { accept: "text/event-stream", ...call.headers } }, signal);
  if (!response.ok || !response.headers.get("content-type")?.includes("json")) return upstream.streamIn(response);
  const bytes = await readBounded(response.body, LIMITS.eventBytes).catch(() => undefined);
  const { value } = parseExact(redact(toText(bytes ?? new Uint8Array()), upstream.secrets));
  const result = resultOf(obj(value), upstream);
  if (!updateIn(result)) throw upstream.unexpectedBody("a stream, a task or a message");
  return new Response(`data: ${JSON.stringify(result)}\n\n`).body;
}

async function recover(open: OpenRun, { polls, signal }: RecoveryTry): Promise<Recovered> {
  const { upstream, run, response } = open;
  const task = resultOf(await upstream.json(taskCall("get", open), signal), upstream);
  if (id(task.id) !== (response?.responseId ?? run.id)) throw upstream.unexpectedBody("the task");
  const state = stateOf(task);
  const hasStopped = isFinal(state) || (isQuestion(state) && !isAnswered(task));
  if (!polls && !hasStopped) {
    // A server that refuses has ended the task meanwhile, or has no subscriptions. Either way, polling finds the end.
    const subscribed = await attempt(() => openStream(taskCall("subscribe", open), upstream, signal));
    if ("value" in subscribed) return { stream: subscribed.value };
  }
  return { catchUp: (out) => readUpdate({ type: "task", value: task }, out) };
}
