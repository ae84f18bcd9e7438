import type { Profiler } from "node:inspector";
import type { Result } from "../run.ts";
import { SCENARIOS, type Scenario, type ScenarioName } from "../scenarios.ts";
import { SYSTEMS } from "../systems/index.ts";
import type { Verdict } from "../targets.ts";
import type { Figures } from "../trials/trial.ts";
import { number, section, TRANSPORT_LABELS, table } from "./format.ts";

const PROFILE_ENTRIES = 15;

const HEADINGS: Record<keyof Figures, string> = {
  cpuMs: "CPU (ms)",
  cpuMicrosPerEvent: "CPU per event (µs)",
  p50Ms: "p50 delay (ms)",
  p99Ms: "p99 delay (ms)",
  perSecond: "deliveries a second",
  deliveredPercent: "delivered (%)",
  bytesPerEvent: "bytes an event",
  rssMb: "peak RSS (MB)",
  heapMb: "live heap (MB)",
  serverPercent: "server (% of a core)",
  generatorPercent: "generator (% of a core)",
  lagMs: "generator's lag (ms)",
  hubWrites: "Hub writes",
  hubJoins: "Hub joins",
  edges: "Edges",
  heldBack: "paused or dropped",
  catchUpMs: "all caught up (ms)",
  resumeMs: "resume (ms)",
  replayMs: "full replay (ms)",
};

const labelOf = ({ variant, system }: Result): string => variant || SYSTEMS[system].label;

export function scenarioTable(name: ScenarioName, results: Result[]): string {
  const { title, note, columns }: Scenario = SCENARIOS[name];
  const header = ["", "transport", ...columns.map((column) => HEADINGS[column]), "count and order"];
  const rows = results.map((result) => [
    labelOf(result),
    TRANSPORT_LABELS[result.transports],
    ...columns.map((column) => number(result.figures[column])),
    result.problem ?? "right",
  ]);
  const profiles = results.map((result) => result.profile && profileTable(result, result.profile));
  return section(title, table(header, rows), note, ...profiles);
}

export function targetTable(verdicts: Verdict[]): string {
  const rows = verdicts.map(({ target: { claim, row, bound, limit, unit }, measured, met, partial }) => [
    claim,
    TRANSPORT_LABELS[row.transports],
    measured === undefined ? "no figure" : `${number(measured)}${unit}${partial ? " †" : ""}`,
    `${bound} ${number(limit)}${unit}`,
    met ? "met" : "**missed**",
  ]);
  const footnote = "† The peer was stopped. Its figure is for the events that it had delivered by then.";
  return section(
    "Targets",
    table(["", "transport", "measured", "target", "result"], rows),
    verdicts.some(({ partial }) => partial) ? footnote : undefined,
  );
}

/** Functions by their own time. `(program)` is all time outside JavaScript: the runtime, the kernel and waiting. */
function profileTable(result: Result, { nodes }: Profiler.Profile): string {
  const hitsOf = (some: Profiler.ProfileNode[]): number => some.reduce((sum, { hitCount = 0 }) => sum + hitCount, 0);
  const total = hitsOf(nodes);
  const functions = Map.groupBy(nodes, ({ callFrame: { functionName, lineNumber } }) =>
    [`\`${functionName || "(anonymous)"}\``, lineNumber >= 0 ? `, bundle line ${lineNumber + 1}` : ""].join(""),
  );
  const rows = [...functions]
    .map(([name, calls]) => ({ name, hits: hitsOf(calls) }))
    .sort((a, b) => b.hits - a.hits)
    .slice(0, PROFILE_ENTRIES)
    .map(({ name, hits }) => [name, number(hits), number((100 * hits) / total)]);
  return table([`profile: ${labelOf(result)}, ${TRANSPORT_LABELS[result.transports]}`, "samples", "%"], rows);
}
