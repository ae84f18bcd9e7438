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

/** A ping every 15 s, of which twenty count as one request. */
const PING_REQUESTS = DAY_SECONDS / 15 / 20;

/** A WebSocket reconnects with a new token each hour. That takes a row and three requests. */
const SOCKET_TAB = { rows: 24, requests: 24 * 3 + PING_REQUESTS, seconds: 24 * LINGER_SECONDS };

/** A quiet SSE response has spent its Worker's 10 ms of CPU after 90 s. Its reconnect takes a row and two requests. */
const SSE_RECONNECTS = DAY_SECONDS / 90;
const SSE_TAB = { ...SOCKET_TAB, rows: SSE_RECONNECTS, requests: 2 * SSE_RECONNECTS + PING_REQUESTS };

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
    const seconds = BILLED_RUN.events / BILLED_RUN.perSecond + LINGER_SECONDS;
    const run = { rows: rows + UNCOUNTED.rows, requests: requests + UNCOUNTED.requests, seconds };
    return [[SYSTEMS[system].label, covered(run), covered(SOCKET_TAB), covered(SSE_TAB)]];
  });
  if (rows.length === 0) return undefined;
  return section(
    "What the Free plan covers in a day",
    table(["", "runs of 1,000 deltas", "or idle WebSocket tabs", "or idle SSE tabs"], rows),
    "Calculated, with the measured counts of a run and each tab on a stream of its own. The allowance that runs out first is in brackets.",
  );
}
