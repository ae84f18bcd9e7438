import { id, int, isObject, type Json, list, lookup, obj, str } from "../base/json.ts";
import type { TerminalStatus } from "../events/kinds.ts";
import type { ToolCall } from "../events/types.ts";
import { Composer, type Ending, streamingTurn, type Turn } from "../normalize/composer.ts";
import { type Dialect, DONE, type Frame, type Output } from "../normalize/dialect.ts";
import { isError, passOn, reportError, reportNoObject } from "../normalize/plain.ts";
import {
  asText,
  defined,
  readCitation,
  readContent,
  readDetails,
  readFailure,
  readToolCall,
  readUsage,
} from "../normalize/shapes.ts";

const STATUS_BY_LAST_EVENT: Record<string, TerminalStatus> = {
  "response.completed": "completed",
  "response.incomplete": "incomplete",
  "response.failed": "failed",
  "response.cancelled": "cancelled",
};

/** The items that the caller has to answer, with the type of their tool call. */
const WAITING_ITEMS: Record<string, string> = {
  function_call: "function",
  custom_tool_call: "custom",
  mcp_approval_request: "mcp",
};

/** Events that only repeat what a delta or an item has said, or that a tool is at work. */
const REDUNDANT =
  /^response\.((content_part|reasoning_summary_part)\.(added|done)|(output_text|refusal|reasoning_text|reasoning_summary_text|\w+_call_(arguments|code|input))\.done|(\w+_call|mcp_list_tools)\.(in_progress|searching|interpreting|generating|completed|failed))$/;

type Reader = (event: Json, composer: Composer) => void;

const write: Reader = (event, composer) => {
  const citations = event.annotation ? [readCitation(obj(event.annotation))] : undefined;
  composer.write(0, { index: int(event.content_index) ?? 0, text: str(event.delta), citations }, id(event.item_id));
};

const reason: Reader = (event, composer) =>
  composer.reason(0, int(event.summary_index ?? event.content_index) ?? 0, str(event.delta));

const extendCall: Reader = (event, composer) => {
  const slot = composer.slot(({ key }) => key === keyOf(event.item_id, event.output_index));
  if (slot) composer.extendCall(slot, { arguments: str(event.delta) });
};

const READERS: Record<string, Reader> = {
  "response.created": () => {},
  "response.queued": (_, composer) => composer.announce("run.queued", "queued"),
  "response.in_progress": (_, composer) => composer.announce("run.in_progress", "in_progress"),
  "response.output_item.added": (event, composer) => readItem(obj(event.item), event.output_index, composer),
  "response.output_item.done": (event, composer) => completeItem(obj(event.item), event.output_index, composer),
  "response.output_text.delta": write,
  "response.refusal.delta": write,
  "response.output_text.annotation.added": write,
  "response.reasoning_text.delta": reason,
  "response.reasoning_summary_text.delta": reason,
  "response.function_call_arguments.delta": extendCall,
  "response.mcp_call_arguments.delta": extendCall,
  "response.code_interpreter_call_code.delta": extendCall,
  "response.custom_tool_call_input.delta": extendCall,
};

export const responses: Dialect = {
  recognises: ({ body }) => str(body.type)?.startsWith("response.") ?? false,

  decode(frame, out) {
    if (frame.payload === DONE) return;
    const type = str(frame.body.type) ?? frame.name;
    const composer = composerFor(frame, out);
    if (composer && isRepeat(frame.body, composer.turn, out)) return;
    const status = lookup(STATUS_BY_LAST_EVENT, type);
    const read = lookup(READERS, type);
    if (isError(frame)) reportError(frame, out);
    else if ((status || read) && !isObject(frame.payload)) reportNoObject(frame, out);
    else if (composer && status) finish(status, obj(frame.body.response), composer, out);
    else if (composer && read) read(frame.body, composer);
    else if (!REDUNDANT.test(type)) passOn(type, frame, out);
  },

  canRecover: (run, out) => out.turns.some((turn) => turn.runId === run.id && turn.background && !turn.waiting),

  // The last event repeats all output, so it is the first to outgrow the limit.
  skipped(name, out) {
    const status = lookup(STATUS_BY_LAST_EVENT, name);
    const turn = streamingTurn(out)?.turn;
    if (status && turn) finish(status, {}, new Composer(out, turn, true), out);
  },
};

function composerFor({ body }: Frame, out: Output): Composer | undefined {
  const response = obj(body.response);
  const responseId = id(response.id);
  if (!responseId) {
    // Other events name no response. Among several, an item that is known or the next number tells which.
    const itemId = id(body.item_id ?? obj(body.item).id);
    const holds = (turn: Turn): boolean =>
      turn.steps.some((step) => itemId && step.messageId === itemId) || turn.calls.some(({ key }) => key === itemId);
    const expects = (turn: Turn): boolean => (turn.sequence ?? -1) + 1 === body.sequence_number;
    return streamingTurn(out, holds) ?? streamingTurn(out, expects) ?? streamingTurn(out);
  }
  const known = streamingTurn(out, (turn) => turn.responseId === responseId);
  if (known) return known;

  const threadId = id(obj(response.conversation).id ?? response.conversation);
  const continues = (turn: Turn): boolean =>
    turn.responseId === id(response.previous_response_id) || (threadId !== undefined && turn.threadId === threadId);
  const waiting = out.turns.find((turn) => turn.waiting && (turn.answered || continues(turn)));
  const composer = waiting
    ? new Composer(out, waiting)
    : Composer.startRun(out, { responseId, threadId, model: id(response.model) });
  if (waiting) composer.resume(responseId);
  composer.turn.background = response.background === true;
  return composer;
}

/** A resumed stream can overlap what came before the cut. A followed feed drops repeats by id instead. */
function isRepeat(event: Json, turn: Turn, out: Output): boolean {
  const sequence = int(event.sequence_number);
  if (sequence === undefined) return false;
  if (!out.interleaved && sequence <= (turn.sequence ?? -1)) return true;
  turn.sequence = sequence;
  return false;
}

function finish(status: TerminalStatus, response: Json, composer: Composer, out: Output): void {
  const given = id(obj(response.incomplete_details).reason);
  const ending: Ending = defined({
    status,
    reason: given === "max_output_tokens" ? "max_tokens" : given,
    error: status === "failed" ? readFailure(response.error) : undefined,
  });
  for (const [index, item] of list(response.output).entries()) {
    if (item.type !== "reasoning") completeItem(item, index, composer, ending);
  }
  Object.assign(composer.turn, { ending, usage: readUsage(response.usage) });
  composer.finish({ continuable: true });
  out.emit({ kind: "stream.done", data: {} });
}

const keyOf = (itemId: unknown, outputIndex: unknown): string => id(itemId) ?? `${int(outputIndex)}`;

function readItem(item: Json, outputIndex: unknown, composer: Composer): void {
  if (item.type === "message" || item.type === "reasoning" || !id(item.type)) return;
  const key = keyOf(item.id, outputIndex);
  const slot = composer.slot((slot) => slot.key === key);
  if (slot) composer.completeCall(slot, readCall(item));
  else composer.startCall(0, key, readCall(item), lookup(WAITING_ITEMS, item.type) !== undefined);
}

function completeItem(item: Json, outputIndex: unknown, composer: Composer, ending?: Ending): void {
  if (item.type === "message") {
    // Why a message is incomplete is only told with the response's end.
    const isCutShort = item.status === "incomplete";
    if (isCutShort && !ending) return;
    composer.completeMessage(keyOf(item.id, outputIndex), readContent(item.content), isCutShort ? ending : undefined);
  } else if (item.type === "reasoning") {
    const streamed = composer.turn.steps.some((step) => step.type === "reasoning");
    for (const [index, part] of streamed ? [] : list(item.summary).entries()) composer.reason(0, index, str(part.text));
    composer.closeLane(0);
  } else readItem(item, outputIndex, composer);
}

function readCall(item: Json): Omit<ToolCall, "index"> {
  const { type: itemType, id: itemId, call_id: callId, status: _status, input, code, ...fields } = item;
  const type = lookup(WAITING_ITEMS, itemType) ?? id(itemType)?.replace(/_call$/, "") ?? "unknown";
  const common = { id: id(callId) ?? id(itemId), type };
  if (type === "code_interpreter")
    return readToolCall({ ...common, [type]: { input: code, outputs: item.outputs } }, 0);
  const { name, arguments: args, output, ...rest } = fields;
  return {
    ...common,
    name: id(name),
    arguments: asText(args ?? input),
    output: asText(output),
    details: readDetails(rest),
  };
}
