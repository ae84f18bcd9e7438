import { id, int, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import { TERMINAL_STATUSES, type TerminalStatus } from "../../../events/kinds.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { openResponse, SPLICED, streaming } from "../../normalize/open-responses.ts";
import { isError, passOn, reportDone, reportError, reportNoObject, warnOfUnplaced } from "../../normalize/plain.ts";
import type { Ending, ResponseState } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined, readCitation, readFailure, readUsage } from "../../normalize/shapes.ts";
import { type Moment, resolveUndeclared } from "./calls.ts";
import { askConsent, CONSENT_EVENT, itemOf, readItem, readListedItems, write } from "./items.ts";
import { isReplay } from "./replays.ts";
import { keepItem, replyOf } from "./reply.ts";
import { isInBackground, ownOf, sequenceOf } from "./state.ts";

const STATUS_BY_LAST_EVENT: Record<string, TerminalStatus> = {
  "response.completed": "completed",
  "response.done": "completed",
  "response.incomplete": "incomplete",
  "response.failed": "failed",
  "response.cancelled": "cancelled",
};

/** Events that only repeat what a delta or an item has said, or that a tool is at work. */
const REDUNDANT =
  /^response\.((content_part|reasoning_summary_part)\.(added|done)|(output_text|refusal|reasoning_text|reasoning_summary_text|audio\.transcript|\w+_call_(arguments|code|input))\.done|(\w+_call|mcp_list_tools)\.(in_progress|searching|interpreting|generating|completed|failed))$/;

/** Deltas whose content is not lost: a call's come again with its item, and audio comes with a transcript. */
const PASSING_DELTA = /^response\.(\w+_call_\w+|audio)\.delta$/;

type ResponseEventReader = (event: Json, builder: RunBuilder, frame: Frame) => void;

const writeText: ResponseEventReader = (event, builder) => {
  const citations = event.annotation ? [readCitation(obj(event.annotation))] : undefined;
  const delta = { index: int(event.content_index) ?? 0, text: str(event.delta), citations };
  write(itemOf("message", event, builder), delta, builder);
};

/** The whole text of a part counts only where no delta has brought any. */
const completeText: ResponseEventReader = (event, builder) => {
  const place = itemOf("message", event, builder);
  const sent = builder.steps.message(builder.steps.find("message_creation", 0, place.key))?.sent;
  if (place.closed || sent?.length) return;
  write(place, { index: int(event.content_index) ?? 0, text: str(event.text ?? event.refusal) }, builder);
};

const reason: ResponseEventReader = (event, builder) => {
  const place = itemOf("reasoning", event, builder);
  const isDelta = event.delta !== undefined;
  const text = str(event.delta ?? event.text);
  if (!text || (!isDelta && (place.said === "in deltas" || place.done))) return;
  place.said = isDelta ? "in deltas" : "in parts";
  builder.reason(0, int(event.summary_index ?? event.content_index) ?? 0, text);
};

const extendCall: ResponseEventReader = (event, builder) => {
  const slot = builder.calls.withKey(itemOf("call", event, builder).key);
  if (slot) builder.calls.append(slot, str(event.delta));
};

const completeCall: ResponseEventReader = (event, builder) => {
  const slot = builder.calls.withKey(itemOf("call", event, builder).key);
  const whole = { name: id(event.name), arguments: asText(event.arguments ?? event.input ?? event.code) };
  if (slot) builder.calls.complete(slot, whole);
};

const itemReader =
  (moment: Moment): ResponseEventReader =>
  (event, builder, frame) => {
    const item = obj(withExactIntegers(frame).body.item);
    readItem(item, int(event.output_index), moment, builder);
    if (moment === "done") keepItem(item, frame.data.length, builder);
  };

const READERS: Record<string, ResponseEventReader> = {
  "response.created": () => {},
  "response.queued": (_, builder) => builder.announce("run.queued", "queued"),
  "response.in_progress": (_, builder) => builder.announce("run.in_progress", "in_progress"),
  "response.output_item.added": itemReader("added"),
  "response.output_item.done": itemReader("done"),
  "response.output_text.delta": writeText,
  "response.refusal.delta": writeText,
  "response.audio.transcript.delta": writeText,
  "response.output_text.annotation.added": writeText,
  "response.output_text.done": completeText,
  "response.refusal.done": completeText,
  "response.reasoning.delta": reason,
  "response.reasoning_text.delta": reason,
  "response.reasoning_summary_text.delta": reason,
  "response.reasoning_text.done": reason,
  "response.reasoning_summary_text.done": reason,
  "response.function_call_arguments.delta": extendCall,
  "response.mcp_call_arguments.delta": extendCall,
  "response.code_interpreter_call_code.delta": extendCall,
  "response.custom_tool_call_input.delta": extendCall,
  "response.function_call_arguments.done": completeCall,
  "response.mcp_call_arguments.done": completeCall,
  "response.code_interpreter_call_code.done": completeCall,
  "response.custom_tool_call_input.done": completeCall,
  [CONSENT_EVENT]: askConsent,
};

export const decoder: Decoder = {
  recognises: ({ body }) => str(body.type)?.startsWith("response.") ?? false,

  decode(frame, out) {
    if (frame.payload === DONE) return;
    const type = str(frame.body.type) ?? frame.name;
    const read = lookup(READERS, type);
    const status = read ? undefined : lookup(STATUS_BY_LAST_EVENT, type);
    if (status && hasEnded(id(obj(frame.body.response).id), out)) return;
    const builder = builderFor(type, frame.body, out);
    if (builder && isReplay(type, frame.body, builder)) return;
    if (builder && status && frame.body.response) finish(status, withExactIntegers(frame).body, builder);
    else if (isError(frame) || type === "error" || type === "response.error") reportError(frame.payload, out);
    else if ((status || read) && frame.payload !== frame.body) reportNoObject(frame, out);
    else if (builder && status) finish(status, frame.body, builder);
    else if (builder && read) read(frame.body, builder, frame);
    else passOnUnread(type, frame, out);
  },

  failsWithoutReason: ({ body }) => body.type === "response.failed" && !obj(body.response).error && !body.error,

  canRecover: (run, out) => out.responses.some((response) => response.runId === run.id && isInBackground(response)),

  // The last event repeats all output, so it is the first to outgrow the limit.
  skipped(name, out) {
    const status = lookup(STATUS_BY_LAST_EVENT, name);
    const builder = streaming(out);
    if (!status || !builder) return;
    builder.steps.synthetic = true;
    finish(status, {}, builder);
    builder.steps.synthetic = undefined;
  },
};

function passOnUnread(type: string, frame: Frame, out: DecodeContext): void {
  if (REDUNDANT.test(type)) return;
  passOn(type, frame, out);
  const hasContent = /^response\..*\.delta$/.test(type) && !PASSING_DELTA.test(type);
  if (hasContent && streaming(out)) warnOfUnplaced("event", type, out);
}

/** Whether a last event can only be a repeat. */
function hasEnded(responseId: string | undefined, out: DecodeContext): boolean {
  if (!responseId || streaming(out, (response) => response.responseId === responseId)) return false;
  const hasAsked = (response: ResponseState): boolean =>
    response.responseId === responseId && !response.answered && !out.expected.has(response.runId);
  return out.runs.hasEnded(responseId) || out.responses.some(hasAsked);
}

function builderFor(type: string, event: Json, out: DecodeContext): RunBuilder | undefined {
  const responseId = event.response ? id(obj(event.response).id) : undefined;
  if (!responseId) return out.responses.length > 1 ? ownerOf(event, out) : streaming(out);
  const known = streaming(out, (response) => response.responseId === responseId);
  if (known) return known;
  if (type !== "response.created" && out.hasFinished(responseId)) return undefined;
  // Some gateways give each event another id. Only `response.created` tells that a second response begins.
  const current = out.interleaved ? undefined : streaming(out);
  if (current && type !== "response.created") return current;
  current?.flush();
  if (current) out.failRun(current.response.runId, SPLICED);
  return open(responseId, obj(event.response), out);
}

/** Most events name no response. Among several, an item that is known or the next number tells which. */
function ownerOf(event: Json, out: DecodeContext): RunBuilder | undefined {
  const itemId = id(event.item_id ?? obj(event.item).id);
  const holds = (response: ResponseState): boolean =>
    ownOf(response).items?.some((item) => item.id === itemId) ??
    (response.steps.some((step) => step.messageId === itemId) || response.calls.some(({ key }) => key === itemId));
  const expects = (response: ResponseState): boolean => sequenceOf(response) + 1 === event.sequence_number;
  return (itemId ? streaming(out, holds) : undefined) ?? streaming(out, expects) ?? streaming(out);
}

function open(responseId: string, snapshot: Json, out: DecodeContext): RunBuilder {
  const threadId = id(obj(snapshot.conversation).id ?? snapshot.conversation);
  const previous = id(snapshot.previous_response_id);
  const follows = (response: ResponseState): boolean | undefined => {
    if (response.responseId === previous || (threadId && response.threadId === threadId)) return true;
    return previous || (threadId && response.threadId) ? false : undefined;
  };
  const own = (): Json => ({ background: snapshot.background === true });
  return openResponse(out, { responseId, threadId, model: id(snapshot.model), follows, own });
}

function finish(named: TerminalStatus, event: Json, builder: RunBuilder): void {
  const { out, response } = builder;
  const snapshot = obj(event.response);
  const error = snapshot.error ?? event.error;
  // Some gateways end every response with `response.completed`, and tell the rest inside.
  const stated = error ? "failed" : TERMINAL_STATUSES.find((status) => status === snapshot.status);
  const status = named === "completed" ? (stated ?? named) : named;
  const given = id(obj(snapshot.incomplete_details).reason);
  const ending: Ending = defined({
    status,
    reason: given === "max_output_tokens" ? "max_tokens" : given,
    error: status === "failed" ? ((error ? undefined : out.failure) ?? readFailure(error)) : undefined,
  });
  readListedItems(list(snapshot.output), ending, builder);
  resolveUndeclared(list(snapshot.tools), builder);
  // The next request has to name the response as its last event does.
  Object.assign(response, {
    ending,
    usage: readUsage(snapshot.usage),
    responseId: id(snapshot.id) ?? response.responseId,
  });
  const isStored = snapshot.store === true;
  const reply = (): Json | undefined => (isStored ? undefined : replyOf(snapshot, builder));
  builder.finish({ remembered: true, reply });
  reportDone(out);
}
