import { RelayError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { needsApproval } from "../../events/tool-calls.ts";
import type { Action, Answers, ToolCall } from "../../events/types.ts";

/** Whether these answers leave no waiting call open, and no question that is about none. */
export function answersAll({ toolCalls, interrupts = [] }: Action, { outputs, approvals }: Answers): boolean {
  const answered = new Set<string | undefined>([...outputs, ...approvals].map(({ toolCallId }) => toolCallId));
  const asked = [...toolCalls.filter(({ held }) => !held), ...interrupts.filter(({ toolCallId }) => !toolCallId)];
  return asked.length > 0 && asked.every(({ id }) => answered.has(id));
}

/** Every waiting call needs one answer of the right sort: upstreams take no partial round. */
export function checkAnswers(action: Action, { outputs, approvals }: Answers): void {
  const toolCalls = action.toolCalls.filter(({ held }) => !held);
  const isHeld = (id: string): boolean => action.toolCalls.some((call) => call.held && call.id === id);
  const needOf = (call: ToolCall): string => (needsApproval(action, call) ? "approval" : "output");
  const wanted = toolCalls.map((call) => `${needOf(call)} ${call.id}`).sort();
  const given = [
    ...outputs.map(({ toolCallId }) => `output ${toolCallId}`),
    ...approvals
      .filter(({ toolCallId, approve }) => !(approve && isHeld(toolCallId)))
      .map(({ toolCallId }) => `approval ${toolCallId}`),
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
