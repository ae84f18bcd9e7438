// ADK's calls, which travel as marked data parts. The agent runs them itself, unless it stops and lists them in its
// question. To have a call approved, it asks for the result of a second call that names the first.

import { id, type Json, obj, str } from "../../../base/json.ts";
import type { Action, Answers, Interrupt } from "../../../events/types.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined, failedIf } from "../../normalize/shapes.ts";

const CONFIRMATION = "adk_request_confirmation";

/** A call is repeated in the question, and while it streams. */
export function readCall(call: Json, builder: RunBuilder): CallSlot {
  const known = builder.calls.withId(id(call.id));
  return known && !known.hasOutput ? known : startCall(call, builder);
}

export function readResult(result: Json, builder: RunBuilder): void {
  const { calls } = builder;
  const isOpenNamesake = (slot: CallSlot): boolean => !slot.hasOutput && calls.nameOf(slot) === result.name;
  const known = id(result.id) ? calls.withId(id(result.id)) : builder.response.calls.find(isOpenNamesake);
  if (known?.hasOutput) return;
  const details = failedIf(obj(result.response).error);
  calls.resolve(known ?? startCall(result, builder), defined({ output: asText(result.response) ?? "", details }));
  builder.steps.closeChoice(0);
}

/** Makes the calls in a question wait, and the other open ones with them. Gives an interrupt for each approval. */
export function awaitCalls(asked: Json[], builder: RunBuilder): Interrupt[] {
  const { calls, response } = builder;
  const interrupts: Interrupt[] = [];
  for (const call of asked) {
    const { originalFunctionCall, toolConfirmation } = obj(call.args);
    const isApproval = call.name === CONFIRMATION;
    const slot = currentCall(isApproval ? obj(originalFunctionCall) : call, builder);
    slot.waits = true;
    if (!isApproval) continue;
    calls.extend(slot, { needsApproval: true });
    const message = str(obj(toolConfirmation).hint);
    interrupts.push(defined({ id: id(call.id), reason: "tool_call", message, toolCallId: slot.id }));
  }
  for (const slot of response.calls) {
    if (slot.waits || slot.hasOutput) continue;
    slot.waits = true;
    calls.extend(slot, { held: true });
  }
  return interrupts;
}

/** The `function_response` of each answer. ADK takes only an object as a tool's result. */
export function resultsFor({ toolCalls, interrupts = [] }: Action, { outputs, approvals }: Answers): Json[] {
  const results = outputs.map(({ toolCallId, output }) => ({
    id: toolCallId,
    name: toolCalls.find((call) => call.id === toolCallId)?.name,
    response: obj(output) === output ? output : { result: output },
  }));
  const confirmations = interrupts.flatMap((interrupt) => {
    const approval = approvals.find(({ toolCallId }) => toolCallId === interrupt.toolCallId);
    return approval ? { id: interrupt.id, name: CONFIRMATION, response: { confirmed: approval.approve } } : [];
  });
  return [...results, ...confirmations];
}

/** The answers in the `function_response` parts of a caller's own message. */
export function answersInResults(results: Json[], { interrupts = [] }: Action): Answers {
  const answers: Answers = { outputs: [], approvals: [] };
  for (const result of results) {
    const toolCallId = interrupts.find((interrupt) => interrupt.id === result.id)?.toolCallId;
    if (toolCallId) answers.approvals.push({ toolCallId, approve: obj(result.response).confirmed === true });
    else answers.outputs.push({ toolCallId: id(result.id) ?? "", output: result.response });
  }
  return answers;
}

/** Only a call of the current response can wait, so one that is asked about a second time starts again. */
function currentCall(call: Json, builder: RunBuilder): CallSlot {
  const slot = id(call.id) ? readCall(call, builder) : builder.response.calls.findLast(({ hasOutput }) => !hasOutput);
  return slot && !builder.calls.isEarlier(slot) ? slot : startCall(call, builder);
}

function startCall(call: Json, { calls }: RunBuilder): CallSlot {
  const whole = { id: id(call.id) ?? calls.nextId(), type: "function", name: id(call.name) };
  const slot = calls.start(0, "", { ...whole, arguments: asText(call.args) ?? "{}" }, false);
  slot.running = true;
  return slot;
}
