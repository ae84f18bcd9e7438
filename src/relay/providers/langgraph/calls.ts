// The graph runs its calls itself, so each one counts as running until its result comes. A call's key is that of its
// message and its index there.

import { id, int, type Json, list, obj, str } from "../../../base/json.ts";
import { isSameJson } from "../../normalize/arguments.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined, failedIf } from "../../normalize/shapes.ts";
import type { GraphMessage } from "./state.ts";
import { outputOf } from "./wire.ts";

const prefixOf = ({ key }: GraphMessage): string => `${key}\n`;

export const callsOfMessage = (message: GraphMessage, { response }: RunBuilder): CallSlot[] =>
  response.calls.filter((slot) => slot.key.startsWith(prefixOf(message)));

/** Only a call's first fragment has its id and name. Some models give each call whole, under one index or none. */
export function readFragments(fragments: Json[], message: GraphMessage, builder: RunBuilder): void {
  for (const fragment of fragments) {
    const key = prefixOf(message) + (int(fragment.index) ?? "");
    const known = builder.calls.withKey(key);
    const isAnother = id(fragment.id) && known?.id && known.id !== id(fragment.id);
    const slot = known && !isAnother ? known : startCall(key, fragment, message.choice, builder);
    if (!slot.id && id(fragment.id)) builder.calls.extend(slot, { id: id(fragment.id) });
    builder.calls.append(slot, str(fragment.args));
  }
}

/** Takes calls as they stand so far, with `args` as text or as an object. Gives their slots. */
export function restateCalls(calls: Json[], message: GraphMessage, builder: RunBuilder): CallSlot[] {
  const streamed = callsOfMessage(message, builder);
  return calls.map((call, position) => {
    const callId = id(call.id);
    const open = builder.calls.find((slot) => slot.id === callId && !slot.hasOutput);
    const known = callId ? (streamed.find((slot) => slot.id === callId) ?? open) : streamed[position];
    const slot = known ?? startCall(`${prefixOf(message)}whole`, call, message.choice, builder);
    slot.key = prefixOf(message) + (slot.key.split("\n").at(-1) ?? "");
    builder.calls.complete(slot, { arguments: asText(call.args ?? obj(call.function).arguments) });
    return slot;
  });
}

/** A call that streamed and is not in the whole message was malformed or taken out, and will never run. */
export function readWholeCalls(whole: Json, message: GraphMessage, builder: RunBuilder): void {
  const kept = restateCalls(list(whole.tool_calls), message, builder);
  for (const slot of callsOfMessage(message, builder)) {
    if (kept.includes(slot)) builder.calls.endArguments(slot);
    else builder.calls.resolve(slot);
  }
}

/** A reviewer may edit a call before it runs. The event that closes its step then has the new arguments. */
export function readEditedCalls(whole: Json, { calls }: RunBuilder): void {
  for (const call of list(whole.tool_calls)) {
    const slot = calls.withId(id(call.id));
    const edited = slot?.running && calls.isEarlier(slot) ? asText(call.args) : undefined;
    if (slot && edited && !isSameJson(calls.argumentsOf(slot), edited)) slot.arguments = edited;
  }
}

/** After an interrupt, a result may be that of a call which the relay has never seen. */
export function readResult(result: Json, choice: number | undefined, builder: RunBuilder): void {
  const { calls, steps } = builder;
  const known = calls.withId(id(result.tool_call_id));
  if (known?.hasOutput) return;
  const slot = known ?? startCall("", { id: result.tool_call_id, name: result.name }, choice, builder);
  calls.endArguments(slot);
  const details = failedIf(result.status === "error");
  calls.resolve(slot, defined({ output: outputOf(result), details }));
  steps.closeChoice(choice ?? 0);
}

export function startCall(key: string, call: Json, choice: number | undefined, { calls }: RunBuilder): CallSlot {
  const name = id(call.name ?? obj(call.function).name);
  const slot = calls.start(choice ?? 0, key, { id: id(call.id), type: "function", name, arguments: "" }, false);
  slot.running = true;
  return slot;
}
