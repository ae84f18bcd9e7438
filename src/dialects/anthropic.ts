import { id, int, isObject, type Json, list, lookup, obj, str } from "../base/json.ts";
import { Composer, type Ending, streamingTurn } from "../normalize/composer.ts";
import type { Dialect, Output } from "../normalize/dialect.ts";
import { isError, passOn, plain, reportError, reportNoObject } from "../normalize/plain.ts";
import { asText, nonEmpty, readCitation, readDetails } from "../normalize/shapes.ts";

const ENDING_BY_STOP_REASON: Record<string, Ending> = {
  max_tokens: { status: "incomplete", reason: "max_tokens" },
  model_context_window_exceeded: { status: "incomplete", reason: "max_tokens" },
  refusal: { status: "incomplete", reason: "content_filter" },
  pause_turn: { status: "incomplete", reason: "pause_turn" },
};

const CALL_TYPE_BY_BLOCK: Record<string, string> = { tool_use: "function", mcp_tool_use: "mcp" };

/** Each returns whether it understood the frame. */
const READERS: Record<string, (body: Json, composer: Composer) => boolean> = {
  content_block_start: (body, composer) => readBlock(int(body.index) ?? 0, obj(body.content_block), composer),
  content_block_delta: (body, composer) => readDelta(int(body.index) ?? 0, obj(body.delta), composer),
  content_block_stop(body, composer) {
    const slot = composer.slot((slot) => slot.key === `${int(body.index)}`);
    // A call without input has no JSON deltas.
    if (slot && !composer.hasArguments(slot)) composer.completeCall(slot, { arguments: "{}" });
    return true;
  },
  message_delta(body, composer) {
    composer.turn.ending = lookup(ENDING_BY_STOP_REASON, obj(body.delta).stop_reason) ?? composer.turn.ending;
    addUsage(obj(body.usage), composer);
    return true;
  },
};

export const anthropic: Dialect = {
  recognises: ({ name, body }) => (body.type ?? name) === "message_start",

  decode(frame, out) {
    const type = str(frame.body.type) ?? frame.name;
    const composer = streamingTurn(out);
    const read = lookup(READERS, type);
    if (type === "message_start") start(obj(frame.body.message), composer, out);
    else if (!composer) plain.decode(frame, out);
    else if (type === "message_stop" || isError(frame)) {
      if (isError(frame)) composer.turn.ending = { status: "failed", error: reportError(frame, out) };
      composer.finish({ continuable: false });
      out.emit({ kind: "stream.done", data: {} });
    } else if (read && !isObject(frame.payload)) reportNoObject(frame, out);
    else if (!read?.(frame.body, composer)) passOn(type, frame, out);
  },
};

function start(message: Json, streaming: Composer | undefined, out: Output): void {
  const responseId = id(message.id);
  // Gateways have been seen to repeat message_start.
  if (streaming && (streaming.turn.responseId === responseId || streaming.turn.steps.length === 0)) return;
  const composer = Composer.startRun(out, { responseId, model: id(message.model) });
  composer.announce("run.in_progress", "in_progress");
  addUsage(obj(message.usage), composer);
}

/** Counts are cumulative. Cached input is counted in, as the other providers do. */
function addUsage(usage: Json, { turn }: Composer): void {
  const fresh = int(usage.input_tokens);
  const cached = (int(usage.cache_creation_input_tokens) ?? 0) + (int(usage.cache_read_input_tokens) ?? 0);
  const inputTokens = fresh === undefined ? (turn.usage?.inputTokens ?? 0) : fresh + cached;
  const outputTokens = int(usage.output_tokens) ?? turn.usage?.outputTokens ?? 0;
  turn.usage = { inputTokens, outputTokens, totalTokens: inputTokens + outputTokens };
}

function readBlock(index: number, block: Json, composer: Composer): boolean {
  const { type: blockType, id: callId, name, input, tool_use_id: answers, content, ...rest } = block;
  const type = str(blockType) ?? "";
  if (type === "text") {
    composer.write(0, { index, text: str(block.text), citations: nonEmpty(list(block.citations).map(readCitation)) });
  } else if (type.endsWith("thinking")) composer.reason(0, index, str(block.thinking));
  else if (type.endsWith("tool_use")) {
    const call = {
      id: id(callId),
      type: lookup(CALL_TYPE_BY_BLOCK, type) ?? id(name) ?? type,
      name: id(name),
      arguments: Object.keys(obj(input)).length ? JSON.stringify(input) : "",
      details: type === "tool_use" ? undefined : readDetails(rest),
    };
    composer.startCall(0, `${index}`, call, type === "tool_use");
  } else {
    const slot = id(answers) && composer.slot((slot) => slot.id === id(answers));
    if (!slot) return false;
    composer.extendCall(slot, { output: asText(content) });
  }
  return true;
}

function readDelta(index: number, delta: Json, composer: Composer): boolean {
  if (delta.type === "text_delta") composer.write(0, { index, text: str(delta.text) });
  else if (delta.type === "citations_delta")
    composer.write(0, { index, citations: [readCitation(obj(delta.citation))] });
  else if (delta.type === "thinking_delta") composer.reason(0, index, str(delta.thinking));
  else if (delta.type === "input_json_delta") {
    const slot = composer.slot((slot) => slot.key === `${index}`);
    if (!slot) return false;
    if (str(delta.partial_json)) composer.extendCall(slot, { arguments: str(delta.partial_json) });
  } else return delta.type === "signature_delta";
  return true;
}
