import { type Failure, isRunEvent, isStepEvent, isTerminal, type RelayEvent, type Usage } from "../../client/index.ts";

export interface TimelineSpan {
  id: string;
  status: string;
  startedAt: number;
  endedAt?: number | undefined;
  usage?: Usage | undefined;
  error?: Failure | undefined;
}

export interface StepSpan extends TimelineSpan {
  type: string;
  tools: string[];
}

export interface RunSpan extends TimelineSpan {
  steps: StepSpan[];
}

export type Timeline = readonly RunSpan[];

const OPEN_STEP_KINDS = ["step.created", "step.in_progress"];

/** Folds one event into the timeline. As in the transcript, what the event leaves alone keeps its identity. */
export function reduceTimeline(timeline: Timeline, event: RelayEvent): Timeline {
  if (!isRunEvent(event) && !isStepEvent(event)) return timeline;
  const id = event.runId ?? "";
  const at = timeline.findLastIndex((run) => run.id === id);
  const known = timeline[at];
  const isNew = !known || (event.kind === "run.created" && known.endedAt !== undefined);
  const run: RunSpan = isNew ? { id, status: "in_progress", startedAt: event.ts, steps: [] } : known;
  const changed = { ...run, ...runChange(run, event), steps: reduceSteps(run.steps, event) };
  return isNew ? [...timeline, changed] : timeline.with(at, changed);
}

function runChange(run: RunSpan, event: RelayEvent): Partial<TimelineSpan> {
  if (!isRunEvent(event)) return {};
  const { status, usage = run.usage, error } = event.data;
  return { status, usage, error, endedAt: isTerminal(event.kind) ? event.ts : undefined };
}

function reduceSteps(steps: StepSpan[], event: RelayEvent): StepSpan[] {
  const { kind, ts, stepId: id = "" } = event;
  if (isTerminal(kind))
    return steps.map((step) => (step.endedAt ? step : { ...step, status: "incomplete", endedAt: ts }));
  if (!isStepEvent(event)) return steps;

  const { type, status, usage, error, toolCalls = [] } = event.data;
  const at = steps.findLastIndex((step) => step.id === id);
  const startedAt = steps[at]?.startedAt ?? ts;
  const endedAt = OPEN_STEP_KINDS.includes(kind) ? undefined : ts;
  const tools = toolCalls.map((call) => call.name ?? call.type);
  const step = { id, type, status, usage, error, tools, startedAt, endedAt };
  return at < 0 ? [...steps, step] : steps.with(at, step);
}
