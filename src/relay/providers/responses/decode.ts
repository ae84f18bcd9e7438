import { id, int, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import { TERMINAL_STATUSES, type TerminalStatus } from "../../../events/kinds.ts";
import { type Dialect, DONE, exactly, type Frame, type Output } from "../../normalize/dialect.ts";
import { openResponse, SPLICED, streaming } from "../../normalize/open-responses.ts";
import { isError, passOn, reportDone, reportError, reportNoObject, warnOfUnplaced } from "../../normalize/plain.ts";
import type { Ending, Turn } from "../../normalize/response-state.ts";
import type { Composer } from "../../normalize/run-builder.ts";
import { asText, defined, readCitation, readFailure, readUsage } from "../../normalize/shapes.ts";
import { type Moment, resolveUndeclared } from "./calls.ts";
import { askConsent, CONSENT_EVENT, itemOf, readItem, readListedItems, write } from "./items.ts";
import { isReplay } from "./replays.ts";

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

type Reader = (event: Json, composer: Composer, frame: Frame) => void;

const writeText: Reader = (event, composer) => {
  const citations = event.annotation ? [readCitation(obj(event.annotation))] : undefined;
  const delta = { index: int(event.content_index) ?? 0, text: str(event.delta), citations };
  write(itemOf("message", event, composer), delta, composer);
};

/** The whole text of a part counts only where no delta has brought any. */
const completeText: Reader = (event, composer) => {
  const place = itemOf("message", event, composer);
  const sent = composer.steps.message(composer.steps.find("message_creation", 0, place.key))?.sent;
  if (place.closed || sent?.length) return;
  write(place, { index: int(event.content_index) ?? 0, text: str(event.text ?? event.refusal) }, composer);
};

const reason: Reader = (event, composer) => {
  const place = itemOf("reasoning", event, composer);
  const isDelta = event.delta !== undefined;
  const text = str(event.delta ?? event.text);
  if (!text || (!isDelta && (place.said === "in deltas" || place.done))) return;
  place.said = isDelta ? "in deltas" : "in parts";
  composer.reason(0, int(event.summary_index ?? event.content_index) ?? 0, text);
};

const extendCall: Reader = (event, composer) => {
  const slot = composer.calls.withKey(itemOf("call", event, composer).key);
  if (slot) composer.calls.append(slot, str(event.delta));
};

const completeCall: Reader = (event, composer) => {
  const slot = composer.calls.withKey(itemOf("call", event, composer).key);
  const whole = { name: id(event.name), arguments: asText(event.arguments ?? event.input ?? event.code) };
  if (slot) composer.calls.complete(slot, whole);
};

const itemReader =
  (moment: Moment): Reader =>
  (event, composer, frame) =>
    readItem(obj(exactly(frame).body.item), int(event.output_index), moment, composer);

const READERS: Record<string, Reader> = {
  "response.created": () => {},
  "response.queued": (_, composer) => composer.announce("run.queued", "queued"),
  "response.in_progress": (_, composer) => composer.announce("run.in_progress", "in_progress"),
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

export const responses: Dialect = {
  recognises: ({ body }) => str(body.type)?.startsWith("response.") ?? false,

  decode(frame, out) {
    if (frame.payload === DONE) return;
    const type = str(frame.body.type) ?? frame.name;
    const read = lookup(READERS, type);
    const status = read ? undefined : lookup(STATUS_BY_LAST_EVENT, type);
    if (status && hasEnded(id(obj(frame.body.response).id), out)) return;
    const composer = composerFor(type, frame.body, out);
    if (composer && isReplay(type, frame.body, composer)) return;
    if (composer && status && frame.body.response) finish(status, exactly(frame).body, composer);
    else if (isError(frame) || type === "error" || type === "response.error") reportError(frame.payload, out);
    else if ((status || read) && frame.payload !== frame.body) reportNoObject(frame, out);
    else if (composer && status) finish(status, frame.body, composer);
    else if (composer && read) read(frame.body, composer, frame);
    else if (!REDUNDANT.test(type)) {
      passOn(type, frame, out);
      if (composer && /^response\..*\.delta$/.test(type) && !PASSING_DELTA.test(type))
        warnOfUnplaced("event", type, out);
    }
  },

  canRecover: (run, out) => out.turns.some((turn) => turn.runId === run.id && turn.background && !turn.waiting),

  // The last event repeats all output, so it is the first to outgrow the limit.
  skipped(name, out) {
    const status = lookup(STATUS_BY_LAST_EVENT, name);
    const composer = streaming(out);
    if (!status || !composer) return;
    composer.steps.synthetic = true;
    finish(status, {}, composer);
    composer.steps.synthetic = undefined;
  },
};

/** Whether a last event can only be a repeat. */
function hasEnded(responseId: string | undefined, out: Output): boolean {
  if (!responseId || streaming(out, (turn) => turn.responseId === responseId)) return false;
  const hasAsked = (turn: Turn): boolean =>
    turn.responseId === responseId && !turn.answered && !out.expected.has(turn.runId);
  return out.runs.hasEnded(responseId) || out.turns.some(hasAsked);
}

function composerFor(type: string, event: Json, out: Output): Composer | undefined {
  const responseId = event.response ? id(obj(event.response).id) : undefined;
  if (!responseId) return out.turns.length > 1 ? ownerOf(event, out) : streaming(out);
  const known = streaming(out, (turn) => turn.responseId === responseId);
  if (known) return known;
  // Some gateways give each event another id. Only `response.created` tells that a second response begins.
  const current = out.interleaved ? undefined : streaming(out);
  if (current && type !== "response.created") return current;
  current?.flush();
  if (current) out.failRun(current.turn.runId, SPLICED);
  return open(responseId, obj(event.response), out);
}

/** Most events name no response. Among several, an item that is known or the next number tells which. */
function ownerOf(event: Json, out: Output): Composer | undefined {
  const itemId = id(event.item_id ?? obj(event.item).id);
  const holds = ({ items, steps, calls }: Turn): boolean =>
    items?.some((item) => item.id === itemId) ??
    (steps.some((step) => step.messageId === itemId) || calls.some(({ key }) => key === itemId));
  const expects = (turn: Turn): boolean => (turn.sequence ?? -1) + 1 === event.sequence_number;
  return (itemId ? streaming(out, holds) : undefined) ?? streaming(out, expects) ?? streaming(out);
}

function open(responseId: string, response: Json, out: Output): Composer {
  const threadId = id(obj(response.conversation).id ?? response.conversation);
  const previous = id(response.previous_response_id);
  const follows = (turn: Turn): boolean | undefined => {
    if (turn.responseId === previous || (threadId && turn.threadId === threadId)) return true;
    return previous || (threadId && turn.threadId) ? false : undefined;
  };
  const composer = openResponse(out, { responseId, threadId, model: id(response.model), follows });
  composer.turn.background = response.background === true;
  return composer;
}

function finish(named: TerminalStatus, event: Json, composer: Composer): void {
  const { out, turn } = composer;
  const response = obj(event.response);
  const error = response.error ?? event.error;
  // Some gateways end every response with `response.completed`, and tell the rest inside.
  const stated = error ? "failed" : TERMINAL_STATUSES.find((status) => status === response.status);
  const status = named === "completed" ? (stated ?? named) : named;
  const given = id(obj(response.incomplete_details).reason);
  const ending: Ending = defined({
    status,
    reason: given === "max_output_tokens" ? "max_tokens" : given,
    error: status === "failed" ? ((error ? undefined : out.failure) ?? readFailure(error)) : undefined,
  });
  readListedItems(list(response.output), ending, composer);
  resolveUndeclared(list(response.tools), composer);
  // The next request has to name the response as its last event does.
  Object.assign(turn, { ending, usage: readUsage(response.usage), responseId: id(response.id) ?? turn.responseId });
  composer.finish({ remembered: true });
  reportDone(out);
}
