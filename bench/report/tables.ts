import type { Result } from "../run.ts";
import { SCENARIOS, type Scenario, type ScenarioName } from "../scenarios.ts";
import { SYSTEMS } from "../systems/index.ts";
import type { Verdict } from "../targets.ts";
import type { Figures } from "../trials/trial.ts";
import { number, section, TRANSPORT_LABELS, table } from "./format.ts";
import { profileTable } from "./profile.ts";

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
  restingHeapMb: "live heap at rest (MB)",
  replayHeapMb: "added by a replay (MB)",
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
  const profiles = results.map(
    (result) =>
      result.profile && profileTable(`${labelOf(result)}, ${TRANSPORT_LABELS[result.transports]}`, result.profile),
  );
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
