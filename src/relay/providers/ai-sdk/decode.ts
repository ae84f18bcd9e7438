// The AI SDK's UI message stream, as `toUIMessageStreamResponse` sends it.

import { id, type Json, lookup, str } from "../../../base/json.ts";
import type { ToolCall } from "../../../events/types.ts";
import { appKind } from "../../../events/wire-names.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { readFinishReason } from "../../normalize/finish-reasons.ts";
import { giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { isError, passOnPart, reportDone, reportError } from "../../normalize/plain.ts";
import { withPrivateBlanked } from "../../normalize/private.ts";
import type { CallSlot, ResponseState } from "../../normalize/response-state.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined, fileAt, readCitation } from "../../normalize/shapes.ts";

/** Types that no other format has. `start` is one only with no fields but its own. */
const TELLING_TYPE =
  /^(start-step|(text|reasoning)-(start|delta)|tool-(input|output|approval)-[a-z]+|source-(url|document))$/;
const START_FIELDS = ["type", "messageId", "messageMetadata"];

const OPENING_TYPE = /^(start|start-step|(text|reasoning|tool-input)-start|tool-input-available)$/;

const FULL_STREAM =
  "The stream looks like the fullStream of the AI SDK or of Mastra, so its content was passed on as unknown.* events and is in no message. Send the UI message stream: toUIMessageStream() in the AI SDK, or toAISdkStream() from @mastra/ai-sdk.";

const RESET =
  "The stream took a step back with reset-step. Events cannot be taken back, so that step's content stays, closed as cancelled. Subscribers can drop it when they get unknown.reset-step.";

const stateOf = perResponse(() => ({ reasoningParts: 0 }));

type ChunkReader = (chunk: Json, builder: RunBuilder, frame: Frame) => void;

const keyOf = (chunk: Json): string => `text/${id(chunk.id)}`;

/** For a chunk about a call. If the call was in a response that the relay has not seen, the chunk is passed on. */
const ofCall =
  (read: (chunk: Json, slot: CallSlot, builder: RunBuilder) => void): ChunkReader =>
  (chunk, builder, frame) => {
    const { calls } = builder;
    const approvalId = chunk.type === "tool-approval-response" && id(chunk.approvalId);
    const slot =
      calls.withId(id(chunk.toolCallId)) ??
      (approvalId ? calls.find((slot) => slot.approvalId === approvalId) : undefined);
    if (slot) read(withExactIntegers(frame).body, slot, builder);
    else passOn(frame, builder.out);
  };

/** A call that had to be approved runs only if it was. */
const ran = (slot: CallSlot, result: Partial<ToolCall>): Partial<ToolCall> =>
  slot.needsApproval ? { ...result, approved: true } : result;

const failure = (chunk: Json): Partial<ToolCall> => ({
  output: str(chunk.errorText) ?? "",
  details: { isError: true },
});

const READERS: Record<string, ChunkReader> = {
  start: passOnMetadata,
  "start-step"(_, { response, steps }) {
    // A stream that was merged into this one may have brought a `finish` of its own.
    if (response.ending?.status !== "failed") response.ending = undefined;
    steps.closeChoice(0);
  },
  "finish-step"(_, { response, messages }) {
    for (const { key } of response.steps) if (key) messages.release(key);
  },
  "reset-step"(_, { response, steps, calls, out }, frame) {
    for (const slot of response.calls) if (slot.waits) calls.resolve(slot);
    steps.closeAll((step) => step.lane === 0, { status: "cancelled" });
    passOn(frame, out);
    out.warn(RESET);
  },
  "text-start": (chunk, { messages }) => messages.announce(keyOf(chunk), { held: true }),
  "text-delta": (chunk, { messages }) => messages.write(0, { index: 0, text: str(chunk.delta) }, keyOf(chunk)),
  "text-end": (chunk, { messages }) => messages.release(keyOf(chunk)),
  "reasoning-start": (_, builder) => stateOf(builder).reasoningParts++,
  "reasoning-delta": (chunk, builder) => builder.reason(0, stateOf(builder).reasoningParts, str(chunk.delta)),
  "reasoning-end": () => {},
  "source-url": ({ url, title }, { messages }) => messages.cite(0, [readCitation({ url, title })]),
  "source-document": ({ sourceId, title, filename }, { messages }) =>
    messages.cite(0, [readCitation({ file_id: sourceId, title, filename })]),
  file: ({ url, mediaType }, { messages }) => messages.write(0, { index: 0, files: [fileAt(str(url), id(mediaType))] }),

  "tool-input-start": (chunk, builder) => callFor(chunk, "", builder),
  "tool-input-delta"(chunk, { calls, out }, frame) {
    const slot = calls.withId(id(chunk.toolCallId));
    if (slot) calls.append(slot, str(chunk.inputTextDelta));
    else passOn(frame, out);
  },
  "tool-input-available"(chunk, builder, frame) {
    const slot = completeInput(withExactIntegers(frame).body, builder);
    slot.waits = !chunk.providerExecuted && !slot.hasOutput && !builder.calls.isEarlier(slot);
  },
  "tool-input-error": (chunk, builder, frame) =>
    builder.calls.resolve(completeInput(withExactIntegers(frame).body, builder), failure(chunk)),
  "tool-output-available": ofCall((chunk, slot, { calls }) => {
    const result = ran(slot, { output: asText(chunk.output) ?? "null" });
    slot.waits = false;
    if (chunk.preliminary) calls.complete(slot, result);
    else calls.resolve(slot, result);
  }),
  "tool-output-error": ofCall((chunk, slot, { calls }) => calls.resolve(slot, ran(slot, failure(chunk)))),
  "tool-output-denied": ofCall((_, slot, { calls }) => calls.resolve(slot, { approved: false })),
  "tool-approval-request": ofCall((chunk, slot, { calls }) => {
    const approvalId = id(chunk.approvalId);
    calls.extend(slot, { needsApproval: true, details: defined({ approvalId }) });
    Object.assign(slot, { approvalId, waits: true });
  }),
  "tool-approval-response": ofCall((chunk, slot, { calls }) => {
    slot.waits = false;
    if (chunk.approved) calls.complete(slot, { approved: true });
    else calls.resolve(slot, { approved: false });
  }),

  finish(chunk, builder, frame) {
    passOnMetadata(chunk, builder, frame);
    builder.endAs(readFinishReason(chunk.finishReason) ?? { status: "completed" });
  },
  abort: (_, builder) => builder.endAs({ status: "cancelled" }),
};

export const decoder: Decoder = {
  optIn: true,

  recognises({ name, body }) {
    const type = name === "message" ? str(body.type) : undefined;
    if (type === "start") return Object.keys(body).every((field) => START_FIELDS.includes(field));
    if (type === "error") return "errorText" in body;
    return type !== undefined && (TELLING_TYPE.test(type) || (type.startsWith("data-") && "data" in body));
  },

  decode(frame, out) {
    const type = str(frame.body.type);
    const read = lookup(READERS, type);
    if (isFullStream(frame.body)) passOnFullStream(frame, out);
    else if (read && !isLate(type, out)) read(frame.body, builderFor(frame.body, out), frame);
    else if (type?.startsWith("data-")) {
      const data = withPrivateBlanked(withExactIntegers(frame).body.data ?? null, false);
      out.emit({ kind: appKind(type.slice("data-".length)), data });
    } else if (isError(frame)) fail(frame, out);
    else if (frame.payload !== DONE) passOn(frame, out);

    // Chunks may follow `finish`, and a stream that an app writes by hand has none. A feed may lack [DONE].
    const isOver = frame.payload === DONE || (out.interleaved && (type === "finish" || type === "abort"));
    if (isOver) streaming(out)?.finish();
    if (frame.payload === DONE) reportDone(out);
  },

  end(out) {
    const builder = streaming(out);
    // Mastra's stream stops at a request for approval, without `finish`.
    const asks = builder?.response.calls.some((slot) => slot.waits && slot.needsApproval);
    if (builder && (builder.hasEnding || (asks && !isMidPart(builder.response)))) builder.finish();
  },
};

/** Only a chunk that begins something can begin a second generation after the first has ended. */
function isLate(type: string | undefined, out: DecodeContext): boolean {
  return out.hasFinished() && !streaming(out) && !OPENING_TYPE.test(type ?? "");
}

function fail(frame: Frame, out: DecodeContext): void {
  const error = reportError(frame.payload, out);
  streaming(out)?.endAs({ status: "failed", error });
}

/** `fullStream` has the same types with other fields, and Mastra's has its fields under `payload`. */
function isFullStream(chunk: Json): boolean {
  const { type, payload, delta, toolCallId } = chunk;
  if (type === "text-delta" || type === "reasoning-delta") return typeof delta !== "string";
  if (type === "tool-input-start" || type === "tool-input-delta") return toolCallId === undefined;
  return type === "tool-call" || type === "tool-result" || (payload !== undefined && "runId" in chunk);
}

/** Its content is passed on unread, within a run that still begins and ends with it. */
function passOnFullStream(frame: Frame, out: DecodeContext): void {
  const { type, payload } = frame.body;
  const builder = isLate(str(type), out) ? undefined : builderFor({}, out);
  out.warnOfLoss(FULL_STREAM);
  if (type === "error") fail({ ...frame, payload: payload ?? frame.payload }, out);
  else passOn(frame, out);
  if (type === "finish") builder?.endAs({ status: "completed" });
  if (type === "abort") builder?.endAs({ status: "cancelled" });
}

function builderFor(chunk: Json, out: DecodeContext): RunBuilder {
  const current = streaming(out);
  const messageId = chunk.type === "start" ? id(chunk.messageId) : undefined;
  // `start` may repeat. With another id, it begins a second generation if the first has ended or is in mid-part.
  const isAnother =
    current &&
    messageId &&
    messageId !== current.response.responseId &&
    (current.hasEnding || isMidPart(current.response));
  if (current && !isAnother) return current;
  if (current) giveWay(current, (builder) => builder.finish());
  // A continuation extends the assistant's message, under its id.
  const follows = (response: ResponseState): true | undefined => response.runId === messageId || undefined;
  return startResponse(out, { responseId: messageId, follows, echoesOutputs: true });
}

const isMidPart = ({ steps, calls }: ResponseState): boolean =>
  steps.some((step) => step.held || step.type === "reasoning") || calls.some((slot) => slot.running && !slot.waits);

/** The call that a chunk of input is about. A later step may reuse the id of a call that is over. */
function callFor(chunk: Json, input: string, { calls }: RunBuilder): CallSlot {
  const known = calls.withId(id(chunk.toolCallId));
  const isOpen = known?.running && (!calls.isEarlier(known) || known.needsApproval);
  if (known && isOpen) return known;
  const call = { id: id(chunk.toolCallId), type: "function", name: id(chunk.toolName), arguments: input };
  return Object.assign(calls.start(0, "", call, false), { running: true });
}

function completeInput(chunk: Json, builder: RunBuilder): CallSlot {
  const input = asText(chunk.input) ?? "{}";
  const slot = callFor(chunk, input, builder);
  builder.calls.complete(slot, { name: id(chunk.toolName), arguments: input });
  return slot;
}

function passOn(frame: Frame, out: DecodeContext): void {
  passOnPart(str(frame.body.type) ?? frame.name, withExactIntegers(frame).payload, out);
}

function passOnMetadata(chunk: Json, { out }: RunBuilder, frame: Frame): void {
  if (chunk.messageMetadata === undefined) return;
  const { messageMetadata } = withExactIntegers(frame).body;
  passOnPart("message-metadata", { type: "message-metadata", messageMetadata }, out);
}
