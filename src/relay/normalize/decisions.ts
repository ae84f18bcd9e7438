// An upstream that reports a run's steps itself knows nothing of `approved`, so the answers are stamped onto its events.

import { type Draft, isStepEvent, type ToolCall } from "../../events/types.ts";
import type { RunProgress } from "./progress.ts";
import { defined } from "./shapes.ts";

/** The answer to one call, kept until its run waits again or ends. */
export interface Decision {
  runId: string;
  stepId?: string;
  /** The call's `index`, `id` and `type`, with its `approved` or its shared `output`. */
  call: ToolCall;
  shown?: true;
}

export function decide(run: RunProgress, outputs: Map<string, string>, approvals: Map<string, boolean>): Decision[] {
  const steps = [...run.steps].filter(([, step]) => step.type === "tool_calls");
  return (run.action?.toolCalls ?? []).flatMap(({ id = "", index: position, type }) => {
    if (!outputs.has(id) && !approvals.has(id)) return [];
    const places = steps.flatMap(([stepId, step]) => [...step.calls.values()].map(({ call }) => ({ stepId, ...call })));
    const { stepId, index } = places.findLast((call) => call.id === id) ?? {
      stepId: steps.at(-1)?.[0],
      index: position,
    };
    const call = defined({ index, id, type, output: outputs.get(id), approved: approvals.get(id) });
    return { runId: run.id, stepId, call };
  });
}

export function stamp(draft: Draft, decisions: Decision[]): void {
  if (draft.kind !== "step.delta" && !isStepEvent(draft)) return;
  draft.data.toolCalls &&= draft.data.toolCalls.map((named) => {
    const decision = decisions.find(({ stepId, call }) =>
      named.id ? named.id === call.id : stepId === draft.stepId && named.index === call.index,
    );
    if (!decision) return named;
    decision.shown = true;
    return defined({ ...named, approved: decision.call.approved, output: named.output ?? decision.call.output });
  });
}

/** The events for the answers to calls that the run has left behind without naming them again. */
export const unshown = (decisions: Decision[]): Draft[] =>
  decisions.flatMap(({ runId, stepId, call, shown }) =>
    shown || !stepId ? [] : { kind: "step.delta", synthetic: true, runId, stepId, data: { toolCalls: [call] } },
  );
