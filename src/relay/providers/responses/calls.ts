// The items of a Responses stream that are tool calls, or the outputs of those that the server has run.

import { id, type Json, list, lookup, obj } from "../../../base/json.ts";
import type { ToolCall } from "../../../events/types.ts";
import { NO_ARGUMENTS } from "../../normalize/arguments.ts";
import { passOnPart } from "../../normalize/plain.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { withoutSignatures } from "../../normalize/scrub.ts";
import { asText, defined, failedIf, readDetails, readToolCall } from "../../normalize/shapes.ts";
import { type Item, ownOf } from "./state.ts";

/** When an item is read: as it begins, as it ends, or in the list with which the response ends. */
export type Moment = "added" | "done" | "listed";

const TYPE_BY_ITEM: Record<string, string> = { custom_tool_call: "custom", mcp_approval_request: "mcp" };

const always = (): boolean => true;

/** The items that the caller may have to answer, each with the test of whether it has to. */
const IS_FOR_CLIENT: Record<string, (item: Json) => boolean> = {
  function_call: always,
  custom_tool_call: always,
  mcp_approval_request: always,
  apply_patch_call: always,
  local_shell_call: always,
  computer_call: always,
  shell_call: ({ environment }) => (obj(environment).type ?? "local") === "local",
  tool_search_call: ({ execution }) => execution === "client",
};

export function readCallItem(item: Json, place: Item, moment: Moment, builder: RunBuilder): void {
  const { calls } = builder;
  // A search that the client runs gets the id to answer it by only when it is done.
  if (moment === "added" && item.type === "tool_search_call" && item.execution === "client") return;
  const waits = lookup(IS_FOR_CLIENT, item.type)?.(item) ?? false;
  const call = readCall(item, waits, moment);
  const known = calls.withKey(place.key);
  const approved = known ? undefined : calls.withId(id(item.approval_request_id));
  if (approved) approved.key = place.key;
  const slot = known ?? approved ?? calls.start(0, place.key, call, waits);
  // The id that subscribers have seen stands, unless it was only the item's.
  const hasBetterId = moment === "done" && !place.callId && item.call_id;
  const news = { ...call, id: hasBetterId || !slot.id ? call.id : undefined, approved: approved && true };
  if (known || approved) calls.complete(slot, news);
  place.callId ??= id(item.call_id);

  if (moment === "added") slot.running = true;
  else if (waits && !slot.hasOutput && !calls.isEarlier(slot)) Object.assign(slot, { waits, running: undefined });
  else calls.resolve(slot);
  noteAsked(slot, item, builder);
}

function readCall(item: Json, waits: boolean, moment: Moment): Omit<ToolCall, "index"> {
  const { type: itemType, id: itemId, call_id: callId, status: _status, input, code, ...fields } = item;
  const type = lookup(TYPE_BY_ITEM, itemType) ?? id(itemType)?.replace(/_call$/, "") ?? "unknown";
  const common = { id: id(callId) ?? id(itemId), type };
  if (type === "code_interpreter")
    return readToolCall({ ...common, [type]: { input: code, outputs: item.outputs } }, 0);
  const { name, arguments: args, output, ...rest } = fields;
  const given = args ?? input ?? code ?? (waits ? (rest.operation ?? rest.action ?? rest.actions) : undefined);
  // An input that is an object does not stream: it is a sketch until the item is done.
  const isSketch = moment === "added" && given !== undefined && (typeof given !== "string" || given === NO_ARGUMENTS);
  const details = readDetails({ ...withoutSignatures(rest), ...failedIf(rest.error || item.status === "failed") });
  const result = asText(output ?? rest.error);
  return { ...common, name: id(name), arguments: isSketch ? "" : asText(given), output: result, details };
}

/** Keeps `asked` in step with whether the call waits. */
function noteAsked(slot: CallSlot, item: Json, { response }: RunBuilder): void {
  const own = ownOf(response);
  const asked = own.asked ?? [];
  const at = asked.findIndex((entry) => (entry.call_id ?? entry.id) === slot.id || (item.id && entry.id === item.id));
  const { type, id: itemId, caller, execution } = { ...asked[at], ...item };
  const ids = type === "mcp_approval_request" ? { id: slot.id } : { id: asked[at]?.id ?? itemId, call_id: slot.id };
  const entry = defined({ type, ...ids, caller: caller ?? undefined, execution });
  if (slot.waits) own.asked = at < 0 ? [...asked, entry] : asked.with(at, entry);
  else if (at >= 0) own.asked = asked.toSpliced(at, 1);
}

/** An output item is no call of its own: it tells that the server has run one. */
export function readOutputItem(item: Json, builder: RunBuilder): void {
  const { calls } = builder;
  const type = id(item.type)?.replace(/(_call)?_output$/, "");
  const callId = id(item.call_id ?? item.approval_request_id);
  const slot = callId ? calls.withId(callId) : calls.find((slot) => slot.type === type && !slot.hasOutput);
  if (!slot) {
    passOnPart("response.output_item.done", { type: "response.output_item.done", item }, builder.out);
    return;
  }
  // The tools that a search has found are configuration, all but their names.
  const found = item.tools ? list(item.tools).map((tool) => tool.name ?? tool.type) : undefined;
  const approved = typeof item.approve === "boolean" ? item.approve : undefined;
  calls.resolve(slot, {
    output: asText(item.output ?? item.result ?? found),
    approved,
    details: failedIf(item.status === "failed"),
  });
  noteAsked(slot, {}, builder);
}

/** A custom call to a tool that the request did not declare is one of the server's own, which it has run. */
export function resolveUndeclared(tools: Json[], builder: RunBuilder): void {
  const { calls, response } = builder;
  if (!tools.length || tools.some(({ type }) => type === "tool_search")) return;
  const declared = new Set(tools.flatMap((tool) => [tool, ...list(tool.tools)]).map(({ name }) => name));
  for (const slot of response.calls) {
    if (slot.type !== "custom" || !slot.waits || declared.has(calls.nameOf(slot))) continue;
    calls.resolve(slot);
    noteAsked(slot, {}, builder);
  }
}
