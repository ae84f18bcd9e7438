import { id, int, isObject, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import type { Interrupt, Subagent, Usage } from "../../../events/types.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { builderOf, giveWay, startResponse, streaming } from "../../normalize/open-responses.ts";
import { isError, passOnPart, reportDone, reportError } from "../../normalize/plain.ts";
import { isInstructing } from "../../normalize/private.ts";
import type { CallSlot, ResponseState } from "../../normalize/response-state.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined, failedIf, sumUsage } from "../../normalize/shapes.ts";
import { conceal, passOn, withoutPrompts } from "./passing-on.ts";

const TELLING_TYPE =
  /^(RUN_(STARTED|FINISHED|ERROR)|(TEXT_MESSAGE|TOOL_CALL|REASONING)_[A-Z_]+|(STATE|MESSAGES)_(SNAPSHOT|DELTA))$/;

/** Events that only mark where reasoning begins or ends, or sign it. */
const MARKS = /^(REASONING|THINKING)_(\w*(START|END)|ENCRYPTED_VALUE)$/;

const MOST_ROLES = 256;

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
  builder.reason(choiceOf(event, builder), state.reasoningParts, str(event.delta));
};

const READERS: Record<string, EventReader> = {
  RUN_STARTED: () => {},
  RUN_FINISHED: (_, builder, frame) => finish(withExactIntegers(frame).body, builder),

  TEXT_MESSAGE_START(event, builder, frame) {
    startMessage(id(event.messageId), event, true, builder);
    write(id(event.messageId), undefined, builder, frame);
  },
  TEXT_MESSAGE_CONTENT: (event, builder, frame) => write(id(event.messageId), event.delta, builder, frame),
  TEXT_MESSAGE_END: (event, { messages }) => messages.close(id(event.messageId) ?? ""),
  TEXT_MESSAGE_CHUNK(event, builder, frame) {
    const own = ownOf(builder.response);
    const given = id(event.messageId);
    if (given) startMessage(given, event, false, builder);
    if (given && !event.subagentRunId) own.chunkId = given;
    // Without an id, a sub-agent's chunk goes to the message that it has open.
    write(event.subagentRunId ? given : own.chunkId, event.delta, builder, frame);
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
    const output = asText(withExactIntegers(frame).body.content) || asText(event.error) || "";
    if (slot) calls.resolve(slot, { output, details: failedIf(event.error || obj(event.metadata).isError) });
    else passOn(frame, out);
  },
};

export const decoder: Decoder = {
  optIn: true,
  conceal,
  recognises: ({ body }) => TELLING_TYPE.test(str(body.type) ?? ""),

  decode(frame, out) {
    const { body } = frame;
    const type = str(body.type) ?? "";
    const read = lookup(READERS, type);
    if (read && !isLate(body, out)) read(body, builderFor(body, out), frame);
    else if (type === "RUN_ERROR") fail({ code: body.code, message: body.message }, ownerOf(body, out), out);
    else if (!type.startsWith("SUBAGENT") && isError(frame)) fail(frame.payload, streaming(out), out);
    else if (frame.payload !== DONE && !MARKS.test(type)) {
      const builder = ownerOf(body, out);
      if (builder && type.startsWith("SUBAGENT")) followSubagent(body, builder);
      passOn(frame, out, subagentOf(body, builder));
    }
    if (type === "MESSAGES_SNAPSHOT") noteSnapshot(list(body.messages).at(-1), streaming(out));
  },
};

/** Whether an event comes after the end of its run. Only `RUN_STARTED` begins another then. */
function isLate({ type, runId }: Json, out: DecodeContext): boolean {
  if (type === "RUN_STARTED" || !out.hasFinished()) return false;
  const responseId = id(runId);
  if (responseId && out.hasFinished(responseId))
    return !streaming(out, (response) => response.responseId === responseId);
  return !streaming(out);
}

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

function startMessage(messageId: string | undefined, event: Json, held: boolean, builder: RunBuilder): void {
  if (!messageId) return;
  const { response, messages } = builder;
  const { role } = event;
  const isKnown = ownOf(response).roles?.some(([known]) => known === messageId);
  if (!id(role) || role === "assistant") {
    // Only the first chunk of a message has to name its role.
    if (isKnown && (held || role))
      ownOf(response).roles = ownOf(response).roles?.filter(([known]) => known !== messageId);
    else if (isKnown) return;
    messages.announce(messageId, { messageId, held, choiceIndex: choiceOf(event, builder) });
  } else if (!isKnown)
    ownOf(response).roles = [...(ownOf(response).roles ?? []).slice(-MOST_ROLES), [messageId, id(role) ?? ""]];
}

/** Only the assistant's text is the run's. Instructions are dropped, and what others say is passed on. */
function write(messageId: string | undefined, text: unknown, builder: RunBuilder, frame: Frame): void {
  const role = ownOf(builder.response).roles?.find(([known]) => known === messageId)?.[1];
  if (role === undefined) {
    const choiceIndex = choiceOf(frame.body, builder);
    builder.messages.write(choiceIndex, { index: 0, text: str(text) }, messageId);
    if (text && choiceIndex === 0) stateOf(builder).hasSpoken = true;
  } else if (!isInstructing(role)) passOn(frame, builder.out);
}

/** A continuation may announce an interrupted call again. Any other call with a used id is a new one. */
function startCall(event: Json, builder: RunBuilder): CallSlot {
  const { calls } = builder;
  const known = calls.withId(id(event.toolCallId));
  if (known && !known.hasOutput && (!calls.isEarlier(known) || known.needsApproval)) return known;
  const call = { id: id(event.toolCallId), type: "function", name: id(event.toolCallName), arguments: "" };
  return calls.start(choiceOf(event, builder), "", call, true);
}

function noteSnapshot(last: Json | undefined, builder: RunBuilder | undefined): void {
  if (!builder) return;
  const isNew =
    last?.role === "assistant" && !last.subagentRunId && !builder.steps.run?.messages.has(id(last.id) ?? "");
  stateOf(builder).snapshotText = isNew ? str(last.content) : undefined;
}

function finish({ outcome: given, usage, result }: Json, builder: RunBuilder): void {
  const { calls, response, out } = builder;
  const outcome = isObject(given) ? given : { type: given };
  const { hasSpoken, snapshotText } = stateOf(builder);
  // An agent that does not stream tells its answer only in a snapshot.
  if (!hasSpoken) builder.messages.write(0, { index: 0, text: snapshotText });
  if (result !== undefined && result !== null)
    passOnPart("RUN_FINISHED", withoutPrompts({ type: "RUN_FINISHED", result }), out);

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

/** The sub-agent that an event names. One that has not been announced is known by its id alone. */
function subagentOf({ subagentRunId }: Json, builder: RunBuilder | undefined): Subagent | undefined {
  const subagentId = id(subagentRunId);
  if (!subagentId) return undefined;
  return builder?.response.subagents?.find((known) => known.id === subagentId) ?? { id: subagentId };
}

const choiceOf = (event: Json, builder: RunBuilder): number => builder.choiceOf(subagentOf(event, builder));

function followSubagent(event: Json, builder: RunBuilder): void {
  const subagent = subagentOf(event, builder);
  if (!subagent) return;
  if (event.type === "SUBAGENT_STARTED") {
    builder.choiceOf(defined({ ...subagent, name: id(event.name), toolCallId: id(event.parentToolCallId) }));
  } else builder.steps.closeChoice(builder.choiceOf(subagent));
}
