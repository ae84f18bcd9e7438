// A graph that stops for a person still ends its run with `success`. What it waits for shows in its interrupts, or else
// in calls that have no result. It is answered by a new run on the same thread, whose `command.resume` has a value for
// each interrupt.
//
// LangChain's approval middleware asks about several calls in one interrupt, or about each in one of its own. The
// relay gives each call an interrupt, and numbers those after the first as `<id>/2`.

import { RelayError } from "../../../base/errors.ts";
import { id, isObject, type Json, list, obj, str } from "../../../base/json.ts";
import type { Action, Answers, Interrupt } from "../../../events/types.ts";
import { isSameJson } from "../../normalize/arguments.ts";
import { withPrivateBlanked } from "../../normalize/private.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined } from "../../normalize/shapes.ts";
import { asMessages } from "../bodies.ts";
import { callsOfMessage, startCall } from "./calls.ts";
import { ownOf } from "./state.ts";
import { speakerOf } from "./wire.ts";

const BREAKPOINT = "breakpoint";

/** The server takes a `resume` for a map by interrupt only if each of its keys looks like this. */
const UPSTREAM_ID = /^[0-9a-f]{32}$/;

const isSingleApproval = (value: unknown): boolean => obj(value).type === "tool_approval";

/** Makes the calls wait that a run has left open, and gives its interrupts. */
export function awaitAnswers(builder: RunBuilder): Interrupt[] | undefined {
  const given = ownOf(builder.response).interrupts;
  if (!given) {
    for (const slot of callsOfLastMessage(builder)) slot.waits = true;
    return undefined;
  }
  const interrupts = given.length ? given.flatMap((one, at) => readInterrupt(one, at, builder)) : atBreakpoint(builder);
  for (const slot of openCalls(builder)) {
    slot.waits = true;
    builder.calls.extend(slot, { held: true });
  }
  return interrupts;
}

const openCalls = ({ response }: RunBuilder): CallSlot[] =>
  response.calls.filter((slot) => slot.running && !slot.waits);

/** A graph that ends on calls leaves them to its caller. Those of a message that it has not kept were private. */
function callsOfLastMessage(builder: RunBuilder): CallSlot[] {
  const { messages = [], showsState } = ownOf(builder.response);
  const last = messages.findLast(({ choice, isWhole, isResult }) => !choice && !isResult && (isWhole || !showsState));
  return last ? callsOfMessage(last, builder).filter((slot) => slot.running) : [];
}

function atBreakpoint(builder: RunBuilder): Interrupt[] {
  const slots = callsOfLastMessage(builder);
  if (slots.length === 0) return [{ id: BREAKPOINT, reason: BREAKPOINT }];
  return slots.map((slot, at) => ({ ...askApproval(slot, BREAKPOINT, at, builder), reason: BREAKPOINT }));
}

function readInterrupt(
  { id: givenId, value, response_schema }: Json,
  position: number,
  builder: RunBuilder,
): Interrupt[] {
  const interruptId = id(givenId) ?? `interrupt_${position}`;
  const { actionRequests, action_requests, question, message } = obj(value);
  const requests = isSingleApproval(value) ? [obj(value)] : list(actionRequests ?? action_requests);
  if (requests.length) {
    return requests.map((request, at) =>
      defined({
        ...askApproval(callOf(request, builder), interruptId, at, builder),
        message: str(request.description),
        value: request,
      }),
    );
  }
  return [
    defined({
      id: interruptId,
      reason: "input_required",
      message: str(value) ?? str(question) ?? str(message),
      responseSchema: response_schema ?? undefined,
      value: withPrivateBlanked(value),
    }),
  ];
}

function askApproval(slot: CallSlot, interruptId: string, position: number, { calls }: RunBuilder): Interrupt {
  slot.waits = true;
  calls.extend(slot, { id: slot.id ?? calls.nextId(), needsApproval: true });
  return { id: position ? `${interruptId}/${position + 1}` : interruptId, reason: "tool_call", toolCallId: slot.id };
}

/** A request may name its call only by its name and arguments. One of a sub-agent that did not stream is shown now. */
function callOf(request: Json, builder: RunBuilder): CallSlot {
  const { calls } = builder;
  const args = asText(request.args ?? request.arguments) ?? "{}";
  const namesakes = openCalls(builder).filter((slot) =>
    request.tool_call_id ? slot.id === request.tool_call_id : calls.nameOf(slot) === request.name,
  );
  const known = namesakes.find((slot) => isSameJson(calls.argumentsOf(slot), args)) ?? namesakes[0];
  if (known) return known;
  const slot = startCall("", { id: id(request.tool_call_id) ?? calls.nextId(), name: request.name }, 0, builder);
  calls.complete(slot, { arguments: args });
  return slot;
}

/** A run's interrupts by the upstream's id. */
const byUpstreamId = ({ interrupts = [] }: Action): Map<string, Interrupt[]> =>
  Map.groupBy(interrupts, (interrupt) => interrupt.id?.replace(/\/\d+$/, "") ?? "");

/** The `input` or `command` of the run that gives these answers. */
export function continuationOf(action: Action, { outputs, approvals }: Answers): Json {
  const { interrupts, toolCalls } = action;
  if (!interrupts) {
    const messages = outputs.map(({ toolCallId, output }) => {
      const name = toolCalls.find((call) => call.id === toolCallId)?.name;
      return { type: "tool", tool_call_id: toolCallId, name, content: asText(output) ?? "null" };
    });
    return { input: { messages } };
  }
  if (interrupts.some(({ toolCallId }) => !toolCallId)) {
    throw notContinuable(
      "The graph has stopped with no call to answer. Send its next run on /runs, with command.resume.",
    );
  }
  if (interrupts[0]?.reason === BREAKPOINT) {
    if (approvals.every(({ approve }) => approve)) return { input: null };
    throw notContinuable("A graph at a breakpoint can only go on with all its calls. To deny one, cancel the run.");
  }
  const decisionOn = ({ toolCallId }: Interrupt): Json => {
    const isApproved = approvals.some((approval) => approval.toolCallId === toolCallId && approval.approve);
    return { type: isApproved ? "approve" : "reject" };
  };
  const values = [...byUpstreamId(action)].map(([interruptId, asked]): [string, unknown] => {
    const decisions = asked.map(decisionOn);
    return [interruptId, isSingleApproval(asked[0]?.value) ? decisions[0] : { decisions }];
  });
  return { command: { resume: values.length === 1 ? values[0]?.[1] : Object.fromEntries(values) } };
}

const notContinuable = (message: string): RelayError => new RelayError("not_continuable", message);

/** A run with a command or without input continues the graph, so it counts as the answer to all that it leaves out. */
export function answersIn({ command, input }: Json, action: Action): Answers {
  const answers: Answers = { outputs: [], approvals: [] };
  if (!isObject(command) && input !== null && input !== undefined) {
    const results = asMessages(obj(input).messages).filter((message) => speakerOf(message) === "tool");
    answers.outputs = results.map((result) => ({ toolCallId: id(result.tool_call_id) ?? "", output: result.content }));
    return answers;
  }
  const { resume } = obj(command);
  const keys = Object.keys(obj(resume));
  const isMap = keys.length > 0 && keys.every((key) => UPSTREAM_ID.test(key));
  for (const [interruptId, asked] of byUpstreamId(action)) {
    for (const [at, interrupt] of asked.entries()) {
      addAnswer(interrupt, at, isMap ? obj(resume)[interruptId] : resume, answers);
    }
  }
  // With `messages-tuple` alone, the interrupt behind the open calls was never seen.
  if (!action.interrupts)
    answers.outputs = action.toolCalls.map((call) => ({ toolCallId: call.id ?? "", output: undefined }));
  return answers;
}

function addAnswer(interrupt: Interrupt, position: number, value: unknown, { outputs, approvals }: Answers): void {
  const { toolCallId, reason } = interrupt;
  const decision = list(obj(value).decisions)[position] ?? obj(value);
  const type = reason === BREAKPOINT ? "approve" : decision.type;
  if (toolCallId && type) approvals.push({ toolCallId, approve: type === "approve" || type === "edit" });
  else outputs.push({ toolCallId: toolCallId ?? interrupt.id ?? "", output: toolCallId ? undefined : value });
}
