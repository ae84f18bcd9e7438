// A frame's name is its stream mode, followed by `|` and a namespace if it comes from a subgraph. `metadata` begins a
// run and `end` ends it. A run that answers an interrupt has a new id upstream, and continues the relay's waiting run.

import { id, isObject, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import { quote } from "../../../base/text.ts";
import { appKind } from "../../../events/wire-names.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { isError, passOnPart, reportDone, reportError } from "../../normalize/plain.ts";
import { withPrivateBlanked } from "../../normalize/private.ts";
import type { Ending, ResponseState } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { awaitAnswers } from "./interrupts.ts";
import {
  announce,
  closeMessages,
  isChunk,
  noteAsOld,
  readChunk,
  readPartial,
  readState,
  readWholeMessages,
} from "./messages.ts";
import { type GraphState, ownOf } from "./state.ts";
import { threadIdIn } from "./urls.ts";
import { messagesOf, speakerOf } from "./wire.ts";

/** A frame with its name taken apart. */
interface Emission {
  mode: string;
  namespace: string;
  payload: unknown;
}

type ModeReader = (emission: Emission, builder: RunBuilder) => void;

/** These modes hold whole states, or each model's prompt. Their content is only in the raw frames. */
const PRIVATE_MODES = new Set(["events", "debug", "tasks"]);

const ENDING_BY_STATUS: Record<string, Ending> = {
  // Despite its name, this is a cancel. A run that stops for a person has the status `success`.
  interrupted: { status: "cancelled" },
  rollback: { status: "cancelled" },
  error: { status: "failed", error: { code: "upstream_error", message: "The graph's run failed." } },
  timeout: { status: "failed", error: { code: "timeout", message: "The graph's run timed out." } },
};

const READERS: Record<string, ModeReader> = {
  messages({ payload, namespace }, builder) {
    const [message, metadata] = Array.isArray(payload) ? payload : [];
    if (isChunk(obj(message))) readChunk(obj(message), obj(metadata), namespace, builder);
    else readWholeMessages([obj(message)], namespace, builder);
  },

  "messages/metadata"({ payload, namespace }, builder) {
    for (const [key, entry] of Object.entries(obj(payload))) {
      announce(id(key) ?? "#", obj(obj(entry).metadata), namespace, builder);
    }
  },

  "messages/partial"({ payload }, builder) {
    for (const partial of list(payload)) readPartial(partial, builder);
  },

  "messages/complete"(emission, builder) {
    const messages = list(emission.payload);
    // Only the JavaScript server begins this mode with the thread so far.
    const hasUser = messages.some((message) => speakerOf(message) === "user");
    if (isBaseline(emission, builder) && hasUser) noteAsOld(messages, builder);
    else readWholeMessages(messages, emission.namespace, builder);
  },

  values(emission, builder) {
    const { payload, namespace } = emission;
    if (noteInterrupts(emission, builder) && obj(payload).messages === undefined) return;
    if (!namespace) ownOf(builder.response).lacksState = undefined;
    if (isBaseline(emission, builder)) noteAsOld(messagesOf(payload), builder);
    else readState(payload, namespace, builder);
    const fields = Object.entries(obj(payload)).filter(([key]) => key !== "messages" && !key.startsWith("__"));
    if (fields.length && !namespace) passOnToApp("values", Object.fromEntries(fields), builder);
  },

  updates(emission, builder) {
    ownOf(builder.response).hasUpdates = true;
    noteInterrupts(emission, builder);
    // A node that gives several commands has a list of updates.
    for (const update of Object.values(obj(emission.payload)).flat()) {
      readWholeMessages(messagesOf(update), emission.namespace, builder);
    }
  },

  custom: ({ payload }, builder) => passOnToApp("custom", payload, builder),

  // These come unasked with `stream_subgraphs`.
  checkpoints: () => {},
};

export const decoder: Decoder = {
  optIn: true,

  recognises(frame) {
    const { mode, payload } = emissionOf(frame);
    if (mode === "metadata") return id(obj(payload).run_id) !== undefined && obj(payload).attempt !== undefined;
    if (mode === "messages") return list(payload)[1]?.langgraph_node !== undefined;
    return mode === "messages/partial" || (mode === "values" && messagesOf(payload).some(speakerOf));
  },

  decode(frame, out) {
    let emission = emissionOf(frame);
    const current = streaming(out);
    if (emission.mode === "metadata") {
      start(obj(emission.payload), current, out);
      return;
    }
    if (current && isReplayed(frame, current)) return;
    // A chunk's arguments are text, so the frames that make up most of a stream need no scan for large numbers.
    const isPiece =
      emission.mode === "messages" && Array.isArray(emission.payload) && isChunk(obj(emission.payload[0]));
    if (!isPiece) emission = emissionOf(withExactIntegers(frame));
    const read = isOfThreadProtocol(emission) ? undefined : lookup(READERS, emission.mode);
    const builder = current ?? (read && join(out));
    if (builder && frame.id) builder.response.cursor = frame.id;
    if (!read) readOther(emission, frame, builder, out);
    else if (builder) read(emission, builder);
  },

  skipped(name, out) {
    const builder = streaming(out);
    if (builder && name === "values") ownOf(builder.response).lacksState = true;
  },

  conceal: (frame) => (PRIVATE_MODES.has(emissionOf(frame).mode) ? {} : frame.payload),
};

/** The SDK yields each frame as `{id, event, data}`, and a backend may ingest those. */
function emissionOf({ name, payload, body }: Frame): Emission {
  const isWrapped = name === "message" && str(body.event) !== undefined && "data" in body;
  const fullName = isWrapped ? String(body.event) : name;
  const bar = fullName.indexOf("|");
  return {
    mode: bar < 0 ? fullName : fullName.slice(0, bar),
    namespace: bar < 0 ? "" : fullName.slice(bar + 1),
    payload: isWrapped ? body.data : payload,
  };
}

/** The server's second protocol, on `/stream/events`, uses the names of some modes for other payloads. */
const isOfThreadProtocol = ({ payload }: Emission): boolean =>
  isObject(payload) && payload.type === "event" && isObject(payload.params);

/** A feed drops its own repeats, and may count anew for each run. */
const isReplayed = ({ id: frameId }: Frame, { response, out }: RunBuilder): boolean =>
  Boolean(frameId) && !out.interleaved && Number(frameId) <= Number(response.cursor);

/** The server repeats this frame for each try at a run. `follows` is only in one that recovery has made. */
function start(metadata: Json, current: RunBuilder | undefined, out: DecodeContext): void {
  const responseId = id(metadata.run_id);
  if (current && (!responseId || current.response.responseId === responseId)) return;
  if (responseId && out.hasFinished(responseId)) return;
  if (current) giveWay(current, finish);
  startResponse(out, {
    responseId,
    threadId: id(metadata.thread_id) ?? threadIdIn(out.request?.url),
    // A feed is that of one thread, where any run after an interrupt goes on from it.
    follows: (waiting: ResponseState) => out.interleaved || waiting.responseId === metadata.follows || undefined,
    echoesOutputs: true,
    own: ({ messages, lastIds, callsOfSubagents }: GraphState) => ({
      ...{ messages, lastIds, callsOfSubagents },
      awaitsBaseline: ["values", "messages/complete"],
    }),
  });
}

/** Content without a start is that of a run which somebody has joined late, unless it trails one that has stopped. */
function join(out: DecodeContext): RunBuilder | undefined {
  if (out.hasFinished()) return undefined;
  out.warn("The stream has no metadata event, so the start of its run may be missing. Join it with Last-Event-ID: -1.");
  return startResponse(out, { echoesOutputs: true, own: ({ messages, lastIds }) => ({ messages, lastIds }) });
}

/** Whether this is the thread as the run found it, which each of two modes sends first. */
function isBaseline({ mode, namespace }: Emission, { response }: RunBuilder): boolean {
  const own = ownOf(response);
  if (namespace || !own.awaitsBaseline?.includes(mode)) return false;
  own.awaitsBaseline = own.awaitsBaseline.filter((other) => other !== mode);
  return !own.messages?.some(({ origin }) => origin);
}

/** Tells whether the frame has any. Both modes report each interrupt, and a subgraph's is repeated by the root. */
function noteInterrupts({ payload, namespace }: Emission, { response }: RunBuilder): boolean {
  const own = ownOf(response);
  own.showsState = true;
  const given = obj(payload).__interrupt__;
  if (!Array.isArray(given)) return false;
  const identityOf = (interrupt: Json): unknown => interrupt.id ?? JSON.stringify(interrupt.value);
  const known = own.interrupts ?? [];
  const isNew = (interrupt: Json): boolean => !known.some((other) => identityOf(other) === identityOf(interrupt));
  if (!namespace) own.interrupts = [...known, ...list(given).filter(isNew)];
  return true;
}

function passOnToApp(name: string, data: unknown, { steps }: RunBuilder): void {
  steps.emit(appKind(name), withPrivateBlanked(data ?? null));
}

function readOther(emission: Emission, frame: Frame, builder: RunBuilder | undefined, out: DecodeContext): void {
  const { mode, payload } = emission;
  if (mode === "end") {
    if (builder) end(obj(payload).status, builder);
  } else if (mode === "error" || isError(frame)) fail(payload, builder, out);
  else if (isOfThreadProtocol(emission)) {
    out.warnOfLoss(
      "The stream is that of /stream/events, which the relay does not read. Use /threads/{id}/runs/stream.",
    );
    passOnPart(mode, {}, out);
  } else if (payload !== DONE) {
    if (builder) ownOf(builder.response).unreadMode ??= id(mode);
    passOnPart(mode, PRIVATE_MODES.has(mode) ? {} : payload, out);
  }
}

/** The server gives the name of the error's class as `error`, and the reason beside it. */
function fail(cause: unknown, builder: RunBuilder | undefined, out: DecodeContext): void {
  const { error: name, message } = obj(cause);
  const error = reportError(str(name) && str(message) ? { code: name, message } : cause, out);
  builder?.endAs({ status: "failed", error });
  if (builder) finish(builder);
}

export function end(status: unknown, builder: RunBuilder): void {
  const ending = lookup(ENDING_BY_STATUS, status);
  if (ending) builder.endAs(structuredClone(ending));
  else if (isEndUnseen(ownOf(builder.response))) builder.endAs({ status: "incomplete", reason: "event_too_large" });
  const { messages, showsState, unreadMode } = ownOf(builder.response);
  if (unreadMode && !messages && !showsState) {
    const fix = 'Add "messages-tuple" and "values" to stream_mode.';
    builder.out.warnOfLoss(
      `The relay does not read the stream mode ${quote(unreadMode)}, so the run has no messages. ${fix}`,
    );
  }
  finish(builder);
}

/** Each state repeats the whole thread, so a long one outgrows a frame. Calls that look open may then have been run. */
const isEndUnseen = ({ lacksState, hasUpdates, messages, interrupts }: GraphState): boolean =>
  lacksState === true && !hasUpdates && !interrupts && !messages?.some(({ streamsAs }) => streamsAs);

function finish(builder: RunBuilder): void {
  const isCutShort = builder.response.ending !== undefined;
  if (!isCutShort) closeMessages(builder, ({ origin, isWhole }) => origin !== undefined || !isWhole);
  const interrupts = isCutShort ? undefined : awaitAnswers(builder);
  builder.finish({ remembered: true, interrupts });
  reportDone(builder.out);
}
