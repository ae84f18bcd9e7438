import type { Action, ToolCall } from "./types.ts";

/** Whether the call itself says that it wants an approval. */
export const asksApproval = (call: Pick<ToolCall, "type" | "needsApproval">): boolean =>
  call.type === "mcp" || call.needsApproval === true;

/** Whether a waiting call wants an approval, where others want an output. */
export const needsApproval = (action: Action, call: ToolCall): boolean =>
  action.type === "submit_tool_approval" || asksApproval(call);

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
