import { setTimeout as sleep } from "node:timers/promises";
import { startGenerator } from "../load/generator.ts";
import { measure, subscribersOf } from "./fan-out.ts";
import { Feed, type Flow } from "./feed.ts";
import type { RelayTrial } from "./trial.ts";

const CROWD_ARRIVES_MS = 500;

export interface Crowd extends Flow {
  readers: number;
  joiners: number;
  backlog: number;
}

/** Measures the live readers while a crowd arrives and replays the whole stream. */
export function lateJoiners(crowd: Crowd): RelayTrial {
  return async ({ system, transports, profile }) => {
    await using live = startGenerator();
    await using late = startGenerator();
    await using relay = await system.start({ streams: 1, profile });
    const feed = new Feed(relay);
    const specs = subscribersOf(relay, transports);
    await live.call("join", specs, crowd.readers);
    await feed.publish({ events: crowd.backlog });
    await feed.delivered(live);

    async function catchUp(): Promise<number> {
      await sleep(CROWD_ARRIVES_MS);
      const start = performance.now();
      await late.call("join", specs, crowd.joiners);
      await feed.delivered(late, { upTo: crowd.backlog });
      return performance.now() - start;
    }

    if (profile) await relay.inspector?.startProfile();
    let catchUpMs = 0;
    const { figures, delivery } = await measure(relay, live, async () => {
      [catchUpMs] = await Promise.all([catchUp(), feed.publish(crowd)]);
      await feed.delivered(late);
      return feed.delivery(live, 10);
    });
    return {
      profile: await relay.inspector?.stopProfile(),
      problem: delivery.problem,
      figures: { ...figures, catchUpMs: crowd.joiners > 0 ? catchUpMs : undefined },
    };
  };
}
