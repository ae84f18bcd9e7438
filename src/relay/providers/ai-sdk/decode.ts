// The AI SDK's UI message stream, as `toUIMessageStreamResponse` sends it.

import { id, type Json, lookup, str } from "../../../base/json.ts";
import type { ToolCall } from "../../../events/types.ts";
import { appKind } from "../../../events/wire-names.ts";
import { type Dialect, DONE, exactly, type Frame, type Output } from "../../normalize/dialect.ts";
import { readFinishReason } from "../../normalize/finish-reasons.ts";
import { giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { isError, passOnPart, reportDone, reportError } from "../../normalize/plain.ts";
import type { CallSlot, Turn } from "../../normalize/response-state.ts";
import { type Composer, perResponse } from "../../normalize/run-builder.ts";
import { asText, defined, fileAt, readCitation } from "../../normalize/shapes.ts";

/** Types that no other format has. `start` is one only with no fields but its own. */
const TELLING_TYPE =
  /^(start-step|(text|reasoning)-(start|delta)|tool-(input|output|approval)-[a-z]+|source-(url|document))$/;
const START_FIELDS = ["type", "messageId", "messageMetadata"];

const RESET =
  "The stream took a step back with reset-step. Events cannot be taken back, so that step's content stays, closed as cancelled. Subscribers can drop it when they get unknown.reset-step.";

const stateOf = perResponse(() => ({ reasoningParts: 0 }));

type Reader = (chunk: Json, composer: Composer, frame: Frame) => void;

const keyOf = (chunk: Json): string => `text/${id(chunk.id)}`;

/** For a chunk about a call. If the call was in a response that the relay has not seen, the chunk is passed on. */
const ofCall =
  (read: (chunk: Json, slot: CallSlot, composer: Composer) => void): Reader =>
  (chunk, composer, frame) => {
    const { calls } = composer;
    const approvalId = chunk.type === "tool-approval-response" && id(chunk.approvalId);
    const slot =
      calls.withId(id(chunk.toolCallId)) ??
      (approvalId ? calls.find((slot) => slot.approvalId === approvalId) : undefined);
    if (slot) read(exactly(frame).body, slot, composer);
    else passOn(frame, composer.out);
  };

/** A call that had to be approved runs only if it was. */
const ran = (slot: CallSlot, result: Partial<ToolCall>): Partial<ToolCall> =>
  slot.needsApproval ? { ...result, approved: true } : result;

const failure = (chunk: Json): Partial<ToolCall> => ({
  output: str(chunk.errorText) ?? "",
  details: { isError: true },
});

const READERS: Record<string, Reader> = {
  start: passOnMetadata,
  "start-step"(_, { turn, steps }) {
    // A stream that was merged into this one may have brought a `finish` of its own.
    if (turn.ending?.status !== "failed") turn.ending = undefined;
    steps.closeLane(0);
  },
  "finish-step"(_, { turn, messages }) {
    for (const { key } of turn.steps) if (key) messages.release(key);
  },
  "reset-step"(_, { turn, steps, calls, out }, frame) {
    for (const slot of turn.calls) if (slot.waits) calls.resolve(slot);
    steps.closeAll((step) => step.lane === 0, { status: "cancelled" });
    passOn(frame, out);
    out.warn(RESET);
  },
  "text-start": (chunk, { messages }) => messages.announce(keyOf(chunk), { held: true }),
  "text-delta": (chunk, { messages }) => messages.write(0, { index: 0, text: str(chunk.delta) }, keyOf(chunk)),
  "text-end": (chunk, { messages }) => messages.release(keyOf(chunk)),
  "reasoning-start": (_, composer) => stateOf(composer).reasoningParts++,
  "reasoning-delta": (chunk, composer) => composer.reason(0, stateOf(composer).reasoningParts, str(chunk.delta)),
  "reasoning-end": () => {},
  "source-url": ({ url, title }, { messages }) => messages.cite(0, [readCitation({ url, title })]),
  "source-document": ({ sourceId, title, filename }, { messages }) =>
    messages.cite(0, [readCitation({ file_id: sourceId, title, filename })]),
  file: ({ url, mediaType }, { messages }) => messages.write(0, { index: 0, files: [fileAt(str(url), id(mediaType))] }),

  "tool-input-start": (chunk, composer) => callFor(chunk, "", composer),
  "tool-input-delta"(chunk, { calls, out }, frame) {
    const slot = calls.withId(id(chunk.toolCallId));
    if (slot) calls.append(slot, str(chunk.inputTextDelta));
    else passOn(frame, out);
  },
  "tool-input-available"(chunk, composer, frame) {
    const slot = completeInput(exactly(frame).body, composer);
    slot.waits = !chunk.providerExecuted && !slot.hasOutput && !composer.calls.isEarlier(slot);
  },
  "tool-input-error": (chunk, composer, frame) =>
    composer.calls.resolve(completeInput(exactly(frame).body, composer), failure(chunk)),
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

  finish(chunk, composer, frame) {
    passOnMetadata(chunk, composer, frame);
    composer.endAs(readFinishReason(chunk.finishReason) ?? { status: "completed" });
  },
  abort: (_, composer) => composer.endAs({ status: "cancelled" }),
};

export const aiSdk: Dialect = {
  onRequest: true,

  recognises({ name, body }) {
    const type = name === "message" ? str(body.type) : undefined;
    if (type === "start") return Object.keys(body).every((field) => START_FIELDS.includes(field));
    if (type === "error") return "errorText" in body;
    return type !== undefined && (TELLING_TYPE.test(type) || (type.startsWith("data-") && "data" in body));
  },

  decode(frame, out) {
    const type = str(frame.body.type);
    const read = lookup(READERS, type);
    if (read) read(frame.body, composerFor(frame.body, out), frame);
    else if (type?.startsWith("data-")) {
      out.emit({ kind: appKind(type.slice("data-".length)), data: exactly(frame).body.data ?? null });
    } else if (isError(frame)) {
      const error = reportError(frame.payload, out);
      streaming(out)?.endAs({ status: "failed", error });
    } else if (frame.payload !== DONE) passOn(frame, out);

    // Chunks may follow `finish`, and a stream that an app writes by hand has none. A feed may lack [DONE].
    const isOver = frame.payload === DONE || (out.interleaved && (type === "finish" || type === "abort"));
    if (isOver) streaming(out)?.finish();
    if (frame.payload === DONE) reportDone(out);
  },

  end(out) {
    const composer = streaming(out);
    if (composer?.hasEnding) composer.finish();
  },
};

function composerFor(chunk: Json, out: Output): Composer {
  const current = streaming(out);
  const messageId = chunk.type === "start" ? id(chunk.messageId) : undefined;
  // `start` may repeat. With another id, it begins a second generation if the first has ended or is in mid-part.
  const isAnother =
    current && messageId && messageId !== current.turn.responseId && (current.hasEnding || isMidPart(current.turn));
  if (current && !isAnother) return current;
  if (current) giveWay(current, (composer) => composer.finish());
  // A continuation extends the assistant's message, under its id.
  const follows = (turn: Turn): true | undefined => turn.runId === messageId || undefined;
  return startResponse(out, { responseId: messageId, follows, echoesOutputs: true });
}

const isMidPart = ({ steps, calls }: Turn): boolean =>
  steps.some((step) => step.held || step.type === "reasoning") || calls.some((slot) => slot.running && !slot.waits);

/** The call that a chunk of input is about. A later step may reuse the id of a call that is over. */
function callFor(chunk: Json, input: string, { calls }: Composer): CallSlot {
  const known = calls.withId(id(chunk.toolCallId));
  const isOpen = known?.running && (!calls.isEarlier(known) || known.needsApproval);
  if (known && isOpen) return known;
  const call = { id: id(chunk.toolCallId), type: "function", name: id(chunk.toolName), arguments: input };
  return Object.assign(calls.start(0, "", call, false), { running: true });
}

function completeInput(chunk: Json, composer: Composer): CallSlot {
  const input = asText(chunk.input) ?? "{}";
  const slot = callFor(chunk, input, composer);
  composer.calls.complete(slot, { name: id(chunk.toolName), arguments: input });
  return slot;
}

function passOn(frame: Frame, out: Output): void {
  passOnPart(str(frame.body.type) ?? frame.name, exactly(frame).payload, out);
}

function passOnMetadata(chunk: Json, { out }: Composer, frame: Frame): void {
  if (chunk.messageMetadata === undefined) return;
  const { messageMetadata } = exactly(frame).body;
  passOnPart("message-metadata", { type: "message-metadata", messageMetadata }, out);
}
