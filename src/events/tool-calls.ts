import type { Action, ToolCall } from "./types.ts";

/** Whether the call itself says that it wants an approval. */
export const asksApproval = (call: Pick<ToolCall, "type" | "needsApproval">): boolean =>
  call.type === "mcp" || call.needsApproval === true;

/** Whether a waiting call wants an approval, where others want an output. */
export const needsApproval = (action: Action, call: ToolCall): boolean =>
  !call.held && (action.type === "submit_tool_approval" || asksApproval(call));

/** Applies a `step.delta` fragment: `arguments` appends, other fields replace. */
export function extendCall(call: ToolCall | undefined, fragment: ToolCall): ToolCall {
  const extended = { ...call, ...fragment };
  if (call?.arguments !== undefined) extended.arguments = call.arguments + (fragment.arguments ?? "");
  return extended;
}

/** Applies a whole call from a step's life-cycle event. One sent before the arguments must not erase them. */
export function restateCall(call: ToolCall | undefined, whole: ToolCall): ToolCall {
  const restated = { ...call, ...whole };
  if (call?.arguments && !whole.arguments) restated.arguments = call.arguments;
  return restated;
}

/**
 * Some upstreams use a call's id again within a run. A call's key tells such calls apart: it is the id for the first,
 * and has `~2`, `~3` and so on for the others. `uses` counts the run's calls by id, and this call is added to it.
 */
export function nextCallKey(uses: Map<string, number>, id: string): string {
  const count = (uses.get(id) ?? 0) + 1;
  uses.set(id, count);
  return count === 1 ? id : `${id}~${count}`;
}

/** The key of the latest call with this id, given all the calls of a run in their order. */
export function latestCallKey(calls: Iterable<Pick<ToolCall, "id">>, id: string): string {
  const uses = new Map<string, number>();
  let key = id;
  for (const call of calls) if (call.id === id) key = nextCallKey(uses, id);
  return key;
}
