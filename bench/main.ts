import { writeFileSync } from "node:fs";
import { type Options, parseOptions, USAGE } from "./options.ts";
import { chart } from "./report/chart.ts";
import { freePlanTable } from "./report/free-plan.ts";
import { machineSection } from "./report/machine.ts";
import { updatePage } from "./report/page.ts";
import { scenarioTable, targetTable } from "./report/tables.ts";
import { type Result, runScenario } from "./run.ts";
import { SCENARIOS, type Scenario, type ScenarioName } from "./scenarios.ts";
import { isOurs, SYSTEMS, type SystemName } from "./systems/index.ts";
import { measureAgainst } from "./systems/relay.ts";
import { judge } from "./targets.ts";

function isInstalled(name: SystemName): boolean {
  const reason = SYSTEMS[name].missing?.();
  if (reason) console.error(`Skipping ${SYSTEMS[name].label}: ${reason}.`);
  return !reason;
}

async function bench(options: Options): Promise<void> {
  if (process.platform !== "linux")
    throw new Error("The benchmark reads CPU and memory from /proc, so it needs Linux.");
  if (options.against) await measureAgainst(options.against);
  const plan = { ...options, systems: options.systems.filter(isInstalled) };
  const results: Result[] = [];
  const sections = new Map<string, string>();
  const report = (name: string, render: (rows: Result[]) => string | undefined, rows = results): void => {
    const markdown = render(rows);
    if (markdown) console.log(markdown);
    // A page describes this version alone.
    const forPage = render(rows.filter(({ system }) => system !== "earlier"));
    if (forPage) sections.set(name, forPage);
  };
  async function play(scenario: ScenarioName): Promise<void> {
    const rows = await runScenario(scenario, plan);
    report(scenario, (shown) => scenarioTable(scenario, shown, options.details), rows);
    results.push(...rows);
  }
  const running: Promise<void>[] = [];
  for (const scenario of options.scenarios) {
    running.push(play(scenario));
    const { overlapsNext }: Scenario = SCENARIOS[scenario];
    if (!overlapsNext) await Promise.all(running);
  }
  await Promise.all(running);
  if (results.length === 0) throw new Error("None of those scenarios runs on those systems and transports.");
  report("free-plan", freePlanTable);
  report("targets", (rows) => targetTable(judge(rows)));
  report("machine", () => machineSection(options.runs));
  if (options.update) updatePage(options.update, sections);
  if (options.chart) writeFileSync(options.chart, chart(results));
  // A missed ratio can be a busy machine. A lost event cannot.
  if (results.some(({ system, problem }) => isOurs(system) && problem)) process.exitCode = 1;
}

try {
  const options = parseOptions(process.argv.slice(2));
  if (options.help) console.log(USAGE);
  else await bench(options);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}

// A server that failed to start may still hold the event loop; exiting removes it.
process.exit();
