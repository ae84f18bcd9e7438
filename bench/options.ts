import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import type { Plan } from "./run.ts";
import { GROUPS, SCENARIOS, type ScenarioName } from "./scenarios.ts";
import { SYSTEMS, type SystemName } from "./systems/index.ts";

const SCENARIO_NAMES = Object.keys(SCENARIOS) as ScenarioName[];
const SYSTEM_NAMES = Object.keys(SYSTEMS) as SystemName[];

const describe = (name: ScenarioName): string => `  ${name.padEnd(10)} ${SCENARIOS[name].title}`;

export const USAGE = `Usage: npm run bench -- [options]

  --scenarios a,b    which of those below to run, or their groups (default: all)
  --systems a,b      ${SYSTEM_NAMES.join(", ")} (default: all)
  --transports a,b   sse, ws (default: both)
  --runs n           runs to take the median of, in the rows that are repeated (default: 3)
  --against version  a git revision or a folder of the project, to measure as the system "earlier"
  --update file.md   also replace the tables in a page such as docs/performance.md
  --chart file.svg   also draw a chart
  --profile          add a run of the relay under the CPU profiler, and print its top entries
  --details          add the columns that show whether the server or the load generator was the limit

${Object.entries(GROUPS)
  .map(([group, names]) => [`${group}:`, ...(names as ScenarioName[]).map(describe)].join("\n"))
  .join("\n\n")}

Markdown goes to standard output and progress to standard error.`;

export interface Options extends Plan {
  scenarios: ScenarioName[];
  against?: string;
  update?: string;
  chart?: string;
  details: boolean;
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
      against: { type: "string" },
      update: { type: "string" },
      details: { type: "boolean", default: false },
      chart: { type: "string" },
      profile: { type: "boolean", default: false },
      help: { type: "boolean", default: false },
    },
  });
  const { chart, update } = values;
  if (update && !existsSync(update)) throw new Error(`--update: there is no file "${update}".`);
  if (!/^[1-9]\d*$/.test(values.runs)) throw new Error(`--runs takes a whole number from 1, not "${values.runs}".`);
  if (chart && !existsSync(dirname(chart))) throw new Error(`--chart: there is no folder "${dirname(chart)}".`);
  return {
    ...values,
    scenarios: pick("scenarios", values.scenarios, SCENARIO_NAMES),
    systems: pick("systems", values.systems, SYSTEM_NAMES),
    transports: pick("transports", values.transports, ["sse", "ws"]),
    runs: Number(values.runs),
  };
}

function pick<Name extends string>(flag: string, list: string | undefined, known: Name[]): Name[] {
  const names = list?.split(",").flatMap((name) => GROUPS[name.trim()] ?? name.trim()) ?? known;
  const stranger = names.find((name) => !known.includes(name as Name));
  if (stranger !== undefined) throw new Error(`--${flag} has no "${stranger}". Choose from: ${known.join(", ")}.`);
  return known.filter((name) => names.includes(name));
}
