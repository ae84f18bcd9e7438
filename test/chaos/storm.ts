import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Bundle, startWorkerd } from "../../harness/workerd.ts";
import { startStandIn } from "../../src/demo/stand-in/index.ts";
import type { Evidence } from "./check.ts";
import { count, countUpstreamFaults, FAULTS, flood, nextPost, type Tally } from "./faults.ts";
import type { Random } from "./random.ts";
import { randomScript } from "./scripts.ts";
import { Stage } from "./stage.ts";

export interface Plan {
  streams: number;
  /** A round is about four seconds of smaller faults and then a SIGKILL. */
  rounds: number;
  /** Which rounds begin with a flood, counted from 0. */
  floods: number[];
}

export interface Aftermath {
  streams: Evidence[];
  faults: Tally;
  /** What else was in play. */
  reached: Tally;
  /** The end of what workerd printed. */
  logs: string;
}

const FAULTS_PER_ROUND = 12;
const PACE_MS = 12;

const SETTINGS = { PUBLIC_STREAMS: "chaos-*", SUBSCRIBERS_PER_OBJECT: 4, UPSTREAM_SILENCE_SECONDS: 2 };

/** Keeps runs going on a relay while everything around it fails, then lets it settle and gathers the evidence. */
export async function storm(bundle: Bundle, plan: Plan, random: Random): Promise<Aftermath> {
  const azure = await startStandIn();
  const [key, tokenSecret] = [randomBytes(24).toString("hex"), randomBytes(24).toString("hex")];
  const secrets = { RELAY_API_KEY: key, RELAY_TOKEN_SECRET: tokenSecret, ...azure.secrets };
  const relay = await startWorkerd(bundle, { vars: { ...SETTINGS, ...secrets, UPSTREAMS: { azure: azure.upstream } } });

  const stage = (name: string | number) => new Stage({ url: relay.url, key, azure }, `chaos-${name}`, random);
  const busy = Array.from({ length: plan.streams }, (_, number) => stage(number));
  const flooded = stage("flood");
  const stages = [...busy, flooded];
  const faults: Tally = {};
  let raging = true;

  flooded.admit(0);
  const work = busy.map(async (each) => {
    each.admit(plan.rounds * 2000);
    while (raging) await each.driver.run(randomScript(each.random), { paceMs: PACE_MS });
  });

  for (let round = 0; round < plan.rounds; round++) {
    const flooding = plan.floods.includes(round) && sleep(1000).then(() => flood(flooded, faults));
    for (let fault = 0; fault < FAULTS_PER_ROUND; fault++) {
      await sleep(random.int(0, 600));
      random.pick(FAULTS)(random.pick(busy), random, faults);
    }
    await Promise.all([flooding, ...busy.map((each) => each.observe())]);
    if (random.oneIn(2)) await nextPost(busy, random);
    await relay.kill();
    count(faults, "SIGKILL");
    await sleep(random.int(0, 300));
    await relay.restart();
  }

  raging = false;
  await Promise.all(work);
  await Promise.all(stages.map((each) => each.settle()));
  await relay.restart();
  const streams = await Promise.all(stages.map((each) => each.evidence()));
  await Promise.all([relay.stop(), azure.close()]);

  const reached: Tally = {};
  for (const each of stages) {
    countUpstreamFaults(each, faults);
    count(reached, "Edges", each.peak.edges);
    count(reached, "subscribers paused by the relay", each.peak.paused);
    count(reached, "starts sent again", each.driver.retries);
  }
  return { streams, faults, reached, logs: relay.logs() };
}
