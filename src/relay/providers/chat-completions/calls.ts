// Which call a fragment of a chat completion belongs to. Providers leave out, reuse and change `index` and `id`.

import { id, int, isObject, type Json, list, lookup, obj } from "../../../base/json.ts";
import { isWholeObject } from "../../normalize/arguments.ts";
import type { Calls } from "../../normalize/calls.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { withoutSignatures } from "../../normalize/scrub.ts";
import { asText, readDetails } from "../../normalize/shapes.ts";
import type { ChatReply } from "./reply.ts";

interface Fragment {
  /** The lane, and the `index` if there is one. */
  key: string;
  id?: string;
  name?: string;
  arguments?: string;
}

const entriesOf = (delta: Json): Json[] =>
  isObject(delta.function_call) ? [{ function: delta.function_call }] : list(delta.tool_calls);

const fieldsOf = (entry: Json): Json => obj(entry.function ?? entry.custom ?? lookup(entry, entry.type) ?? entry);

export function hasObjectArguments({ delta, message }: Json): boolean {
  const fields = obj(delta ?? message);
  if (!fields.tool_calls && !fields.function_call) return false;
  return entriesOf(fields).some((entry) => isObject(fieldsOf(entry).arguments));
}

/** Tells whether the delta had any call. */
export function readCalls(choiceIndex: number, delta: Json, builder: RunBuilder, reply: ChatReply): boolean {
  const { calls } = builder;
  const entries = entriesOf(delta);
  for (const [position, entry] of entries.entries()) {
    const fields = fieldsOf(entry);
    const index = int(entry.index) ?? (entries.length > 1 ? position : "");
    const text = asText(fields.arguments ?? fields.input);
    const fragment: Fragment = {
      key: `${choiceIndex}/${index}`,
      id: id(entry.id),
      name: id(fields.name),
      arguments: text,
    };
    const { key, ...call } = fragment;
    let slot = findCall(fragment, `${choiceIndex}/`, builder);
    if (slot) extend(slot, fragment, calls);
    else if (call.id || call.name || text) {
      const type = entry.custom && !entry.function ? "custom" : (id(entry.type) ?? "function");
      slot = calls.start(
        choiceIndex,
        key,
        { ...call, type, details: fields === entry ? undefined : detailsOf(fields) },
        true,
        true,
      );
    }
    if (slot && entry.extra_content) reply.sign(slot, entry.extra_content);
  }
  return entries.length > 0;
}

const detailsOf = ({ name: _name, arguments: _arguments, input: _input, ...rest }: Json): Json | undefined =>
  readDetails(withoutSignatures(rest));

function extend(slot: CallSlot, fragment: Fragment, calls: Calls): void {
  const newId = slot.id ? undefined : fragment.id;
  const newName = fragment.name === calls.nameOf(slot) ? undefined : fragment.name;
  if (newId || newName) calls.extend(slot, { id: newId, name: newName });
  calls.append(slot, fragment.arguments);
}

/** The call that a fragment continues, or none if it begins one. */
function findCall(fragment: Fragment, choiceIndex: string, { response, calls }: RunBuilder): CallSlot | undefined {
  const { key, id: callId, name, arguments: piece = "" } = fragment;
  const find = (match: (slot: CallSlot) => boolean): CallSlot | undefined =>
    response.calls.findLast((slot) => slot.key.startsWith(choiceIndex) && match(slot));
  const hasIndex = key !== choiceIndex;
  const atIndex = find((slot) => !hasIndex || slot.key === key);
  const isWhole = (slot: CallSlot): boolean => isWholeObject(calls.argumentsOf(slot));
  const isOtherTool = (slot: CallSlot): boolean => Boolean(name && name !== (calls.nameOf(slot) ?? name));

  if (callId && atIndex?.id === callId) return isOtherTool(atIndex) && isWhole(atIndex) ? undefined : atIndex;
  const withId = callId ? find((slot) => slot.id === callId) : undefined;
  // Parallel calls may share an id, and then a name under a new index begins the next.
  if (withId) return name && !atIndex && (isOtherTool(withId) || isWhole(withId) || !piece) ? undefined : withId;
  if (!name) {
    const isTaken = atIndex && !(piece[0] === "{" && isWhole(atIndex));
    if (isTaken || (callId && !atIndex)) return atIndex;
    // Under a wrong index, arguments go to a call that has none yet, or else to the latest.
    const slot = find((slot) => !calls.argumentsOf(slot)) ?? atIndex ?? find(() => true);
    if (slot && hasIndex && !callId) slot.key = key;
    return slot;
  }
  if (!atIndex) return undefined;
  if (callId && atIndex.id) {
    // Some providers number every call 0, so that only a new id tells them apart. Others give each fragment a new id.
    const goesOn = piece && piece[0] !== "{" && calls.argumentsOf(atIndex) && !isWhole(atIndex);
    return goesOn && !isOtherTool(atIndex) ? atIndex : undefined;
  }
  if (isOtherTool(atIndex)) return atIndex.id && !calls.argumentsOf(atIndex) ? atIndex : undefined;
  return !atIndex.id && piece[0] === "{" && isWhole(atIndex) ? undefined : atIndex;
}

/** Groq reports each tool that it runs itself twice: when it starts, and with its output. */
export function readExecutedTools(choiceIndex: number, tools: Json[], { calls }: RunBuilder): void {
  for (const { index, type, name, arguments: input, output, ...rest } of tools) {
    const key = `executed/${choiceIndex}/${int(index)}`;
    const call = { name: id(name), arguments: asText(input), output: asText(output), details: readDetails(rest) };
    const known = calls.withKey(key);
    const slot =
      known ?? calls.start(choiceIndex, key, { ...call, id: calls.nextId(), type: id(type) ?? "unknown" }, false);
    slot.running = true;
    if (call.output !== undefined) calls.resolve(slot, call);
  }
}
