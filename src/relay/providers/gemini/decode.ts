import { id, int, isObject, type Json, list, obj, str } from "../../../base/json.ts";
import type { Usage } from "../../../events/types.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { readFinishReason } from "../../normalize/finish-reasons.ts";
import { allStreaming, giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { isError, passOn, passOnPart, reportDone, reportError, warnOfUnplaced } from "../../normalize/plain.ts";
import { ReplyBudget } from "../../normalize/reply.ts";
import type { CallSlot, Ending } from "../../normalize/response-state.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { asText, failedIf, fileAt, readDetails } from "../../normalize/shapes.ts";
import { update } from "./json-path.ts";
import { readSources } from "./sources.ts";

/** A call whose arguments are still coming, and the path of the string among them that is. */
type GrowingCall = { slot: CallSlot; args: Json; openPath?: unknown };

const stateOf = perResponse(() => ({
  budget: new ReplyBudget(),
  /** Each candidate's parts, as the provider wants them back. */
  parts: new Map<number, Json[]>(),
  /** Each candidate's call that is not whole yet. */
  growing: new Map<number, GrowingCall>(),
  isNamed: false,
}));

type PartReader = (content: Json, choiceIndex: number, builder: RunBuilder) => void;

/** A part that is not text has one of these fields. */
const PART_READERS: Record<string, PartReader> = {
  functionCall: readFunctionCall,
  functionResponse(result, _choiceIndex, { calls }) {
    const slot = calls.withId(id(result.id)) ?? calls.find((slot) => slot.waits && calls.nameOf(slot) === result.name);
    if (slot) calls.resolve(slot, { output: asText(result.response) });
  },
  executableCode({ id: callId, code, ...rest }, choiceIndex, { calls }) {
    const call = { id: id(callId) ?? calls.nextId(), type: "code_execution", arguments: str(code) };
    calls.start(choiceIndex, "", { ...call, details: readDetails(rest) }, false);
  },
  codeExecutionResult({ id: callId, output, outcome }, _choiceIndex, { calls }) {
    const slot = calls.withId(id(callId)) ?? calls.find((slot) => slot.type === "code_execution" && !slot.hasOutput);
    if (slot)
      calls.resolve(slot, {
        output: str(output) ?? "",
        details: outcome === "OUTCOME_OK" ? undefined : readDetails({ outcome, ...failedIf(outcome) }),
      });
  },
  toolCall({ id: callId, toolType, args }, choiceIndex, { calls }) {
    const type = id(toolType)?.toLowerCase() ?? "unknown";
    calls.start(choiceIndex, "", { id: id(callId) ?? calls.nextId(), type, arguments: asText(args) }, false);
  },
  toolResponse({ id: callId, response: output }, _choiceIndex, { calls }) {
    const slot = calls.withId(id(callId)) ?? calls.find((slot) => !slot.waits && !slot.hasOutput);
    if (slot) calls.resolve(slot, { output: asText(output) ?? "" });
  },
  inlineData({ mimeType, data }, choiceIndex, { messages }) {
    const url = `data:${id(mimeType) ?? ""};base64,${str(data) ?? ""}`;
    messages.write(choiceIndex, { index: 0, files: [fileAt(url, id(mimeType))] });
  },
  fileData({ mimeType, fileUri }, choiceIndex, { messages }) {
    messages.write(choiceIndex, { index: 0, files: [fileAt(str(fileUri), id(mimeType))] });
  },
};

const isChunk = ({ name, body }: Frame): boolean =>
  name === "message" &&
  (Array.isArray(body.candidates) || isObject(body.promptFeedback) || isObject(body.usageMetadata));

export const decoder: Decoder = {
  optIn: true,
  recognises: isChunk,

  decode(frame, out) {
    if (isLate(frame.body, out)) return passOn(frame.name, frame, out);
    const builder = isChunk(frame) ? builderFor(frame.body, out) : streaming(out);
    if (builder && isChunk(frame)) readChunk(frame, builder);
    if (isError(frame)) {
      const ending: Ending = { status: "failed", error: reportError(frame.payload, out) };
      if (builder) builder.response.ending = ending;
    } else if (!isChunk(frame) && frame.payload !== DONE) passOn(frame.name, frame, out);
    // A feed's response does not end with its completions.
    if (builder?.hasEnding && (out.interleaved || frame.payload === DONE)) finish(builder);
  },

  // No frame marks the end, and more can follow a finish reason.
  end(out) {
    for (const builder of allStreaming(out)) if (builder.hasEnding) finish(builder);
  },
};

/** Whether a chunk comes after the end of its response. */
function isLate(chunk: Json, out: DecodeContext): boolean {
  const responseId = out.hasFinished() ? id(chunk.responseId) : undefined;
  if (!responseId || !out.hasFinished(responseId)) return false;
  return !streaming(out, (response) => response.responseId === responseId);
}

function builderFor(chunk: Json, out: DecodeContext): RunBuilder | undefined {
  const responseId = id(chunk.responseId);
  const known = streaming(out, responseId ? (response) => response.responseId === responseId : undefined);
  if (known) return known;
  const current = out.interleaved ? undefined : streaming(out);
  if (current && !stateOf(current).isNamed) return current;
  if (!list(chunk.candidates).length && !obj(chunk.promptFeedback).blockReason) return current;
  if (current) giveWay(current, finish);
  const builder = startResponse(out, { responseId, model: id(chunk.modelVersion) });
  stateOf(builder).isNamed = responseId !== undefined;
  return builder;
}

const partsOf = (candidate: Json): Json[] => list(obj(candidate.content).parts);

function readChunk(frame: Frame, builder: RunBuilder): void {
  const { candidates, promptFeedback, usageMetadata } = frame.body;
  const isOnlyText = list(candidates).every((candidate) => partsOf(candidate).every((part) => "text" in part));
  for (const candidate of list(isOnlyText ? candidates : withExactIntegers(frame).body.candidates)) {
    const choiceIndex = int(candidate.index) ?? 0;
    const parts = partsOf(candidate);
    for (const part of parts) readPart(part, choiceIndex, builder);
    if (obj(candidate.groundingMetadata).groundingChunks || candidate.citationMetadata) {
      builder.messages.cite(choiceIndex, readSources(candidate, builder.messages.textOf(choiceIndex)));
    }
    const ending = readEnding(candidate);
    if (ending) endCall(choiceIndex, builder);
    // Sources may come after a stop, so a stop never closes the message.
    builder.advance(choiceIndex, parts.length > 0 || ending !== undefined, ending);
  }
  if (obj(promptFeedback).blockReason) builder.endAs({ status: "incomplete", reason: "content_filter" });
  builder.usage = readUsage(obj(usageMetadata)) ?? builder.usage;
}

/** Only `STOP` is an orderly end, also of a tool turn. */
function readEnding({ finishReason, finishMessage }: Json): Ending | undefined {
  const word = id(finishReason)?.toLowerCase();
  if (!word || word === "finish_reason_unspecified") return undefined;
  const ending = readFinishReason(finishReason, str(finishMessage));
  return ending?.status === "completed" && word !== "stop" ? { status: "incomplete", reason: word } : ending;
}

/** What tools have read counts as input, and thoughts as output, as with the other providers. */
function readUsage(counts: Json): Usage | undefined {
  if ((counts.promptTokenCount ?? counts.candidatesTokenCount) === undefined) return undefined;
  const inputTokens = (int(counts.promptTokenCount) ?? 0) + (int(counts.toolUsePromptTokenCount) ?? 0);
  const outputTokens = (int(counts.candidatesTokenCount) ?? 0) + (int(counts.thoughtsTokenCount) ?? 0);
  return { inputTokens, outputTokens, totalTokens: int(counts.totalTokenCount) ?? inputTokens + outputTokens };
}

function readPart(part: Json, choiceIndex: number, builder: RunBuilder): void {
  const { budget, parts, growing } = stateOf(builder);
  const text = str(part.text);
  const isKept = budget.allows(text && !part.thoughtSignature ? text.length : JSON.stringify(part).length);
  const kept = parts.get(choiceIndex) ?? [];
  parts.set(choiceIndex, kept);
  const fragment = obj(part.functionCall);
  const isLaterFragment = isObject(part.functionCall) && !fragment.name;
  if (isLaterFragment && !isKept) return;

  if (text && part.thought) builder.reason(choiceIndex, 0, text);
  else if (text) builder.messages.write(choiceIndex, { index: 0, text });
  else readOtherPart(part, choiceIndex, builder);

  const call = isLaterFragment ? kept.findLast((known) => known.functionCall) : undefined;
  if (call && part.thoughtSignature) call.thoughtSignature ??= part.thoughtSignature;
  if (!isKept || isLaterFragment || (text === "" && !part.thoughtSignature)) return;
  // A call that came in fragments goes back as one part. Its `args` go on growing in place.
  const { partialArgs: _fragments, willContinue: _continues, ...whole } = fragment;
  const args = fragment.name ? growing.get(choiceIndex)?.args : undefined;
  kept.push(args ? { ...part, functionCall: { ...whole, args } } : part);
}

function readOtherPart(part: Json, choiceIndex: number, builder: RunBuilder): void {
  const [field, read] = Object.entries(PART_READERS).find(([field]) => isObject(part[field])) ?? [];
  const unread = Object.keys(part).find((key) => !["text", "thought", "thoughtSignature"].includes(key) && part[key]);
  if (field && read) read(obj(part[field]), choiceIndex, builder);
  else if (unread) {
    passOnPart("part", part, builder.out);
    warnOfUnplaced("part", unread, builder.out);
  }
}

/** A call comes whole, or on Vertex AI as values with their paths, from which its arguments are put together. */
function readFunctionCall(call: Json, choiceIndex: number, builder: RunBuilder): void {
  const { calls } = builder;
  const { growing } = stateOf(builder);
  if (call.name) {
    endCall(choiceIndex, builder);
    const isWhole = !call.willContinue && !call.partialArgs;
    const text = isWhole ? (asText(call.args) ?? "{}") : "";
    const start = { id: id(call.id) ?? calls.nextId(), type: "function", name: id(call.name), arguments: text };
    const slot = calls.start(choiceIndex, `${choiceIndex}`, start, true);
    if (!isWhole) growing.set(choiceIndex, { slot, args: { ...obj(call.args) } });
  }
  const open = growing.get(choiceIndex);
  if (!open) return;
  addValues(list(call.partialArgs), open, builder.out);
  // A call that began in this part is ended later, after its part has been kept.
  if (!call.willContinue && !call.name) endCall(choiceIndex, builder);
}

function addValues(values: Json[], open: GrowingCall, out: DecodeContext): void {
  for (const { jsonPath, stringValue, numberValue, boolValue, willContinue } of values) {
    const appends = open.openPath === jsonPath && typeof stringValue === "string";
    const value = stringValue ?? numberValue ?? boolValue ?? null;
    const isPlaced = update(open.args, str(jsonPath) ?? "", (old) =>
      appends ? `${str(old) ?? ""}${stringValue}` : value,
    );
    if (!isPlaced) warnOfUnplaced("path in", "partialArgs", out);
    open.openPath = willContinue ? jsonPath : undefined;
  }
}

function endCall(choiceIndex: number, builder: RunBuilder): void {
  const { growing } = stateOf(builder);
  const open = growing.get(choiceIndex);
  if (open) builder.calls.complete(open.slot, { arguments: JSON.stringify(open.args) });
  growing.delete(choiceIndex);
}

function finish(builder: RunBuilder): void {
  const { budget, parts } = stateOf(builder);
  const choiceIndex = Number(builder.response.calls.find((slot) => slot.waits)?.key);
  builder.finish({ reply: () => budget.ifWhole({ role: "model", parts: parts.get(choiceIndex) }, builder.out) });
  reportDone(builder.out);
}
