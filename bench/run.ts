import { SCENARIOS, type Scenario, type ScenarioName } from "./scenarios.ts";
import { SYSTEMS, type SystemName } from "./systems/index.ts";
import { type Figures, median, type Outcome, type Transports, type Trial, transportsOf } from "./trials/trial.ts";

/** One row of a scenario's table. */
export interface Entry {
  scenario: ScenarioName;
  variant: string;
  system: SystemName;
  transports: Transports;
}

export interface Result extends Entry, Outcome {}

export interface Plan {
  systems: SystemName[];
  transports: Transports[];
  runs: number;
  profile: boolean;
}

export async function runScenario(scenario: ScenarioName, plan: Plan): Promise<Result[]> {
  const rows = entriesOf(scenario, plan).map((entry) => ({ entry, outcomes: [] as Outcome[] }));
  const { once }: Scenario = SCENARIOS[scenario];
  // Taking turns spreads any drift in the machine's speed over all systems.
  for (let run = 1; run <= (once ? 1 : plan.runs); run++) {
    for (const { entry, outcomes } of rows) {
      const givenUp = entry.system !== "relay" && outcomes[0]?.problem;
      if (!givenUp) outcomes.push(await attempt(entry, false));
    }
  }
  const results: Result[] = [];
  for (const { entry, outcomes } of rows) {
    // The profiler costs CPU, so it gets a run that no figure comes from.
    const profiled = plan.profile && entry.system === "relay" ? await attempt(entry, true) : undefined;
    results.push({ ...entry, ...summarize(outcomes), profile: profiled?.profile });
  }
  return results;
}

function entriesOf(scenario: ScenarioName, plan: Plan): Entry[] {
  const { transports, systems, variants }: Scenario = SCENARIOS[scenario];
  return transports
    .filter((choice) => choice === "both" || plan.transports.includes(choice))
    .flatMap((choice) =>
      systems
        .filter((system) => plan.systems.includes(system))
        .filter((system) => transportsOf(choice).every((each) => SYSTEMS[system].transports.includes(each)))
        .flatMap((system) =>
          Object.keys(variants).map((variant) => ({ scenario, variant, system, transports: choice })),
        ),
    );
}

async function attempt({ scenario, variant, system, transports }: Entry, profile: boolean): Promise<Outcome> {
  const { variants }: Scenario = SCENARIOS[scenario];
  const trial = variants[variant] as Trial;
  const start = performance.now();
  const outcome = await trial({ system: SYSTEMS[system], transports, profile }).catch(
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
  return { figures, problem: problems[0] && `${problems[0]} (${problems.length} of ${outcomes.length} runs)` };
}
