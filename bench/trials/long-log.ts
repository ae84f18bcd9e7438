import { OPENING } from "../events.ts";
import type { SubscriberSpec } from "../load/audience.ts";
import { startGenerator } from "../load/generator.ts";
import { peakRssMb } from "../usage.ts";
import { measure, subscribersOf } from "./fan-out.ts";
import { Feed } from "./feed.ts";
import { type Figures, medianOf, type RelayTrial } from "./trial.ts";

const FILL_STEP = 2000;
/** Spaced out, so that each is stored on its own. They are also what a resume has to fetch. */
const APPENDS = { events: 50, perSecond: 16 };
const RESUMES = 15;
const REPLAYS = 3;
const HEAP_SAMPLE_MS = 20;

/** Fills a stream to `size` events, and times what must not slow down as it grows. */
export function longLog(size: number): RelayTrial {
  return async ({ system, transports, profile }) => {
    await using live = startGenerator();
    await using visitor = startGenerator();
    await using relay = await system.start({ streams: 1, profile, inspector: true });
    const feed = new Feed(relay);
    const fromStart = subscribersOf(relay, transports);
    await live.call("join", fromStart, 1);

    const first = size - OPENING.length - APPENDS.events;
    while (feed.published < first) {
      await feed.publish({ events: Math.min(FILL_STEP, first - feed.published) });
      await feed.delivered(live);
    }
    const after = (await relay.status()).log.cursor;
    const nearHead = subscribersOf(relay, transports, { after }).map((spec) => ({ ...spec, first }));

    /** The median time from connecting to holding the last event. */
    const visit = (specs: SubscriberSpec[], times: number): Promise<number> =>
      medianOf(times, async () => {
        await visitor.call("restart");
        await visitor.call("join", specs, 1);
        const { elapsedMs } = await feed.delivered(visitor);
        await visitor.call("leave");
        return elapsedMs;
      });

    const restingHeapMb = await relay.inspector?.liveHeap();
    if (profile) await relay.inspector?.startProfile();
    const appends = await measure(relay, live, () => feed.publish(APPENDS).then(() => feed.delivery(live, 10)));
    const figures: Figures = {
      ...appends.figures,
      resumeMs: await visit(nearHead, RESUMES),
      replayMs: await visit(fromStart, REPLAYS),
      rssMb: peakRssMb(relay.pid),
    };
    const cpuProfile = profile ? await relay.inspector?.stopProfile() : undefined;
    // Forced collections would spoil the times, so memory gets a replay of its own.
    const heap = await relay.inspector?.peakHeap(visit(fromStart, 1), HEAP_SAMPLE_MS);
    return {
      figures: { ...figures, restingHeapMb, replayHeapMb: heap && restingHeapMb && heap - restingHeapMb },
      problem: appends.delivery.problem,
      profile: cpuProfile,
    };
  };
}
