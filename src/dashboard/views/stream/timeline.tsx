import type { VNode } from "preact";
import { now } from "../../model/clock.ts";
import type { Recording } from "../../model/recording.ts";
import type { RunSpan, StepSpan, TimelineSpan } from "../../model/timeline.ts";
import type { Watch } from "../../model/watch.ts";
import { Badge, Empty, Panel, toneOf } from "../../widgets/basics.tsx";
import { count, duration, time, words } from "../../widgets/format.ts";
import { Latest } from "../../widgets/lists.tsx";

/** A step's label, and the kind of event whose colour it takes. */
const LOOK_BY_STEP_TYPE = new Map<string, [name: string, colour: string]>([
  ["message_creation", ["Message", "kind-message"]],
  ["tool_calls", ["Tool calls", "kind-step"]],
  ["reasoning", ["Reasoning", "kind-reasoning"]],
]);

/** Only an open span reads the clock, so only its run renders again as time passes. */
const endOf = ({ startedAt, endedAt }: TimelineSpan): number => endedAt ?? Math.max(startedAt, now.value);

export function Timeline({ watch }: { watch: Watch<Recording> }): VNode {
  const { timeline } = watch.recording;
  return (
    <Panel name="Timeline">
      <div class="scroller">
        {timeline.length === 0 && <Empty title="No runs yet">Each run's steps, times and tokens appear here.</Empty>}
        <Latest items={timeline} page={20} noun="runs" newestFirst>
          {(run) => <Run run={run} />}
        </Latest>
      </div>
    </Panel>
  );
}

function Run({ run }: { run: RunSpan }): VNode {
  const { startedAt, status, usage, error, steps } = run;
  const length = endOf(run) - startedAt;
  return (
    <article class="span" title={run.id} style={{ "--run-ms": Math.max(length, 1) }}>
      <header>
        <strong>{time(startedAt)}</strong>
        <Badge status={status} />
        <span class="duration">{duration(length)}</span>
      </header>
      <Latest items={steps} page={20} noun="steps">
        {(step) => <Step step={step} runStartedAt={startedAt} />}
      </Latest>
      {usage && (
        <p>
          {count(usage.totalTokens)} tokens · {count(usage.inputTokens)} in · {count(usage.outputTokens)} out
        </p>
      )}
      {error && <p class="bad">{error.message}</p>}
    </article>
  );
}

function Step({ step, runStartedAt }: { step: StepSpan; runStartedAt: number }): VNode {
  const { type, tools, status, startedAt, usage, error } = step;
  const [name, colour] = LOOK_BY_STEP_TYPE.get(type) ?? [words(type), "kind-step"];
  const label = tools.join(", ") || name;
  const length = endOf(step) - startedAt;
  const facts = [label, words(status), usage && `${count(usage.totalTokens)} tokens`].filter(Boolean).join(" · ");
  return (
    <div class="step" title={facts}>
      <span>{label}</span>
      <span class="track" role="img" aria-label={facts}>
        <span
          class={status === "completed" || !step.endedAt ? colour : toneOf(status)}
          style={{ "--from-ms": startedAt - runStartedAt, "--step-ms": length }}
        />
      </span>
      <span class="duration">{duration(length)}</span>
      {error && <p class="bad">{error.message}</p>}
    </div>
  );
}
