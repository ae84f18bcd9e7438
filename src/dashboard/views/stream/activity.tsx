import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { now } from "../../model/clock.ts";
import { CHART_SECONDS, type Recording } from "../../model/recording.ts";
import type { Watch } from "../../model/watch.ts";
import { Alert, Panel } from "../../widgets/basics.tsx";
import { count, shortCount } from "../../widgets/format.ts";

const PATTERNS = [
  "run.*",
  "message.*",
  "message.delta",
  "step.*",
  "step.delta",
  "reasoning.*",
  "user.*",
  "app.*",
  "thread.*",
  "stream.*",
  "unknown.*",
];

const covers = (pattern: string, kind: string): boolean => kind.startsWith(pattern.replace("*", ""));

/** The class that gives a kind the colour of its family. */
export const kindClass = (kind: string): string => `kind-${kind.split(".")[0]}`;

export function Activity({ watch }: { watch: Watch<Recording> }): VNode {
  const { countBySecond } = watch.recording;
  // The current second is still filling up, so the chart ends with the one before it.
  const first = Math.floor(now.value / 1000) - CHART_SECONDS;
  const rates = Array.from({ length: CHART_SECONDS }, (_, at) => countBySecond.get(first + at) ?? 0);
  const rate = (
    <span>
      <strong>{count(rates.at(-1) ?? 0)}</strong> events/s
    </span>
  );
  return (
    <Panel name="Activity" aside={rate}>
      <Chart rates={rates} />
      <Kinds watch={watch} />
    </Panel>
  );
}

function Chart({ rates }: { rates: number[] }): VNode {
  const peak = Math.max(...rates);
  const bars = rates.map((rate, at) => `M${at + 0.5} 100v${-Math.max(2, (100 * rate) / (peak || 1))}`);
  return (
    <figure class="chart">
      <svg viewBox={`0 0 ${rates.length} 100`} preserveAspectRatio="none" role="img" aria-label="Events per second">
        <path d={bars.join("")} />
      </svg>
      <figcaption>
        <span>Last {rates.length} s</span>
        <span>Peak {count(peak)}/s</span>
      </figcaption>
    </figure>
  );
}

function Kinds({ watch }: { watch: Watch<Recording> }): VNode {
  const refusal = useSignal("");
  const counts = [...watch.recording.countByKind];
  const hidden = watch.hidden.value;

  function toggle(pattern: string): void {
    refusal.value = "";
    watch.toggle(pattern).catch((error: Error) => (refusal.value = error.message));
  }

  return (
    <fieldset class="kinds" aria-label="Kinds to receive">
      {PATTERNS.map((pattern) => {
        const hiddenBy = hidden.filter((other) => covers(other, pattern));
        const received = counts.reduce((sum, [kind, times]) => sum + (covers(pattern, kind) ? times : 0), 0);
        return (
          <button
            type="button"
            class={kindClass(pattern)}
            aria-pressed={hiddenBy.length === 0}
            disabled={hiddenBy.some((other) => other !== pattern)}
            onClick={() => toggle(pattern)}
          >
            {pattern} <small>{shortCount(received)}</small>
          </button>
        );
      })}
      {refusal.value && <Alert title="The filter has not changed">{refusal.value}</Alert>}
    </fieldset>
  );
}
