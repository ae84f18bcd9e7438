import { setTimeout as sleep } from "node:timers/promises";
import type { Interruption } from "../../demo/stand-in/index.ts";
import { MiB } from "../../src/base/limits.ts";
import type { Random } from "./random.ts";
import { FLOOD, randomScript } from "./scripts.ts";
import type { Stage } from "./stage.ts";

/** Faults that took effect, by name. */
export type Tally = Record<string, number>;

export function count(tally: Tally, name: string, times = 1): void {
  tally[name] = (tally[name] ?? 0) + times;
}

type Fault = (stage: Stage, random: Random, tally: Tally) => void;

const interrupt =
  (how: Interruption): Fault =>
  ({ driver }, random) =>
    driver.agent?.interrupt(how, random.int(0, 12));

const refuse: Fault = ({ driver }, random) =>
  driver.agent?.refuse({ ...random.pick([{ status: 429, retryAfter: 1 }, { status: 503 }]), times: random.int(1, 2) });

const drop: Fault = ({ subscribers }, random, tally) => {
  const { connection } = random.pick(subscribers);
  connection?.destroy();
  if (connection) count(tally, "subscriber dropped");
};

const stall: Fault = ({ subscribers }, random, tally) => {
  const { connection } = random.pick(subscribers);
  connection?.pause();
  setTimeout(() => connection?.resume(), random.int(200, 4000));
  if (connection) count(tally, "subscriber stalled");
};

const resetHub: Fault = async (stage, _random, tally) => {
  if (await stage.reset("HUB", stage.stream)) count(tally, "Hub reset");
};

const resetEdge: Fault = async (stage, _random, tally) => {
  if (await stage.reset("EDGE", `${stage.stream}/enam/0`)) count(tally, "Edge reset");
};

// A user who presses stop is no fault and is not counted, but meets the faults at awkward moments.
const cancel: Fault = ({ driver }) => driver.stop();

const hangOnCancel: Fault = ({ driver }, random) => {
  if (driver.agent) driver.agent.hangsOnCancel = random.pick(["acting", "idle"] as const);
  void driver.stop();
};

export const FAULTS: Fault[] = [
  ...[interrupt("cut"), interrupt("end"), interrupt("stall"), refuse],
  ...[drop, drop, stall, stall],
  ...[resetHub, resetEdge, cancel, hangOnCancel],
];

/** A planned fault of the upstream misses if the run ends first, so these are counted from the upstream's record. */
export function countUpstreamFaults({ driver }: Stage, tally: Tally): void {
  for (const { sent, requests, hangsOnCancel } of driver.agents) {
    const cancels = requests.filter(({ path, status }) => path.endsWith("/cancel") && status === 200);
    count(tally, "upstream hung on a cancel", hangsOnCancel ? cancels.length : 0);
    count(tally, "upstream cut", sent.cut + sent.end);
    count(tally, "upstream stalled", sent.stall);
    count(tally, "upstream refused", requests.filter(({ status }) => status === 429 || status === 503).length);
  }
}

/** Stalls every subscriber of a stream under more data than sockets buffer, so that the relay has to pause them. */
export async function flood(stage: Stage, tally: Tally): Promise<void> {
  const connections = stage.subscribers.flatMap(({ connection }) => connection ?? []);
  for (const connection of connections) connection.pause();
  count(tally, "subscriber stalled under a flood", connections.length);
  await stage.driver.run(FLOOD, { output: "archive ".repeat((1.5 * MiB) / 8) });
  await stage.observe();
  for (const connection of connections) connection.resume();
}

/** An idle subscriber's response is given up after 5 s, and the runtime lets the object sleep 10 s later. */
const NAP_MS = 17_000;

/** Leaves a stream alone until its Hub has slept under its subscribers. An alarm can spoil a try. */
export async function nap({ driver, random }: Stage, reached: Tally): Promise<void> {
  await driver.run(randomScript(random));
  for (let tries = 0; tries < 3; tries++) {
    await sleep(NAP_MS);
    await driver.run(randomScript(random));
    // A Hub counts joins from when it woke.
    const { hub, subscribers } = await driver.backend.request<any>("");
    if (hub.joins === 0) return count(reached, "SSE subscribers whose Hub slept", subscribers.sse);
  }
}

/** Waits until a start or a tool output is on its way, where a crash is most likely to make it happen twice. */
export async function nextPost(stages: Stage[], random: Random): Promise<void> {
  const posted = Promise.withResolvers<void>();
  for (const { driver } of stages) driver.onPost = posted.resolve;
  await Promise.race([posted.promise, sleep(1000)]);
  await sleep(random.int(0, 25));
}
