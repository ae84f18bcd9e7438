// `npm run chaos`: crashes the relay and all around it while runs stream, then checks that nothing was lost.

import { randomInt } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { bundleRelay } from "../../harness/workerd.ts";
import { messageOf } from "../../src/base/errors.ts";
import { isTerminal } from "../../src/events/kinds.ts";
import { type CheckName, check, problemsOf, type Verdict } from "./check.ts";
import { count, type Tally } from "./faults.ts";
import { checkTheChecker } from "./forgeries.ts";
import { longStorm } from "./long-storm.ts";
import { Random } from "./random.ts";
import { type Aftermath, storm } from "./storm.ts";
import { checkTranscripts } from "./transcript-checks.ts";

const USAGE = `Usage: npm run chaos -- [options]
  --short          about a minute and a half instead of about six
  --seed SEED      the same scripts and the same plan of faults; the timing still varies
  --break-resume   use a relay that resumes wrongly, so that the checker must fail
  --save FILE      write the logs and what each subscriber saw to FILE, as JSON`;

const PLANS = {
  full: {
    streams: 4,
    rounds: 36,
    floods: [3, 15, 27],
    naps: [8, 22],
    least: { faults: 201, kills: 30 },
    longRounds: 12,
  },
  short: { streams: 3, rounds: 4, floods: [1], naps: [2], least: { faults: 25, kills: 4 }, longRounds: 4 },
  broken: { streams: 2, rounds: 1, floods: [], naps: [] },
};

const RELAY = join(import.meta.dirname, "../support/worker.ts");
const BROKEN_RELAY = join(import.meta.dirname, "broken-resume.ts");
const SHOWN_PROBLEMS = 5;
const IN_PLAY = ["Edges", "starts through the proxy", "events published", "SSE subscribers whose Hub slept"];
const IN_LONG_PLAY = [
  "round refused for now",
  "round refused for good",
  "run interrupted",
  "stream without its single events",
];

function readOptions() {
  const [flag, text] = [{ type: "boolean" }, { type: "string" }] as const;
  try {
    return parseArgs({ options: { short: flag, "break-resume": flag, seed: text, save: text } }).values;
  } catch (error) {
    console.error(`${messageOf(error)}\n${USAGE}`);
    process.exit(2);
  }
}

const total = (tally: Tally): number => Object.values(tally).reduce((sum, times) => sum + times, 0);

function printFigures({ streams, faults, reached }: Aftermath): void {
  const [runs, events]: [Tally, Tally] = [{}, {}];
  for (const { log, witnesses } of streams) {
    for (const { kind } of log) if (isTerminal(kind)) count(runs, kind);
    count(events, "logged", log.length);
    count(events, "of them made up by recovery", log.filter((event) => event.synthetic).length);
    for (const witness of witnesses) count(events, "delivered", witness.events.length);
  }
  const sections = {
    [`${total(faults)} faults`]: faults,
    [`${total(runs)} runs`]: runs,
    Events: events,
    Also: reached,
  };
  for (const [title, tally] of Object.entries(sections)) printTally(title, tally);
}

function printTally(title: string, tally: Tally): void {
  console.log(`\n${title}`);
  for (const [name, times] of Object.entries(tally).sort()) console.log(`${String(times).padStart(8)}  ${name}`);
}

function checkCoverage({ faults, reached }: Aftermath, least: { faults: number; kills: number }): Verdict {
  const needs: [what: string, got: number | undefined, least: number][] = [
    ["faults", total(faults), least.faults],
    ["SIGKILL", faults.SIGKILL, least.kills],
    ...IN_PLAY.map((what) => [what, reached[what], 1]),
  ];
  return {
    name: `at least ${least.faults} faults took effect, ${least.kills} of them SIGKILL, with all features in play`,
    problems: needs.flatMap(([what, got = 0, needed]) => (got < needed ? [`only ${got} ${what}`] : [])),
  };
}

async function checkBrokenResume(random: Random): Promise<Verdict> {
  const { streams } = await storm(await bundleRelay(BROKEN_RELAY), PLANS.broken, random);
  const mustFail: CheckName[] = ["no subscriber has a hole", "no subscriber has a repeat or a swap"];
  return {
    name: "a relay that resumes wrongly is caught",
    problems: mustFail.filter((name) => problemsOf(name, streams).length === 0).map((name) => `"${name}" passed`),
  };
}

const { short, seed = String(randomInt(1e6)), save, "break-resume": broken } = readOptions();
const plan = short ? PLANS.short : PLANS.full;
const random = new Random(seed);
console.log(`Seed ${seed}: ${plan.rounds} rounds of faults${broken ? ", with resume broken on purpose" : ""}.`);

const bundle = await bundleRelay(broken ? BROKEN_RELAY : RELAY);
const aftermath = await storm(bundle, plan, random);
if (save) writeFileSync(save, JSON.stringify(aftermath));
printFigures(aftermath);

const verdicts = [
  ...check(aftermath.streams),
  checkCoverage(aftermath, plan.least),
  { name: "every webhook is signed", problems: aftermath.unsigned },
  checkTheChecker(aftermath.streams),
];
if (!broken) verdicts.push(await checkBrokenResume(random.fork("broken")));

if (!broken) {
  const { records, faults } = await longStorm(bundle, plan.longRounds, random.fork("long"));
  const runs = records.flatMap((record) => record.runs).length;
  const tools = records.flatMap((record) => record.toolRuns).length;
  printTally(`Long conversations: ${runs} runs and ${tools} tool calls`, faults);
  const missing = IN_LONG_PLAY.filter((what) => !faults[what]).map((what) => `no ${what}`);
  verdicts.push(...checkTranscripts(records), { name: "long conversations met every fault", problems: missing });
}

console.log();
for (const { name, problems } of verdicts) {
  console.log(`${problems.length ? "FAIL" : "ok  "}  ${name}`);
  for (const problem of problems.slice(0, SHOWN_PROBLEMS)) console.log(`        ${problem}`);
  if (problems.length > SHOWN_PROBLEMS) console.log(`        and ${problems.length - SHOWN_PROBLEMS} more`);
}
const failed = verdicts.filter(({ problems }) => problems.length).length;
console.log(`\n${verdicts.length - failed} passed, ${failed} failed`);
process.exit(failed ? 1 : 0);
