import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import type { Plan } from "./run.ts";
import { SCENARIOS, type ScenarioName } from "./scenarios.ts";
import { SYSTEMS, type SystemName } from "./systems/index.ts";

const SCENARIO_NAMES = Object.keys(SCENARIOS) as ScenarioName[];
const SYSTEM_NAMES = Object.keys(SYSTEMS) as SystemName[];

export const USAGE = `Usage: npm run bench -- [options]

  --scenarios a,b    which of those below to run (default: all)
  --systems a,b      ${SYSTEM_NAMES.join(", ")} (default: all)
  --transports a,b   sse, ws (default: both)
  --runs n           runs to take the median of (default: 3)
  --chart file.svg   also draw a chart
  --profile          add a run of the relay under the CPU profiler, and print its top entries

${SCENARIO_NAMES.map((name) => `  ${name.padEnd(10)} ${SCENARIOS[name].title}`).join("\n")}

Markdown goes to standard output and progress to standard error.`;

export interface Options extends Plan {
  scenarios: ScenarioName[];
  chart: string | undefined;
  help: boolean;
}

export function parseOptions(args: string[]): Options {
  const { values } = parseArgs({
    args,
    options: {
      scenarios: { type: "string" },
      systems: { type: "string" },
      transports: { type: "string" },
      runs: { type: "string", default: "3" },
      chart: { type: "string" },
      profile: { type: "boolean", default: false },
      help: { type: "boolean", default: false },
    },
  });
  const { chart, profile, help } = values;
  if (!/^[1-9]\d*$/.test(values.runs)) throw new Error(`--runs takes a whole number from 1, not "${values.runs}".`);
  if (chart && !existsSync(dirname(chart))) throw new Error(`--chart: there is no folder "${dirname(chart)}".`);
  return {
    scenarios: pick("scenarios", values.scenarios, SCENARIO_NAMES),
    systems: pick("systems", values.systems, SYSTEM_NAMES),
    transports: pick("transports", values.transports, ["sse", "ws"]),
    runs: Number(values.runs),
    chart,
    profile,
    help,
  };
}

function pick<Name extends string>(flag: string, list: string | undefined, known: Name[]): Name[] {
  const names = list?.split(",").map((name) => name.trim()) ?? known;
  const stranger = names.find((name) => !known.includes(name as Name));
  if (stranger !== undefined) throw new Error(`--${flag} has no "${stranger}". Choose from: ${known.join(", ")}.`);
  return known.filter((name) => names.includes(name));
}
