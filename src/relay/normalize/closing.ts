import type { TerminalStatus } from "../../events/kinds.ts";
import type { Draft, Failure } from "../../events/types.ts";
import { callsSoFar, messageSoFar, type RunProgress } from "./progress.ts";
import { defined } from "./shapes.ts";

/** The events that close a run's open messages and steps with their content so far, before the relay ends the run. */
export function closingEvents(run: RunProgress | undefined, outcome: TerminalStatus, error?: Failure): Draft[] {
  const common = { runId: run?.id, synthetic: true } as const;
  const drafts: Draft[] = [];
  for (const [messageId, message] of run?.messages ?? []) {
    if (!message.open || !message.announced) continue;
    const data = messageSoFar(message);
    if (outcome === "completed") drafts.push({ ...common, kind: "message.completed", messageId, data });
    else drafts.push({ ...common, kind: "message.incomplete", messageId, data: { ...data, reason: `run_${outcome}` } });
  }
  const status = outcome === "incomplete" ? "completed" : outcome;
  for (const [stepId, step] of run?.steps ?? []) {
    if (!step.open) continue;
    const { type, messageId, truncated } = step;
    const toolCalls = type === "tool_calls" ? callsSoFar(step) : undefined;
    const data = defined({ type, status, toolCalls, error, truncated });
    drafts.push({ ...common, kind: `step.${status}`, stepId, messageId, data });
  }
  return drafts;
}
