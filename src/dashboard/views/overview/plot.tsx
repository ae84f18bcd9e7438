import type { Signal } from "@preact/signals";
import type { VNode } from "preact";
import { second } from "../../model/clock.ts";
import { type Streams, TALLY_MS, type Totals } from "../../model/streams.ts";
import type { Watch } from "../../model/watch.ts";
import { Panel, Segments } from "../../widgets/basics.tsx";
import { count, counted, duration, time } from "../../widgets/format.ts";

const RANGES = {
  "10 min": { bars: 60, barMs: 10_000, bar: "10 s" },
  "1 h": { bars: 60, barMs: 60_000, bar: "1 min" },
  "24 h": { bars: 48, barMs: 1_800_000, bar: "30 min" },
};

export type Range = keyof typeof RANGES;

const NAMES = Object.keys(RANGES) as Range[];
const LABELS = Object.fromEntries(NAMES.map((name) => [name, name])) as Record<Range, string>;

type Bar = Totals & { from: number };

/** The last bar is the one that is filling up. */
function barsOf(tallies: Streams["tallies"], range: Range, nowMs: number): Bar[] {
  const { bars: length, barMs } = RANGES[range];
  const first = Math.floor(nowMs / barMs) - length + 1;
  const bars = Array.from({ length }, (_, at) => ({ from: (first + at) * barMs, runs: 0, failures: 0 }));
  for (const [slot, { runs, failures }] of tallies) {
    // The relay's clock can be ahead of the browser's.
    const bar = bars[Math.min(Math.floor((slot * TALLY_MS) / barMs) - first, length - 1)];
    if (!bar) continue;
    bar.runs += runs;
    bar.failures += failures;
  }
  return bars;
}

/** The shortest range that holds every run. */
function rangeFor(tallies: Streams["tallies"], nowMs: number): Range {
  const [oldest = Infinity] = tallies.keys();
  return NAMES.find((name) => nowMs - oldest * TALLY_MS < (RANGES[name].bars - 1) * RANGES[name].barMs) ?? "24 h";
}

const told = ({ runs, failures }: Totals): string => `${counted(runs, "run")} ended, ${count(failures)} failed`;

export function Plot({ watch, chosen }: { watch: Watch<Streams>; chosen: Signal<Range | undefined> }): VNode {
  const { tallies } = watch.recording;
  const nowMs = second.value * 1000;
  const range = chosen.value ?? rangeFor(tallies, nowMs);
  const bars = barsOf(tallies, range, nowMs);
  const sum = (name: keyof Totals): number => bars.reduce((total, bar) => total + bar[name], 0);
  const total = { runs: sum("runs"), failures: sum("failures") };
  const peak = Math.max(...bars.map(({ runs }) => runs));
  const firstToken = watch.recording.firstTokenSince(bars[0]?.from ?? 0);
  // One failure among a thousand runs must still be seen.
  const height = (runs: number): string => `${runs && Math.max(3, (100 * runs) / peak)}%`;

  const ranges = <Segments label="Range" options={LABELS} value={range} onChange={(name) => (chosen.value = name)} />;
  return (
    <Panel name="Runs" aside={ranges}>
      <figure class="plot">
        <figcaption>
          <span class="busy">{count(total.runs)} ended</span>
          <span class="bad">{count(total.failures)} failed</span>
          {firstToken && (
            <span>
              First token: median <b>{duration(firstToken.median)}</b>, 95th percentile{" "}
              <b>{duration(firstToken.p95)}</b>
            </span>
          )}
          <span>{peak > 0 && `Peak ${count(peak)} in ${RANGES[range].bar}`}</span>
        </figcaption>
        <div class="bars" role="img" aria-label={`In the last ${range}, ${told(total)}`}>
          {bars.map((bar) => (
            <div title={`${time(bar.from)}: ${told(bar)}`}>
              <span class="busy" style={{ height: height(bar.runs) }} />
              <span class="bad" style={{ height: height(bar.failures) }} />
            </div>
          ))}
        </div>
        <div class="axis">
          {[0, 1, 2].map((third) => (
            <span>{time(bars[(third * bars.length) / 3]?.from ?? nowMs).slice(0, 5)}</span>
          ))}
          <span>now</span>
        </div>
      </figure>
    </Panel>
  );
}
