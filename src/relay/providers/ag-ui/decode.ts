import { id, int, isObject, type Json, list, lookup, str } from "../../../base/json.ts";
import type { Interrupt, Usage } from "../../../events/types.ts";
import { appKind } from "../../../events/wire-names.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { builderOf, giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { isError, passOnPart, reportDone, reportError } from "../../normalize/plain.ts";
import type { CallSlot, ResponseState } from "../../normalize/response-state.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { without } from "../../normalize/scrub.ts";
import { asText, defined, sumUsage } from "../../normalize/shapes.ts";

const TELLING_TYPE =
  /^(RUN_(STARTED|FINISHED|ERROR)|(TEXT_MESSAGE|TOOL_CALL|REASONING)_[A-Z_]+|(STATE|MESSAGES)_(SNAPSHOT|DELTA))$/;

/** Events that only mark where reasoning begins or ends, or sign it. */
const MARKS = /^(REASONING|THINKING)_(\w*(START|END)|ENCRYPTED_VALUE)$/;

/** The events that become `app.<name>`, each with its field that holds the application's JSON. */
const APP_FIELD_BY_TYPE: Record<string, string> = { CUSTOM: "value", STATE_SNAPSHOT: "snapshot", STATE_DELTA: "delta" };

const MOST_ROLES = 256;

const isInstructing = (role: unknown): boolean => role === "system" || role === "developer";

/** Agents keep their whole history in their state and in snapshots. LangGraph gives a message's role as its `type`. */
const isInstruction = (value: unknown): boolean =>
  isObject(value) && "content" in value && (isInstructing(value.role) || isInstructing(value.type));

/** What is stored of a response. */
interface AgUiState {
  /** The roles of the messages that are not the assistant's. */
  roles?: [messageId: string, role: string][];
  /** The message that a chunk without an id belongs to. */
  chunkId?: string;
}

const ownOf = (response: ResponseState): AgUiState => response.own;

const stateOf = perResponse(() => ({
  reasoningId: undefined as unknown,
  reasoningParts: 0,
  hasSpoken: false,
  /** The assistant's text with which the latest snapshot of the messages ends. */
  snapshotText: undefined as string | undefined,
}));

type EventReader = (event: Json, builder: RunBuilder, frame: Frame) => void;

const reason: EventReader = (event, builder) => {
  const state = stateOf(builder);
  if (event.messageId && event.messageId !== state.reasoningId) state.reasoningParts++;
  state.reasoningId = event.messageId ?? state.reasoningId;
  builder.reason(0, state.reasoningParts, str(event.delta));
};

const READERS: Record<string, EventReader> = {
  RUN_STARTED: () => {},
  RUN_FINISHED: (_, builder, frame) => finish(withExactIntegers(frame).body, builder),

  TEXT_MESSAGE_START(event, builder, frame) {
    startMessage(id(event.messageId), event.role, true, builder);
    write(id(event.messageId), undefined, builder, frame);
  },
  TEXT_MESSAGE_CONTENT: (event, builder, frame) => write(id(event.messageId), event.delta, builder, frame),
  TEXT_MESSAGE_END: (event, { messages }) => messages.close(id(event.messageId) ?? ""),
  TEXT_MESSAGE_CHUNK(event, builder, frame) {
    const { response } = builder;
    ownOf(response).chunkId = id(event.messageId) ?? ownOf(response).chunkId;
    if (event.messageId) startMessage(ownOf(response).chunkId, event.role, false, builder);
    write(ownOf(response).chunkId, event.delta, builder, frame);
  },

  REASONING_MESSAGE_CONTENT: reason,
  REASONING_MESSAGE_CHUNK: reason,
  THINKING_TEXT_MESSAGE_CONTENT: reason,

  TOOL_CALL_START: (event, builder) => startCall(event, builder),
  TOOL_CALL_ARGS(event, { calls, out }, frame) {
    const slot = calls.withId(id(event.toolCallId));
    if (slot) calls.append(slot, str(event.delta));
    else passOn(frame, out);
  },
  TOOL_CALL_END(event, { calls }) {
    const slot = calls.withId(id(event.toolCallId));
    if (slot) calls.endArguments(slot);
  },
  TOOL_CALL_CHUNK(event, builder) {
    const slot = event.toolCallId ? startCall(event, builder) : builder.response.calls.at(-1);
    if (slot) builder.calls.append(slot, str(event.delta));
  },
  TOOL_CALL_RESULT(event, { calls, out }, frame) {
    const slot = calls.withId(id(event.toolCallId));
    if (slot) calls.resolve(slot, { output: asText(withExactIntegers(frame).body.content) ?? "" });
    else passOn(frame, out);
  },
};

export const decoder: Decoder = {
  optIn: true,
  recognises: ({ body }) => TELLING_TYPE.test(str(body.type) ?? ""),

  decode(frame, out) {
    const { body } = frame;
    const type = str(body.type) ?? "";
    const read = lookup(READERS, type);
    const appField = read ? undefined : lookup(APP_FIELD_BY_TYPE, type);
    if (read) read(body, builderFor(body, out), frame);
    else if (appField) {
      const data = without(withExactIntegers(frame).body[appField] ?? null, (_key, value) => isInstruction(value));
      out.emit({ kind: appKind(id(body.name) ?? type), data: isInstruction(data) ? null : data });
    } else if (type === "RUN_ERROR") fail({ code: body.code, message: body.message }, ownerOf(body, out), out);
    else if (!type.startsWith("SUBAGENT") && isError(frame)) fail(frame.payload, streaming(out), out);
    else if (frame.payload !== DONE && !MARKS.test(type)) passOn(frame, out);
    if (type === "MESSAGES_SNAPSHOT") noteSnapshot(list(body.messages).at(-1), streaming(out));
  },
};

function builderFor(event: Json, out: DecodeContext): RunBuilder {
  const current = ownerOf(event, out);
  const responseId = id(event.runId);
  if (current && (event.type !== "RUN_STARTED" || current.response.responseId === responseId)) return current;
  if (current && !out.interleaved) giveWay(current, (builder) => builder.finish());
  const threadId = id(event.threadId);
  // In a feed nobody says that a continuation is due, so the thread has to.
  const follows = (response: ResponseState): true | undefined =>
    response.responseId === event.parentRunId ||
    (out.interleaved && threadId && response.threadId === threadId) ||
    undefined;
  return startResponse(out, { responseId, threadId, follows, echoesOutputs: true });
}

/** Most events name no run. Among several, a message or call that is known tells which. */
function ownerOf({ runId, messageId, toolCallId }: Json, out: DecodeContext): RunBuilder | undefined {
  if (out.responses.length <= 1) return streaming(out);
  const holds = (response: ResponseState): boolean =>
    response.responseId === runId ||
    response.calls.some((slot) => slot.id !== undefined && slot.id === toolCallId) ||
    Boolean(ownOf(response).roles?.some(([known]) => known === messageId)) ||
    builderOf(out, response).messages.has(id(messageId) ?? "/");
  return streaming(out, holds) ?? streaming(out);
}

function startMessage(
  messageId: string | undefined,
  role: unknown,
  held: boolean,
  { response, messages }: RunBuilder,
): void {
  if (!messageId) return;
  const isKnown = ownOf(response).roles?.some(([known]) => known === messageId);
  if (!id(role) || role === "assistant") {
    // Only the first chunk of a message has to name its role.
    if (isKnown && (held || role))
      ownOf(response).roles = ownOf(response).roles?.filter(([known]) => known !== messageId);
    else if (isKnown) return;
    messages.announce(messageId, { messageId, held });
  } else if (!isKnown)
    ownOf(response).roles = [...(ownOf(response).roles ?? []).slice(-MOST_ROLES), [messageId, id(role) ?? ""]];
}

/** Only the assistant's text is the run's. Instructions are dropped, and what others say is passed on. */
function write(messageId: string | undefined, text: unknown, builder: RunBuilder, frame: Frame): void {
  const role = ownOf(builder.response).roles?.find(([known]) => known === messageId)?.[1];
  if (role === undefined) {
    builder.messages.write(0, { index: 0, text: str(text) }, messageId);
    if (text) stateOf(builder).hasSpoken = true;
  } else if (!isInstructing(role)) passOn(frame, builder.out);
}

/** A continuation may announce an interrupted call again. Any other call with a used id is a new one. */
function startCall(event: Json, { calls }: RunBuilder): CallSlot {
  const known = calls.withId(id(event.toolCallId));
  if (known && !known.hasOutput && (!calls.isEarlier(known) || known.needsApproval)) return known;
  const call = { id: id(event.toolCallId), type: "function", name: id(event.toolCallName), arguments: "" };
  return calls.start(0, "", call, true);
}

function noteSnapshot(last: Json | undefined, builder: RunBuilder | undefined): void {
  if (!builder) return;
  const isNew = last?.role === "assistant" && !builder.steps.run?.messages.has(id(last.id) ?? "");
  stateOf(builder).snapshotText = isNew ? str(last.content) : undefined;
}

function finish({ outcome: given, usage, result }: Json, builder: RunBuilder): void {
  const { calls, response, out } = builder;
  const outcome = isObject(given) ? given : { type: given };
  const { hasSpoken, snapshotText } = stateOf(builder);
  // An agent that does not stream tells its answer only in a snapshot.
  if (!hasSpoken) builder.messages.write(0, { index: 0, text: snapshotText });
  if (result !== undefined && result !== null)
    passOnPart("RUN_FINISHED", redacted({ type: "RUN_FINISHED", result }), out);

  const pending = outcome.pendingToolCallIds;
  for (const slot of response.calls) if (Array.isArray(pending) && !pending.includes(slot.id)) calls.resolve(slot);
  const interrupts = outcome.type === "interrupt" ? list(outcome.interrupts).map(readInterrupt) : undefined;
  for (const { toolCallId } of interrupts ?? []) {
    const slot = response.calls.findLast((slot) => toolCallId && slot.id === toolCallId);
    if (!slot) continue;
    calls.extend(slot, { needsApproval: true });
    slot.waits = true;
  }
  if (outcome.type === "cancelled") builder.endAs({ status: "cancelled" });
  builder.usage = list([usage].flat()).map(readUsage).reduce<Usage | undefined>(sumUsage, undefined);
  builder.finish({ interrupts });
  reportDone(out);
}

const readInterrupt = (interrupt: Json): Interrupt =>
  defined({
    id: id(interrupt.id),
    reason: id(interrupt.reason),
    message: str(interrupt.message),
    toolCallId: id(interrupt.toolCallId),
    responseSchema: interrupt.responseSchema ?? undefined,
    expiresAt: id(interrupt.expiresAt),
  });

function readUsage(counts: Json): Usage {
  const [inputTokens, outputTokens] = [int(counts.inputTokens) ?? 0, int(counts.outputTokens) ?? 0];
  return { inputTokens, outputTokens, totalTokens: int(counts.totalTokens) ?? inputTokens + outputTokens };
}

function fail(cause: unknown, builder: RunBuilder | undefined, out: DecodeContext): void {
  const error = reportError(cause, out);
  builder?.endAs({ status: "failed", error });
  builder?.finish();
  if (builder) reportDone(out);
}

const redacted = <T>(value: T): T =>
  without(value, (key, child) => key === "rawEvent" || key === "input" || isInstruction(child));

/** A `RAW` event is the framework's own and may quote its prompts, so only subscribers with `raw` get that. */
function passOn(frame: Frame, out: DecodeContext): void {
  const { type, source } = frame.body;
  passOnPart(
    str(type) ?? frame.name,
    type === "RAW" ? defined({ type, source: id(source) }) : redacted(withExactIntegers(frame).payload),
    out,
  );
}
