import { writeFileSync } from "node:fs";
import { type Options, parseOptions, USAGE } from "./options.ts";
import { chart } from "./report/chart.ts";
import { machineSection } from "./report/machine.ts";
import { scenarioTable, targetTable } from "./report/tables.ts";
import { type Result, runScenario } from "./run.ts";
import { SYSTEMS, type SystemName } from "./systems/index.ts";
import { judge } from "./targets.ts";

function isInstalled(name: SystemName): boolean {
  const reason = SYSTEMS[name].missing?.();
  if (reason) console.log(`${SYSTEMS[name].label} is skipped: ${reason}.\n`);
  return !reason;
}

async function bench(options: Options): Promise<void> {
  if (process.platform !== "linux")
    throw new Error("The benchmark reads CPU and memory from /proc, so it needs Linux.");
  const plan = { ...options, systems: options.systems.filter(isInstalled) };
  const results: Result[] = [];
  for (const scenario of options.scenarios) {
    const rows = await runScenario(scenario, plan);
    if (rows.length > 0) console.log(scenarioTable(scenario, rows));
    results.push(...rows);
  }
  if (results.length === 0) throw new Error("None of those scenarios runs on those systems and transports.");
  const verdicts = judge(results);
  if (verdicts.length > 0) console.log(targetTable(verdicts));
  console.log(machineSection(options.runs));
  if (options.chart) writeFileSync(options.chart, chart(results));
  // A missed ratio can be a busy machine. A lost event cannot.
  if (results.some(({ system, problem }) => system === "relay" && problem)) process.exitCode = 1;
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
