import type { Result } from "../run.ts";
import { SYSTEMS } from "../systems/index.ts";
import { BILLED_RUN } from "../trials/billed-run.ts";
import { number, section, table } from "./format.ts";

/** What the Free plan gives Durable Objects each day. Its 13,000 GB-s are counted at 128 MB an object. */
const ALLOWANCE = { rows: 100_000, requests: 100_000, seconds: 13_000 / 0.128 };

const DAY_SECONDS = 24 * 3600;

/** A Hub is billed for this long after its subscribers' last event. From then on it may sleep, which is free. */
const LINGER_SECONDS = 5;

/** Two alarms ring after the count has ended: one looks after the run, and one deletes the stream. */
const UNCOUNTED = { rows: 1, requests: 2 };

/** A tab reconnects with a new token each hour. That takes a row and three requests. Its pings count as messages. */
const TAB = { rows: 24, requests: 24 * 3 + DAY_SECONDS / 15 / 20, seconds: 24 * LINGER_SECONDS };

const covered = (use: typeof ALLOWANCE): string => {
  const counts = (["rows", "requests", "seconds"] as const).map((name) => ({
    name,
    count: ALLOWANCE[name] / use[name],
  }));
  const least = counts.reduce((a, b) => (b.count < a.count ? b : a));
  return `${number(Math.floor(least.count))} (${least.name === "seconds" ? "duration" : least.name})`;
};

/** How far the Free plan goes, from the measured counts. */
export function freePlanTable(results: Result[]): string | undefined {
  const rows = results.flatMap(({ scenario, system, figures: { rows, requests } }) => {
    if (scenario !== "billed" || rows === undefined || requests === undefined) return [];
    const asleep = results.find((each) => each.scenario === "moments" && each.system === system)?.figures.asleepPercent;
    const seconds = BILLED_RUN.events / BILLED_RUN.perSecond + LINGER_SECONDS;
    const run = { rows: rows + UNCOUNTED.rows, requests: requests + UNCOUNTED.requests, seconds };
    const tab = asleep === 100 ? TAB : { ...TAB, seconds: DAY_SECONDS };
    return [[SYSTEMS[system].label, covered(run), asleep === undefined ? "–" : covered(tab)]];
  });
  if (rows.length === 0) return undefined;
  return section(
    "What the Free plan covers in a day",
    table(["", "such runs", "or idle SSE tabs, each on a stream of its own"], rows),
    "Calculated from the measured counts. The allowance that runs out first is in brackets.",
  );
}
