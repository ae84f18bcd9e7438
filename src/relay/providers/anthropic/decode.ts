import { id, int, isObject, type Json, list, lookup, obj, parseExact, str } from "../../../base/json.ts";
import { type DecodeContext, type Decoder, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { readFinishReason } from "../../normalize/finish-reasons.ts";
import { giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import {
  isError,
  passOn,
  passOnPart,
  plain,
  reportDone,
  reportError,
  reportNoObject,
  warnOfUnplaced,
} from "../../normalize/plain.ts";
import { ReplyBudget } from "../../normalize/reply.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { asText, failedIf, nonEmpty, readCitation, readDetails } from "../../normalize/shapes.ts";

const CALL_TYPE_BY_BLOCK: Record<string, string> = { tool_use: "function", mcp_tool_use: "mcp" };

/** The field of its block that a delta appends to. The delta has the text under the same name. */
const FIELD_BY_DELTA: Record<string, string> = {
  text_delta: "text",
  thinking_delta: "thinking",
  signature_delta: "signature",
  compaction_delta: "content",
};

/** Blocks that are no part of the answer, and results whose call was in a response that the relay has not seen. */
const BESIDE_THE_ANSWER = /^(compaction|fallback|container_upload)|tool_result$/;

const stateOf = perResponse(() => ({
  budget: new ReplyBudget(),
  /** Every block as the provider wants it back, and the latest one at each index. */
  blocks: [] as Json[],
  blockAt: new Map<number, Json>(),
  calls: new Map<Json, CallSlot>(),
  /** The input of the calls that the server runs, which is forgotten when their steps close. */
  inputs: new Map<CallSlot, string>(),
}));

const READERS: Record<string, (frame: Frame, builder: RunBuilder) => void> = {
  content_block_start(frame, builder) {
    const { body } = withExactIntegers(frame);
    readBlock(int(body.index) ?? 0, obj(body.content_block), builder);
  },
  content_block_delta: readDelta,
  content_block_stop({ body }, { calls }) {
    const slot = calls.withKey(`${int(body.index)}`);
    if (slot) calls.endArguments(slot);
  },
  message_delta: ({ body }, builder) => readProgress({ ...obj(body.delta), usage: body.usage }, builder),
};

export const decoder: Decoder = {
  recognises: ({ name, body }) => (body.type ?? name) === "message_start",

  decode(frame, out) {
    const type = str(frame.body.type) ?? frame.name;
    const builder = streaming(out);
    const read = lookup(READERS, type);
    if (type === "message_start") start(obj(withExactIntegers(frame).body.message), builder, out);
    else if (!builder && read) passOnPart(frame.name, withExactIntegers(frame).payload, out);
    else if (!builder) plain.decode(frame, out);
    else if (type === "message_stop" || isError(frame)) {
      if (isError(frame)) builder.response.ending = { status: "failed", error: reportError(frame.payload, out) };
      finish(builder);
      reportDone(out);
    } else if (!read) passOn(type, frame, out);
    else if (frame.payload === frame.body) read(frame, builder);
    else reportNoObject(frame, out);
  },

  end(out) {
    const builder = streaming(out);
    if (builder?.response.ending?.status === "failed") finish(builder);
  },
};

function start(message: Json, current: RunBuilder | undefined, out: DecodeContext): void {
  const responseId = id(message.id);
  // Gateways have been seen to repeat message_start.
  if (current && (current.response.responseId === responseId || !hasBegun(current))) return;
  if (current) giveWay(current, finish);
  const builder = startResponse(out, { responseId, model: id(message.model), own: ({ container }) => ({ container }) });
  for (const [index, block] of list(message.content).entries()) {
    readBlock(index, block, builder);
    const slot = builder.calls.withKey(`${index}`);
    if (slot && message.stop_reason) builder.calls.endArguments(slot);
  }
  readProgress(message, builder);
}

const hasBegun = (builder: RunBuilder): boolean => builder.response.steps.length + stateOf(builder).blocks.length > 0;

function readProgress({ stop_reason: reason, container, usage }: Json, builder: RunBuilder): void {
  const { response } = builder;
  const ending = readFinishReason(reason);
  if (ending) builder.endAs(ending);
  // The next request has to name the container, also when only an earlier response did.
  response.own.container = id(obj(container).id) ?? response.own.container;
  // Counts are cumulative. Cached input is counted in, as the other providers do.
  const counts = obj(usage);
  const fresh = int(counts.input_tokens);
  const cached = (int(counts.cache_creation_input_tokens) ?? 0) + (int(counts.cache_read_input_tokens) ?? 0);
  const inputTokens = fresh === undefined ? (response.usage?.inputTokens ?? 0) : fresh + cached;
  const outputTokens = int(counts.output_tokens) ?? response.usage?.outputTokens ?? 0;
  response.usage = { inputTokens, outputTokens, totalTokens: inputTokens + outputTokens };
}

function readBlock(index: number, block: Json, builder: RunBuilder): void {
  const { calls, messages, out } = builder;
  const type = str(block.type) ?? "";
  if (type.endsWith("tool_use")) {
    readCall(index, block, builder);
    return;
  }
  keep(index, block, builder);
  const answered = calls.withId(id(block.tool_use_id));
  if (type === "text") {
    const citations = nonEmpty(list(block.citations).map(readCitation));
    messages.write(0, { index, text: str(block.text) || undefined, citations });
  } else if (type.endsWith("thinking")) builder.reason(0, index, str(block.thinking));
  else if (answered) {
    const hasFailed = block.is_error || str(obj(block.content).type)?.endsWith("_error");
    calls.resolve(answered, { output: asText(block.content), details: failedIf(hasFailed) });
  } else {
    passOnPart("content_block_start", { type: "content_block_start", index, content_block: block }, out);
    if (!BESIDE_THE_ANSWER.test(type)) warnOfUnplaced("content block", type, out);
  }
}

function readCall(index: number, block: Json, builder: RunBuilder): void {
  const { calls } = builder;
  const { type, id: callId, name, input, ...rest } = block;
  const call = {
    id: id(callId),
    type: lookup(CALL_TYPE_BY_BLOCK, type) ?? id(name) ?? `${type}`,
    name: id(name),
    arguments: Object.keys(obj(input)).length ? JSON.stringify(input) : "",
  };
  const repeated = calls.withKey(`${index}`);
  if (repeated && repeated.id === call.id) {
    calls.complete(repeated, call);
    return;
  }
  const kept = keep(index, block, builder);
  kept.id = call.id ?? calls.nextId();
  const waits = type === "tool_use";
  const details = waits ? undefined : readDetails(rest);
  stateOf(builder).calls.set(kept, calls.start(0, `${index}`, { ...call, id: id(kept.id), details }, waits));
}

function readDelta(frame: Frame, builder: RunBuilder): void {
  const { calls, messages, out } = builder;
  const index = int(frame.body.index) ?? 0;
  const delta = obj(frame.body.delta);
  const field = lookup(FIELD_BY_DELTA, delta.type);
  const text = str(delta[field ?? "partial_json"]) ?? "";
  const slot = delta.type === "input_json_delta" ? calls.withKey(`${index}`) : undefined;
  if (stateOf(builder).budget.allows(text.length || frame.data.length)) keepDelta(index, delta, slot, builder);
  if (field === "text") messages.write(0, { index, text });
  else if (field === "thinking") builder.reason(0, index, text);
  else if (slot) calls.append(slot, text);
  else if (delta.type === "citations_delta")
    messages.write(0, { index, citations: [readCitation(obj(delta.citation))] });
  else if (field !== "signature") {
    passOnPart("content_block_delta", withExactIntegers(frame).payload, out);
    if (!field) warnOfUnplaced("delta", delta.type, out);
  }
}

/** Adds a delta to the block that goes back to the provider. */
function keepDelta(index: number, delta: Json, slot: CallSlot | undefined, builder: RunBuilder): void {
  const { blockAt, inputs } = stateOf(builder);
  const block = blockAt.get(index);
  const field = lookup(FIELD_BY_DELTA, delta.type);
  if (block && field) block[field] = (str(block[field]) ?? "") + (str(delta[field]) ?? "");
  else if (block && delta.type === "citations_delta") block.citations = [...list(block.citations), delta.citation];
  else if (slot && !slot.waits) inputs.set(slot, (inputs.get(slot) ?? "") + (str(delta.partial_json) ?? ""));
}

function keep(index: number, block: Json, builder: RunBuilder): Json {
  const { budget, blocks, blockAt } = stateOf(builder);
  const kept = { ...block };
  if (!budget.allows(JSON.stringify(block).length)) return kept;
  blocks.push(kept);
  blockAt.set(index, kept);
  return kept;
}

function finish(builder: RunBuilder): void {
  const { budget, blocks, calls, inputs } = stateOf(builder);
  const withInput = (block: Json): Json => {
    const slot = calls.get(block);
    const { value } = parseExact((slot && (inputs.get(slot) ?? builder.calls.argumentsOf(slot))) ?? "");
    return isObject(value) ? { ...block, input: value } : block;
  };
  // The provider streams empty text blocks, and refuses them in a request.
  const isEmpty = ({ type, text }: Json): boolean => type === "text" && !text;
  const content = (): Json[] => blocks.filter((block) => !isEmpty(block)).map(withInput);
  builder.finish({ reply: () => budget.ifWhole({ role: "assistant", content: content() }, builder.out) });
}
