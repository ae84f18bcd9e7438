import { id, int, isObject, type Json, list, obj, str } from "../../../base/json.ts";
import type { Citation } from "../../../events/types.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { readFinishReason } from "../../normalize/finish-reasons.ts";
import { allStreaming, giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { isError, passOn, reportDone, reportError, warnOfUnplaced } from "../../normalize/plain.ts";
import type { Ending, ResponseState } from "../../normalize/response-state.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { isUnreadPart, joinContent, nonEmpty, readCitation, readContent, readUsage } from "../../normalize/shapes.ts";
import { hasObjectArguments, readCalls, readExecutedTools } from "./calls.ts";
import { ChatReply } from "./reply.ts";

/** The fields of a delta that are read, or that hold nothing to show. */
const DELTA_FIELDS = new Set([
  ...["role", "content", "refusal", "audio", "images", "annotations", "context", "citations"],
  ...["reasoning", "reasoning_content", "reasoning_text", "reasoning_details", "thinking", "thinking_blocks"],
  ...["tool_calls", "function_call", "executed_tools", "tool_call_id"],
  ...["name", "channel", "extra_content", "provider_specific_fields", "reasoning_opaque", "reasoning_signature"],
]);

const stateOf = perResponse(() => ({
  reply: new ChatReply(),
  /** How many chunks have had the response's id, or -1 once one had another: some providers give each its own. */
  steadyChunks: 0,
  hasContent: false,
}));

export const decoder: Decoder = {
  recognises: ({ name, body }) => name === "message" && Array.isArray(body.choices),

  decode(frame, out) {
    if (frame.payload === DONE) return finishAll(out);
    const isChunk = Array.isArray(frame.body.choices);
    const choices = list(frame.body.choices);
    if (isChunk && isLate(frame.body, choices, out)) return passOn(frame.name, frame, out);
    const builder = isChunk ? builderFor(frame.body, choices, out) : streaming(out);
    if (builder && (isChunk || frame.body.usage)) readChunk(frame, choices, builder);
    const error = errorIn(frame, choices);
    if (error !== undefined) {
      const ending: Ending = { status: "failed", error: reportError(error, out) };
      if (builder) builder.response.ending = ending;
    } else if (!isChunk) passOn(frame.name, frame, out);
  },

  // Usage follows the finish reason, so a completion ends only at [DONE] or with the response.
  end(out) {
    for (const builder of allStreaming(out)) if (builder.hasEnding) finish(builder);
  },
};

const finish = (builder: RunBuilder): void =>
  builder.finish({ reply: (calls) => stateOf(builder).reply.build(calls, builder) });

function finishAll(out: DecodeContext): void {
  // In a feed of several completions, [DONE] can only mean those that have finished.
  for (const builder of allStreaming(out)) if (!out.interleaved || builder.hasEnding) finish(builder);
  reportDone(out);
}

function errorIn(frame: Frame, choices: Json[]): unknown {
  const { object, x_groq: groq, base_resp: status } = frame.body;
  if (isError(frame) || object === "error") return frame.payload;
  if (isObject(groq) && groq.error) return groq;
  if (isObject(status) && status.status_code) return { code: status.status_code, message: status.status_msg };
  return choices.find((choice) => choice.error);
}

/** Whether a chunk comes after the end of its completion. The same completion can also be sent again from its start. */
function isLate(chunk: Json, choices: Json[], out: DecodeContext): boolean {
  if (!out.hasFinished()) return false;
  const responseId = id(chunk.id);
  const isOwn = (response: ResponseState): boolean => !out.interleaved || response.responseId === responseId;
  if (streaming(out, isOwn) || choices.length === 0) return false;
  const { role, content } = obj(choices[0]?.delta);
  const isClosing = Boolean(chunk.usage || choices[0]?.finish_reason);
  if (responseId && out.hasFinished(responseId)) return !role || (isClosing && !content);
  return isClosing && Object.keys(obj(choices[0]?.delta ?? choices[0]?.message)).length === 0 && !choices[0]?.text;
}

function builderFor(chunk: Json, choices: Json[], out: DecodeContext): RunBuilder | undefined {
  const responseId = id(chunk.id);
  const builder = streaming(
    out,
    out.interleaved && responseId ? (response) => response.responseId === responseId : undefined,
  );
  if (builder && !(responseId && isSpliced(responseId, choices, builder))) return builder;
  // Azure sends content-filter results in chunks that belong to no completion.
  if (!choices.some((choice) => choice.delta ?? choice.message ?? str(choice.text))) return undefined;
  if (builder) giveWay(builder, finish);
  const started = startResponse(out, { responseId, model: id(chunk.model) });
  stateOf(started).steadyChunks = responseId ? 1 : -1;
  return started;
}

/** A second generation opens with a role, under a new id where ids have held steady. */
function isSpliced(responseId: string, choices: Json[], builder: RunBuilder): boolean {
  const state = stateOf(builder);
  if (state.steadyChunks < 0) return false;
  if (responseId === builder.response.responseId) {
    state.steadyChunks++;
    return false;
  }
  const { role, content } = obj(choices[0]?.delta);
  const opens =
    role === "assistant" && state.hasContent && (state.steadyChunks > 1 || !(content || choices[0]?.finish_reason));
  if (!opens) state.steadyChunks = -1;
  return opens;
}

function readChunk(frame: Frame, choices: Json[], builder: RunBuilder): void {
  const { citations, search_results: results, usage, x_groq: groq } = frame.body;
  const exact = choices.some(hasObjectArguments) ? list(withExactIntegers(frame).body.choices) : choices;
  const sources =
    citations || results ? [...readSources(citations, list(results)), ...readSources(results)] : undefined;
  for (const choice of exact) readChoice(choice, sources, builder);
  if (sources && !choices.length) builder.messages.cite(0, sources);
  if (usage || groq) builder.usage = readUsage(usage) ?? readUsage(obj(groq).usage) ?? builder.usage;
  if (!choices.length) builder.response.usage = builder.usage ?? builder.response.usage;
}

function readChoice(choice: Json, sources: Citation[] | undefined, builder: RunBuilder): void {
  const choiceIndex = int(choice.index) ?? 0;
  const state = stateOf(builder);
  // A whole `message` after deltas only repeats them. Legacy completions have nothing but `text`.
  const delta = obj(choice.delta ?? (state.hasContent ? undefined : choice.message) ?? { content: choice.text });
  const hadContent = delta.role === "tool" ? readToolMessage(delta, builder) : readDelta(choiceIndex, delta, builder);
  state.hasContent ||= hadContent;
  if (sources) builder.messages.cite(choiceIndex, sources);
  if (choice.delta || choice.finish_reason || hadContent) builder.advance(choiceIndex, hadContent, readEnding(choice));
}

/** A router may say "stop" for a failure that only the provider's own finish reason names. */
function readEnding({ finish_reason: reason, native_finish_reason: native }: Json): Ending | undefined {
  if (!reason) return undefined;
  const nativeEnding = readFinishReason(native);
  return nativeEnding?.status === "failed" ? nativeEnding : readFinishReason(reason);
}

/** Tells whether the delta had content. */
function readDelta(choiceIndex: number, delta: Json, builder: RunBuilder): boolean {
  const { out } = builder;
  const { reply } = stateOf(builder);
  const parts = Array.isArray(delta.content) ? list(delta.content) : undefined;
  const reasoning = readReasoning(delta, parts);
  builder.reason(choiceIndex, 0, reasoning);

  const text = readMessage(choiceIndex, delta, parts, builder);
  if (delta.executed_tools) readExecutedTools(choiceIndex, list(delta.executed_tools), builder);
  const hadCalls = Boolean(delta.tool_calls || delta.function_call) && readCalls(choiceIndex, delta, builder, reply);
  reply.add(choiceIndex, delta, text);
  for (const field in delta) {
    if (!DELTA_FIELDS.has(field) && Object.keys(delta[field] ?? {}).length) warnOfUnplaced("delta field", field, out);
  }
  return Boolean(reasoning || text || hadCalls);
}

/** Writes the text, files and sources of a delta, and gives the text. */
function readMessage(
  choiceIndex: number,
  delta: Json,
  parts: Json[] | undefined,
  builder: RunBuilder,
): string | undefined {
  const { messages, out } = builder;
  const listed = parts || delta.images ? readParts([...(parts ?? []), ...list(delta.images)], out) : undefined;
  const text =
    str(delta.content) || listed?.text || str(delta.refusal) || (delta.audio ? str(obj(delta.audio).transcript) : "");
  const citations = delta.annotations ? nonEmpty(list(delta.annotations).map(readCitation)) : undefined;
  messages.write(choiceIndex, {
    index: 0,
    text: text || undefined,
    citations,
    files: listed && nonEmpty(listed.files),
  });
  if (delta.context || delta.citations)
    messages.cite(choiceIndex, readSources(obj(delta.context).citations ?? delta.citations));
  return text;
}

/** Providers that use several of these fields put the same text in each. */
function readReasoning(delta: Json, parts: Json[] | undefined): string | undefined {
  const plainly =
    str(delta.reasoning_content) || str(delta.reasoning) || str(delta.reasoning_text) || str(delta.thinking);
  if (plainly || !(parts || delta.reasoning_details || delta.thinking_blocks)) return plainly;
  // A signed thinking block repeats the text of those before it.
  const unsigned = list(delta.thinking_blocks).filter((block) => !block.signature);
  const entries = nonEmpty(list(delta.reasoning_details)) ?? nonEmpty(unsigned) ?? parts?.filter(isThought) ?? [];
  const textOf = ({ text, summary, thinking }: Json): string =>
    str(text) ?? str(summary) ?? str(thinking) ?? joinContent(readContent(thinking)).text;
  return entries.map(textOf).join("");
}

const isThought = ({ type }: Json): boolean => type === "thinking" || type === "reasoning";

function readParts(parts: Json[], out: DecodeContext): ReturnType<typeof joinContent> {
  const spoken = parts.filter((part) => !isThought(part));
  for (const part of spoken.filter(isUnreadPart)) warnOfUnplaced("content part", part.type, out);
  return joinContent(readContent(spoken));
}

/** Sources come as bare URLs, whose titles may be among the `described`, or as objects. */
function readSources(sources: unknown, described: Json[] = []): Citation[] {
  return (Array.isArray(sources) ? sources : []).flatMap((source) => {
    const fields = str(source) ? { ...described.find(({ url }) => url === source), url: source } : obj(source);
    const citation = readCitation({ ...fields, text: undefined });
    return citation.url || citation.title || citation.fileId ? citation : [];
  });
}

/** A server that runs the tools itself may stream their results as messages. */
function readToolMessage(delta: Json, builder: RunBuilder): boolean {
  const slot = builder.calls.withId(id(delta.tool_call_id));
  if (slot) builder.calls.resolve(slot, { output: str(delta.content) ?? joinContent(readContent(delta.content)).text });
  return slot !== undefined || readDelta(0, delta, builder);
}
