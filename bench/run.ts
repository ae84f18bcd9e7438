import { setTimeout as sleep } from "node:timers/promises";
import { SCENARIOS, type Scenario, type ScenarioName } from "./scenarios.ts";
import { isOurs, SYSTEMS, type SystemName } from "./systems/index.ts";
import type { System } from "./systems/system.ts";
import { type Figures, median, type Outcome, type Transports, type Trial, transportsOf } from "./trials/trial.ts";

/** Rows that run together start this far apart, so that their busy moments do not meet. */
const APART_MS = 5000;

/** One row of a scenario's table. */
export interface Entry {
  scenario: ScenarioName;
  variant: string;
  system: SystemName;
  transports: Transports;
}

export interface Result extends Entry, Outcome {
  /** The bundle that `profile` refers to. */
  script?: string;
}

export interface Plan {
  systems: SystemName[];
  transports: Transports[];
  runs: number;
  profile: boolean;
}

interface TableRow {
  entry: Entry;
  outcomes: Outcome[];
}

export async function runScenario(scenario: ScenarioName, plan: Plan): Promise<Result[]> {
  const rows: TableRow[] = entriesOf(scenario, plan).map((entry) => ({ entry, outcomes: [] }));
  // Bundling would disturb a row that is already running.
  // A bundle that fails does so again in its own row.
  for (const { entry } of rows) await SYSTEMS[entry.system].bundle?.().catch(() => {});
  // Going through all rows in each run spreads any drift in the machine's speed over all systems.
  for (let run = 1; run <= plan.runs; run++) {
    await runOnce(run === 1 ? rows : rows.filter(isRepeated), SCENARIOS[scenario]);
  }
  const results: Result[] = [];
  for (const { entry, outcomes } of rows) {
    // The profiler costs CPU, so it gets a run that no figure comes from.
    const profiled = plan.profile && isOurs(entry.system) ? await attempt(entry, true) : undefined;
    const script = profiled && (await SYSTEMS[entry.system].bundle?.(true))?.script;
    results.push({ ...entry, ...summarize(outcomes), profile: profiled?.profile, script });
  }
  return results;
}

async function runOnce(rows: TableRow[], { together, sideBySide }: Scenario): Promise<void> {
  const runRow = async ({ entry, outcomes }: TableRow): Promise<unknown> => outcomes.push(await attempt(entry, false));
  const groups = Map.groupBy(rows, (row) => (sideBySide ? `${row.entry.variant} ${row.entry.transports}` : row));
  const attempts: Promise<unknown>[] = [];
  for (const group of groups.values()) {
    attempts.push(Promise.all(group.map(runRow)));
    await (together ? sleep(APART_MS) : attempts.at(-1));
  }
  await Promise.all(attempts);
}

/** A peer that could not keep up is not tried again. */
function isRepeated({ entry: { scenario, system }, outcomes }: TableRow): boolean {
  const { repeats = [] }: Scenario = SCENARIOS[scenario];
  return repeats.includes(system) && (isOurs(system) || !outcomes[0]?.problem);
}

function entriesOf(scenario: ScenarioName, plan: Plan): Entry[] {
  const { transports, systems, variants }: Scenario = SCENARIOS[scenario];
  return transports
    .filter((choice) => choice === "both" || plan.transports.includes(choice))
    .flatMap((choice) =>
      Object.keys(variants).flatMap((variant) =>
        systems
          .filter((system) => plan.systems.includes(system))
          .filter((system) => transportsOf(choice).every((each) => SYSTEMS[system].transports?.includes(each) ?? true))
          .map((system) => ({ scenario, variant, system, transports: choice })),
      ),
    );
}

async function attempt({ scenario, variant, system, transports }: Entry, profile: boolean): Promise<Outcome> {
  const { variants }: Scenario = SCENARIOS[scenario];
  const trial = variants[variant] as Trial;
  const start = performance.now();
  const outcome = await trial({ system: SYSTEMS[system] as System, transports, profile }).catch(
    (error: Error): Outcome => ({ figures: {}, problem: error.message }),
  );
  const name = [scenario, variant, system, transports].filter(Boolean).join(", ");
  console.error(`${name}: ${outcome.problem ?? "done"} (${((performance.now() - start) / 1000).toFixed(1)} s)`);
  return outcome;
}

/** Each figure's median. A problem in any run is reported, since a median would hide it. */
function summarize(outcomes: Outcome[]): Outcome {
  const figures: Figures = {};
  for (const name of new Set(outcomes.flatMap((each) => Object.keys(each.figures) as (keyof Figures)[]))) {
    const values = outcomes.flatMap((each) => each.figures[name] ?? []);
    if (values.length > 0) figures[name] = median(values);
  }
  const problems = outcomes.flatMap(({ problem }) => problem?.split("\n")[0] ?? []);
  const share = outcomes.length > 1 ? ` (${problems.length} of ${outcomes.length} runs)` : "";
  return { figures, problem: problems[0] && problems[0] + share };
}
