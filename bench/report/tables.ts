import type { Result } from "../run.ts";
import { SCENARIOS, type Scenario, type ScenarioName } from "../scenarios.ts";
import { SYSTEMS } from "../systems/index.ts";
import type { Verdict } from "../targets.ts";
import { HEADINGS } from "../trials/trial.ts";
import { number, section, TRANSPORT_LABELS, table } from "./format.ts";
import { profileTable } from "./profile.ts";

const DETAILS: Scenario["columns"] = ["deliveredPercent", "serverPercent", "generatorPercent", "lagMs"];

function labelOf({ scenario, variant, system, transports }: Result): string {
  const { systems, transports: choices }: Scenario = SCENARIOS[scenario];
  const names = [variant, (systems.length > 1 || !variant) && SYSTEMS[system].label];
  return [choices.length > 1 && TRANSPORT_LABELS[transports], ...names].filter(Boolean).join(": ");
}

export function scenarioTable(name: ScenarioName, results: Result[], details: boolean): string | undefined {
  if (results.length === 0) return undefined;
  const { title, note, columns: usual }: Scenario = SCENARIOS[name];
  const columns = details ? [...usual, ...DETAILS] : usual;
  const header = ["", ...columns.map((column) => HEADINGS[column])];
  const rows = results.map((result) => [
    labelOf(result) + (result.problem ? " †" : ""),
    ...columns.map((column) => number(result.figures[column])),
  ]);
  const problems = results.map(({ problem, figures: { deliveredPercent } }, index) => {
    const share = deliveredPercent === undefined ? "" : `, with ${number(deliveredPercent)}% delivered`;
    return problem && `† ${labelOf(results[index] as Result)}: ${problem}${share}.`;
  });
  const profiles = results.map(
    (result) => result.profile && profileTable(labelOf(result), result.profile, result.script ?? ""),
  );
  return section(title, table(header, rows), note, problems.filter(Boolean).join(" "), ...profiles);
}

export function targetTable(verdicts: Verdict[]): string | undefined {
  if (verdicts.length === 0) return undefined;
  const rows = verdicts.map(({ target: { claim, row, bound, limit, unit }, measured, met, partial }) => [
    SCENARIOS[row.scenario].transports.length > 1 ? `${claim} (${TRANSPORT_LABELS[row.transports]})` : claim,
    measured === undefined ? "no figure" : `${number(measured)}${unit}${partial ? " †" : ""}`,
    `${bound} ${number(limit)}${unit}`,
    met ? "met" : "**missed**",
  ]);
  const footnote = "† The peer was stopped. Its figure is for the events that it had delivered by then.";
  return section(
    "Targets",
    table(["", "measured", "target", "result"], rows),
    verdicts.some(({ partial }) => partial) ? footnote : undefined,
  );
}
