// A turn's tool calls, and the waits for their answers. A call's slot `waits` while the client owes an approval or an
// output, and is `running` while the session owes its result. A turn waits when the session says so, or else as soon
// as nothing but the client's answers is missing: a session with asynchronous tools may never say so.

import { id, type Json, list, str } from "../../../base/json.ts";
import type { Interrupt, ToolCall } from "../../../events/types.ts";
import { reportDone } from "../../normalize/plain.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined, failedIf, nonEmpty } from "../../normalize/shapes.ts";
import { turnOf } from "./state.ts";

/** A custom tool is one that the client runs. */
export const isCustom = ({ type }: Pick<CallSlot, "type">): boolean => type === "function";

function typeOf({ type, name }: Json): string {
  if (type === "agent.custom_tool_use") return "function";
  return type === "agent.mcp_tool_use" ? "mcp" : (id(name) ?? "tool");
}

export function startCall(event: Json, builder: RunBuilder): void {
  const { evaluated_permission: permission, session_thread_id: thread } = event;
  const server = id(event.mcp_server_name);
  const call: Omit<ToolCall, "index"> = defined({
    id: id(event.id) ?? builder.calls.nextId(),
    type: typeOf(event),
    name: id(event.name),
    arguments: asText(event.input) ?? "{}",
    details: server ? { server_label: server } : undefined,
    needsApproval: permission === "ask" || undefined,
  });
  // The session may have refused a custom call that has no permission, so that one waits only once it is listed.
  const waits = permission === "ask" || (permission === "allow" && isCustom(call));
  const threadId = id(thread);
  const isOfChild = threadId !== undefined && threadId !== turnOf(builder.response).mainThread;
  const slot = builder.calls.start(builder.choiceOf(isOfChild ? { id: threadId } : undefined), "", call, waits);
  if (!waits && permission !== "deny") slot.running = true;
}

/** The call that a result or an answer is about. */
export const callIdIn = (event: Json): string | undefined =>
  id(event.tool_use_id ?? event.mcp_tool_use_id ?? event.custom_tool_use_id);

/** Plain text as it is, and anything richer as the JSON of its blocks. */
export function readResult({ content, is_error: isError }: Json): Partial<ToolCall> {
  const blocks = list(content);
  const isText = blocks.every(({ type }) => type === "text");
  const output = str(content) ?? (isText ? blocks.map(({ text }) => str(text) ?? "").join("\n") : asText(content));
  return defined({ output, details: failedIf(isError === true) });
}

/** The client has answered a call: with `approved`, or else with its output. */
function settle(slot: CallSlot): void {
  slot.waits = slot.approved === true && isCustom(slot);
  slot.running = (slot.approved === true && !slot.waits) || undefined;
}

/** The waiting turn goes on. With `isAnswered`, the session has been given all that it waited for. */
function resume(builder: RunBuilder, isAnswered: boolean): void {
  const { response, out } = builder;
  if (isAnswered) for (const slot of response.calls) if (slot.waits) settle(slot);
  Object.assign(response, { waiting: undefined, answered: undefined });
  turnOf(response).unechoed = undefined;
  out.expected.delete(response.runId);
  builder.announce("run.queued", "queued");
  builder.announce("run.in_progress", "in_progress");
}

export const isAnswered = ({ response, out }: RunBuilder): boolean =>
  response.answered || out.expected.has(response.runId);

/** The agent acts, so its turn does not wait. */
export function moveOn(builder: RunBuilder): void {
  if (builder.response.waiting) resume(builder, isAnswered(builder));
}

/** The session echoes each answer that it takes, whoever gave it. */
export function readAnswer(event: Json, builder: RunBuilder): void {
  const { response } = builder;
  const turn = turnOf(response);
  const callId = callIdIn(event);
  const wasAsked = turn.unechoed?.includes(callId ?? "");
  turn.unechoed &&= turn.unechoed.filter((other) => other !== callId);
  if (!response.answered) {
    if (wasAsked) resume(builder, false);
    showAnswer(event, builder);
    return;
  }
  // The relay has shown its own answers. But a custom call that it approved now waits for its output.
  const wantsOutput = response.calls.some((slot) => slot.waits && slot.approved && isCustom(slot));
  if (!wantsOutput || turn.unechoed?.length) return;
  resume(builder, true);
  waitIfReady(builder);
}

function showAnswer(event: Json, builder: RunBuilder): void {
  const { calls, response } = builder;
  const slot = calls.withId(callIdIn(event));
  if (!slot || response.waiting) return;
  if (event.type !== "user.tool_confirmation") {
    // The outputs of a run that the relay started are shown only if they are shared.
    if (slot.waits || slot.running) calls.resolve(slot, turnOf(response).isPosted ? {} : readResult(event));
  } else if (slot.waits) {
    // The relay shows its own decision before it knows that the session has taken it.
    if (slot.approved === undefined) calls.extend(slot, { approved: event.result === "allow" });
    settle(slot);
    if (slot.waits) waitIfReady(builder);
  }
}

/** The session is idle until these events are answered. It says so again after each answer but the last. */
export function readIdleList(eventIds: unknown, builder: RunBuilder): void {
  const { calls, response } = builder;
  const listed = (Array.isArray(eventIds) ? eventIds : []).flatMap((value) => id(value) ?? []);
  const { unechoed = [] } = turnOf(response);
  if (response.waiting) {
    const isKnown = response.answered ? unechoed.length > 0 : listed.every((callId) => unechoed.includes(callId));
    if (isKnown) return;
    resume(builder, response.answered === true);
  }
  for (const slot of response.calls) {
    const isListed = listed.includes(slot.id ?? "");
    if (isListed && slot.running && slot.type !== "mcp") Object.assign(slot, { waits: true, running: undefined });
    else if (!isListed && slot.waits && listed.length) Object.assign(slot, { waits: false, running: true });
  }
  // A stream that began after a call can tell only its id.
  const unseen = listed.filter((callId) => !calls.withId(callId));
  wait(builder, nonEmpty(unseen.map((callId) => ({ id: callId, reason: "requires_action" }))));
}

export function waitIfReady(builder: RunBuilder): void {
  const { response, steps } = builder;
  // The results of a sub-agent's calls come on that agent's own stream.
  const isBusy = response.steps.some((step) => step.lane === 0 && steps.hasCall(step, (slot) => slot.running === true));
  const { isWriting, isInterrupted } = turnOf(response);
  if (!response.waiting && !isWriting && !isInterrupted && !isBusy) wait(builder);
}

function wait(builder: RunBuilder, interrupts?: Interrupt[]): void {
  const { response, out } = builder;
  const waiting = [...response.calls.filter((slot) => slot.waits), ...(interrupts ?? [])];
  if (waiting.length === 0) return;
  Object.assign(turnOf(response), { unechoed: waiting.map((call) => call.id), isRunning: undefined });
  builder.finish({ remembered: true, interrupts });
  reportDone(out);
}
