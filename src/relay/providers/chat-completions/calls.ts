// Which call a fragment of a chat completion belongs to. Providers leave out, reuse and change `index` and `id`.

import { id, int, isObject, type Json, list, lookup, obj } from "../../../base/json.ts";
import type { Calls } from "../../normalize/calls.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { withoutSignatures } from "../../normalize/scrub.ts";
import { asText, readDetails } from "../../normalize/shapes.ts";
import type { ChatReply } from "./reply.ts";

interface Fragment {
  /** The choice, and the `index` if there is one. */
  key: string;
  id?: string;
  name?: string;
  arguments?: string;
}

/** The calls without an id whose name has come again after their arguments were whole. */
const namedAgain = new WeakSet<CallSlot>();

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
  const entries = entriesOf(delta);
  for (const [position, entry] of entries.entries()) {
    const index = int(entry.index) ?? (entries.length > 1 ? position : "");
    const slot = readFragment(choiceIndex, `${index}`, entry, builder);
    if (slot && entry.extra_content) reply.sign(slot, entry.extra_content);
  }
  return entries.length > 0;
}

/** Gives the call that the fragment continues or begins. An empty one begins none. */
function readFragment(choiceIndex: number, index: string, entry: Json, builder: RunBuilder): CallSlot | undefined {
  const { calls } = builder;
  const fields = fieldsOf(entry);
  const text = asText(fields.arguments ?? fields.input);
  const fragment: Fragment = {
    key: `${choiceIndex}/${index}`,
    id: id(entry.id),
    name: id(fields.name),
    arguments: text,
  };
  const known = findCall(fragment, `${choiceIndex}/`, builder);
  // Only its arguments tell that a call without id or index has begun, if it is for the same tool as the one before.
  const isSecondCall = known && text?.[0] === "{" && namedAgain.has(known);
  if (known && !isSecondCall) {
    extend(known, fragment, calls);
    return known;
  }
  if (!fragment.id && !fragment.name && !text) return undefined;
  const call = {
    id: fragment.id,
    name: known ? calls.nameOf(known) : fragment.name,
    arguments: text,
    type: entry.custom && !entry.function ? "custom" : (id(entry.type) ?? "function"),
    details: fields === entry ? undefined : detailsOf(fields),
  };
  return calls.start(choiceIndex, fragment.key, call, true, true);
}

const detailsOf = ({ name: _name, arguments: _arguments, input: _input, ...rest }: Json): Json | undefined =>
  readDetails(withoutSignatures(rest));

function extend(slot: CallSlot, fragment: Fragment, calls: Calls): void {
  const newId = slot.id ? undefined : fragment.id;
  const newName = fragment.name === calls.nameOf(slot) ? undefined : fragment.name;
  if (fragment.name && !slot.id && calls.hasWholeArguments(slot)) namedAgain.add(slot);
  if (newId || newName) calls.extend(slot, { id: newId, name: newName });
  calls.append(slot, fragment.arguments);
}

/** The call that a fragment continues, or none if it begins one. `prefix` begins the keys of its choice's calls. */
function findCall(fragment: Fragment, prefix: string, { response, calls }: RunBuilder): CallSlot | undefined {
  const { key, id: callId, name, arguments: piece = "" } = fragment;
  const find = (match: (slot: CallSlot) => boolean): CallSlot | undefined =>
    response.calls.findLast((slot) => slot.key.startsWith(prefix) && match(slot));
  const hasIndex = key !== prefix;
  const atIndex = find((slot) => !hasIndex || slot.key === key);

  if (callId && atIndex?.id === callId) {
    return isOtherTool(fragment, atIndex, calls) && calls.hasWholeArguments(atIndex) ? undefined : atIndex;
  }
  const withId = callId ? find((slot) => slot.id === callId) : undefined;
  if (withId) {
    // Parallel calls may share an id, and then a name under a new index begins the next.
    const isAnother = isOtherTool(fragment, withId, calls) || calls.hasWholeArguments(withId) || !piece;
    return name && !atIndex && isAnother ? undefined : withId;
  }
  if (name) return atIndex && continuesByName(fragment, atIndex, calls) ? atIndex : undefined;
  if (atIndex && !beginsAfter(fragment, atIndex, calls)) return atIndex;
  if (callId) return undefined;
  // Under a wrong index, arguments go to a call that has none yet, or else to the latest.
  const slot = find((slot) => !calls.hasArguments(slot)) ?? atIndex ?? find(() => true);
  if (slot && hasIndex) slot.key = key;
  return slot;
}

const isOtherTool = ({ name }: Fragment, slot: CallSlot, calls: Calls): boolean =>
  name !== undefined && name !== (calls.nameOf(slot) ?? name);

/** Whether the fragment opens an object when the call already has a whole one. */
const beginsAfter = (fragment: Fragment, slot: CallSlot, calls: Calls): boolean =>
  fragment.arguments?.[0] === "{" && calls.hasWholeArguments(slot);

/** Whether a fragment with a name, and without a known id, continues the call at its index. */
function continuesByName(fragment: Fragment, slot: CallSlot, calls: Calls): boolean {
  const { id: callId, arguments: piece = "" } = fragment;
  const isOther = isOtherTool(fragment, slot, calls);
  if (callId && slot.id) {
    // Some providers number every call 0, so that only a new id tells them apart. Others give each fragment a new id.
    const isUnfinished = calls.hasArguments(slot) && !calls.hasWholeArguments(slot);
    return isUnfinished && !isOther && piece !== "" && piece[0] !== "{";
  }
  if (isOther) return slot.id !== undefined && !calls.hasArguments(slot);
  return slot.id !== undefined || !beginsAfter(fragment, slot, calls);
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
