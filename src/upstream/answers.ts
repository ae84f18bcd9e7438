import { RelayError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { Action, ToolCall } from "../events/types.ts";

export interface Answers {
  outputs: { toolCallId: string; output: string }[];
  approvals: { toolCallId: string; approve: boolean }[];
}

/** Every waiting call needs one answer of the right sort: upstreams take no partial round. */
export function checkAnswers({ type, toolCalls }: Action, { outputs, approvals }: Answers): void {
  const needOf = (call: ToolCall): string =>
    type === "submit_tool_approval" || call.type === "mcp" ? "approval" : "output";
  const wanted = toolCalls.map((call) => `${needOf(call)} ${call.id}`).sort();
  const given = [
    ...outputs.map(({ toolCallId }) => `output ${toolCallId}`),
    ...approvals.map(({ toolCallId }) => `approval ${toolCallId}`),
  ].sort();
  if (JSON.stringify(wanted) === JSON.stringify(given)) return;
  const listed = toolCalls.map(
    (call) => `an ${needOf(call)} for ${quote(call.id ?? "", 256)} (${call.name ?? call.type})`,
  );
  throw new RelayError(
    "outputs_mismatch",
    `Answer each waiting call exactly once. The run needs ${listed.join(", ")}.`,
  );
}
