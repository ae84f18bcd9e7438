import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { startStandIn } from "../../demo/stand-in/index.ts";
import { type Bundle, startWorkerd } from "../../harness/workerd.ts";
import { startReceiver } from "../support/receiver.ts";
import type { Evidence } from "./check.ts";
import { count, countUpstreamFaults, FAULTS, flood, nap, nextPost, type Tally } from "./faults.ts";
import type { Random } from "./random.ts";
import { randomScript } from "./scripts.ts";
import { Stage, WEBHOOK } from "./stage.ts";

export interface Plan {
  streams: number;
  /** A round is about four seconds of smaller faults and then a SIGKILL. */
  rounds: number;
  /** Which rounds begin with a flood, counted from 0. */
  floods: number[];
  /** Which rounds last until a stream has slept. */
  naps: number[];
}

export interface Aftermath {
  streams: Evidence[];
  faults: Tally;
  /** What else was in play. */
  reached: Tally;
  /** The ids of the webhooks whose signature did not verify. */
  unsigned: string[];
  /** The end of what workerd printed. */
  logs: string;
}

const FAULTS_PER_ROUND = 12;
const PACE_MS = 12;
const PUBLISH_MS = 400;

const SETTINGS = {
  PUBLIC_STREAMS: "chaos-*",
  SUBSCRIBERS_PER_OBJECT: 4,
  UPSTREAM_SILENCE_SECONDS: 2,
  WEBHOOK_KINDS: WEBHOOK.kinds,
};

/** Keeps runs going on a relay while everything around it fails, then lets it settle and gathers the evidence. */
export async function storm(bundle: Bundle, plan: Plan, random: Random): Promise<Aftermath> {
  const faults: Tally = {};
  const reached: Tally = {};
  let raging = true;

  const luck = random.fork("receiver");
  const receiver = await startReceiver((_delivery, reply) => {
    if (!raging || !luck.oneIn(12)) return true;
    count(faults, "webhook refused or cut");
    return void (luck.oneIn(2) ? reply.raw(500, {}) : reply.cut());
  });
  const azure = await startStandIn();
  const [key, tokenSecret] = [randomBytes(24).toString("hex"), randomBytes(24).toString("hex")];
  const secrets = { RELAY_API_KEY: key, RELAY_TOKEN_SECRET: tokenSecret, ...azure.secrets, ...receiver.vars };
  const relay = await startWorkerd(bundle, { vars: { ...SETTINGS, ...secrets, UPSTREAMS: { azure: azure.upstream } } });

  const stage = (name: string | number, audience?: number) =>
    new Stage({ url: relay.url, key, azure, receiver }, `chaos-${name}`, random, audience);
  const busy = Array.from({ length: plan.streams }, (_, number) => stage(number));
  const [flooded, sleepy] = [stage("flood"), stage("nap", SETTINGS.SUBSCRIBERS_PER_OBJECT)];
  const stages = [...busy, flooded, sleepy];

  flooded.admit(0);
  sleepy.admit(0);
  const work = busy.map(async (each) => {
    each.admit(plan.rounds * 2000);
    while (raging) await each.driver.run(randomScript(each.random), { paceMs: PACE_MS });
  });
  const publishing = busy.map(async (each) => {
    while (raging) await Promise.all([each.publish(), sleep(PUBLISH_MS)]);
  });

  for (let round = 0; round < plan.rounds; round++) {
    const flooding = plan.floods.includes(round) && sleep(1000).then(() => flood(flooded, faults));
    const napping = plan.naps.includes(round) && sleep(1000).then(() => nap(sleepy, reached));
    for (let fault = 0; fault < FAULTS_PER_ROUND; fault++) {
      await sleep(random.int(0, 600));
      random.pick(FAULTS)(random.pick(busy), random, faults);
    }
    await Promise.all([flooding, napping, ...busy.map((each) => each.observe())]);
    if (random.oneIn(2)) await nextPost(busy, random);
    await relay.kill();
    count(faults, "SIGKILL");
    await sleep(random.int(0, 300));
    await relay.restart();
  }

  raging = false;
  await Promise.all([...work, ...publishing]);
  await Promise.all(stages.map((each) => each.settle()));
  await relay.restart();
  const streams = await Promise.all(stages.map((each) => each.evidence()));
  await Promise.all([relay.stop(), azure.close(), receiver.stop()]);

  for (const each of stages) {
    countUpstreamFaults(each, faults);
    count(reached, "Edges", each.peak.edges);
    count(reached, "subscribers paused by the relay", each.peak.paused);
    count(reached, "starts sent again", each.driver.retries);
    count(reached, "starts through the proxy", each.driver.proxied);
    count(reached, "events published", each.published);
  }
  count(reached, "webhooks sent", receiver.deliveries.length);
  const unsigned = receiver.deliveries.filter(({ isVerified }) => !isVerified).map(({ id }) => id);
  return { streams, faults, reached, unsigned, logs: relay.logs() };
}
