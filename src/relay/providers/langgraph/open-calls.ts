// A run that is cancelled, replaced or fails can leave its thread ending on calls without results. The graph sends
// those to its model with each later message, and model providers refuse such a history. So the next message takes a
// result for each of them along. Until then the thread is left alone, since another client may yet resume it.

import { attempt } from "../../../base/errors.ts";
import { id, type Json, list, obj } from "../../../base/json.ts";
import type { JsonCall, SendContext } from "../protocol.ts";
import { threadIdIn, threadUrl } from "./urls.ts";
import { messagesOf, speakerOf } from "./wire.ts";

const NO_RESULT = "The run ended before this call had a result.";

/** The request as it is, unless it adds a message to a thread that has open calls. */
export async function withCallsClosed(call: JsonCall, { upstream, signal }: SendContext): Promise<JsonCall> {
  if (!threadIdIn(call.url) || !onlyAddsMessage(call.body)) return call;
  // A thread that is new or cannot be read is no reason to hold the message back.
  const read = async (...segments: string[]): Promise<Json> => {
    const fetched = await attempt(() =>
      upstream.json({ method: "GET", url: threadUrl(call.url, ...segments) }, signal),
    );
    return "value" in fetched ? fetched.value : {};
  };
  const results = closingResults(messagesOf((await read("state")).values));
  // The calls of a busy thread may still get their results.
  if (results.length === 0 || (await read()).status === "busy") return call;
  const input = obj(call.body.input);
  return { ...call, body: { ...call.body, input: { ...input, messages: [results, input.messages].flat() } } };
}

/** A caller that resumes the graph, forks the thread or writes the model's side of it sees to the calls itself. */
function onlyAddsMessage({ input, command, checkpoint, checkpoint_id, config }: Json): boolean {
  if (command || checkpoint || checkpoint_id || obj(obj(config).configurable).checkpoint_id) return false;
  const speakers = messagesOf(input).map(speakerOf);
  return Boolean(obj(input).messages) && !speakers.includes("assistant") && !speakers.includes("tool");
}

/**
 * All results for the last calls, if any is missing. New input discards those that an unfinished step has written, so
 * they are given again. Their ids keep them from being doubled.
 */
function closingResults(messages: Json[]): Json[] {
  const last = messages.findLastIndex((message) => speakerOf(message) !== "tool");
  const known = messages.slice(last + 1);
  const missing = list(messages[last]?.tool_calls)
    .filter((call) => id(call.id) && !known.some((result) => result.tool_call_id === call.id))
    .map((call) => ({ type: "tool", tool_call_id: call.id, name: call.name, content: NO_RESULT, status: "error" }));
  return missing.length ? [...known, ...missing] : [];
}
