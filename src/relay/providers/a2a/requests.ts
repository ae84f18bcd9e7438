// The requests about a task, in the spelling of the request that started it.

import { RelayError } from "../../../base/errors.ts";
import { isObject, type Json, obj } from "../../../base/json.ts";
import { readFailure } from "../../normalize/shapes.ts";
import type { Call, Upstream } from "../../upstream/upstream.ts";
import { extend, pathOf } from "../../upstream/urls.ts";
import type { JsonCall, OpenRun } from "../protocol.ts";
import { ownOf } from "./state.ts";

/** Each operation's JSON-RPC method in 1.0 and 0.3, and its REST method and suffix. */
const OPERATIONS = {
  get: { current: "GetTask", legacy: "tasks/get", method: "GET", suffix: "" },
  subscribe: { current: "SubscribeToTask", legacy: "tasks/resubscribe", method: "GET", suffix: ":subscribe" },
  cancel: { current: "CancelTask", legacy: "tasks/cancel", method: "POST", suffix: ":cancel" },
} as const;

export const STREAMING_METHODS: Record<string, string> = {
  SendMessage: "SendStreamingMessage",
  SendStreamingMessage: "SendStreamingMessage",
  "message/send": "message/stream",
  "message/stream": "message/stream",
};

const REST_PATH = /\/message:(stream|send)$/;
const LEGACY_REST_PATH = /\/v1\/message:\w+$/;
const VERSION_HEADER = "a2a-version";
const RESULT_MARK = { adk_type: "function_response" };

export const isRest = (url: URL): boolean => REST_PATH.test(url.pathname);

export function withRestPath(url: URL, path: string): URL {
  const changed = new URL(url);
  changed.pathname = url.pathname.replace(REST_PATH, path);
  return changed;
}

/** Over REST, version 0.3 has the user's message under `request` or `message`. */
export const messageIn = (body: Json): Json => obj(obj(body.params).message ?? body.message ?? body.request);

/** A server takes a request without this header for version 0.3. A configured one stands. */
function versioned<T extends Call>(call: T, isLegacy: boolean, { config }: Upstream): T {
  const isConfigured = Object.keys(config.headers ?? {}).some((name) => name.toLowerCase() === VERSION_HEADER);
  return isLegacy || isConfigured ? call : { ...call, headers: { [VERSION_HEADER]: "1.0", ...call.headers } };
}

export function withVersion(call: JsonCall, upstream: Upstream): JsonCall {
  const { url, body } = call;
  const isLegacy = isRest(url) ? LEGACY_REST_PATH.test(url.pathname) : String(body.method).includes("/");
  return versioned(call, isLegacy, upstream);
}

const isLegacyTask = (response: OpenRun["response"]): boolean => Boolean(response && ownOf(response).legacy);

export function taskCall(operation: keyof typeof OPERATIONS, { upstream, url, run, response }: OpenRun): Call {
  const { current, legacy, method, suffix } = OPERATIONS[operation];
  const taskId = response?.responseId ?? run.id;
  if (isRest(url)) {
    const call = { method, url: extend(withRestPath(url, ""), pathOf("tasks", taskId) + suffix) };
    return versioned(method === "POST" ? { ...call, body: {} } : call, LEGACY_REST_PATH.test(url.pathname), upstream);
  }
  const isLegacy = isLegacyTask(response);
  const body = { jsonrpc: "2.0", id: crypto.randomUUID(), method: isLegacy ? legacy : current, params: { id: taskId } };
  return versioned({ method: "POST", url, body }, isLegacy, upstream);
}

/** The last request again, with a message of tool results in place of its own. */
export function resultsCall(results: Json[], { url, run, response }: OpenRun, request: Json): JsonCall {
  const isLegacy = isLegacyTask(response);
  const parts = results.map((data) => ({ ...(isLegacy && { kind: "data" }), data, metadata: RESULT_MARK }));
  const message = {
    ...(isLegacy ? { kind: "message", role: "user" } : { role: "ROLE_USER" }),
    messageId: crypto.randomUUID(),
    taskId: response?.responseId ?? run.id,
    contextId: run.threadId,
    parts,
  };
  const body = isRest(url) ? { ...request, message } : { ...request, params: { ...obj(request.params), message } };
  return { method: "POST", url, body };
}

/** JSON-RPC refuses with status 200, and says so in the body. */
export function resultOf(answer: Json, { label }: Upstream): Json {
  if (!answer.error) return isObject(answer.result) ? answer.result : answer;
  const { code } = obj(answer.error);
  const number = typeof code === "number" ? ` with the error ${code}` : "";
  const reason = readFailure(answer).message.slice(0, 500);
  throw new RelayError("upstream_error", `${label} refused the request${number}: ${reason}`, { upstreamStatus: 200 });
}
