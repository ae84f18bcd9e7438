import { setTimeout as sleep } from "node:timers/promises";
import type { SubscriberSpec } from "../load/audience.ts";
import { type Generator, startGenerator } from "../load/generator.ts";
import { FILTERS } from "../mix.ts";
import { isRelay, type Status } from "../systems/relay.ts";
import type { Server } from "../systems/system.ts";
import { cpuWatch, peakRssMb, resetPeakRss, settle } from "../usage.ts";
import { type Delivery, Feed, type Flow } from "./feed.ts";
import { type Figures, type Transports, type Trial, transportsOf } from "./trial.ts";

const CONNECT_SECONDS = 60;

export interface Workload extends Flow {
  /** For each stream. */
  readers: number;
  streams?: number;
  query?: Record<string, string>;
  /** Published before the count begins, so that the runtime has compiled what a long-lived process would have. */
  warmUp?: Flow;
  /** Subscribers that never read. With them, the live heap is sampled, which costs CPU and delay. */
  stalled?: number;
  filtered?: boolean;
  storageIn?: string;
  /** How long after the last write a server may go on delivering. */
  graceSeconds?: number;
}

export const subscribersOf = (
  server: Server,
  transports: Transports,
  query?: Record<string, string>,
  streams = 1,
): SubscriberSpec[] =>
  transportsOf(transports).flatMap((transport) =>
    Array.from({ length: streams }, (_, stream) => ({ transport, url: server.url(transport, stream, query) })),
  );

/** Publishes to an audience that is already connected. */
export function fanOut(workload: Workload): Trial {
  const { streams = 1, warmUp = { events: 1 }, storageIn } = workload;
  return async ({ system, transports, profile }) => {
    await using audience = startGenerator();
    await using server = await system.start({
      streams,
      profile,
      storageIn,
      inspector: profile || Boolean(workload.stalled),
    });
    const relay = isRelay(server) ? server : undefined;
    const feed = new Feed(server, streams);
    if (!server.hasRead) await connect(audience, server, transports, workload);
    // Events outside the count prove that every subscriber is live.
    await feed.publish(warmUp);
    await feed.delivered(audience);
    const before = await relay?.status();
    if (profile) await relay?.inspector?.startProfile();

    const measuring = measure(server, audience, async () => {
      await feed.publish(workload);
      return feed.delivery(audience, workload.graceSeconds ?? 5);
    });
    const heapMb = workload.stalled ? await relay?.inspector?.peakHeap(measuring) : undefined;
    const { figures, delivery } = await measuring;
    // A relay that is far behind may not answer, and its figures so far still count.
    const after = await relay?.status().catch((error) => (delivery.problem ? undefined : Promise.reject(error)));
    return {
      profile: profile ? await relay?.inspector?.stopProfile() : undefined,
      problem: delivery.problem,
      figures: {
        ...figures,
        ...(before && after && relayFigures(before, after)),
        cpuMicrosPerUpstreamEvent: figures.cpuMs && (1000 * figures.cpuMs) / (streams * workload.events),
        deliveredPercent: (100 * delivery.delivered) / (streams * workload.readers * workload.events),
        heapMb,
      },
    };
  };
}

async function connect(audience: Generator, server: Server, transports: Transports, workload: Workload): Promise<void> {
  const { streams = 1, query } = workload;
  const plain = subscribersOf(server, transports, query, streams);
  const filtered = FILTERS.flatMap(({ kinds, skips }) =>
    subscribersOf(server, transports, { kinds }).map((spec) => ({ ...spec, skips })),
  );
  const stalled = plain.map((spec) => ({ ...spec, stalled: true }));
  const joined = Promise.all([
    audience.call("join", stalled, workload.stalled ?? 0),
    audience.call("join", workload.filtered ? filtered : plain, streams * workload.readers),
  ]);
  if (!(await Promise.race([joined, sleep(CONNECT_SECONDS * 1000, false, { ref: false })]))) {
    throw new Error(`stopped after ${CONNECT_SECONDS} s of connecting`);
  }
}

/** What `work` costs the server, and how its events reach the audience. */
export async function measure(
  { pid }: Server,
  audience: Generator,
  work: () => Promise<Delivery>,
): Promise<{ figures: Figures; delivery: Delivery }> {
  if (pid) await settle(pid);
  await audience.call("restart");
  const rssBefore = pid && resetPeakRss(pid);
  const serverCpu = pid ? cpuWatch(pid) : undefined;
  const generatorCpu = cpuWatch(audience.pid);
  const start = performance.now();
  const delivery = await work();
  const wallMs = performance.now() - start;
  const cpuMs = serverCpu?.();
  const { delivered, bytes, elapsedMs, p50Ms, p99Ms, lagMs } = delivery;
  const figures: Figures = {
    cpuMs,
    lagMs,
    rssMb: pid && peakRssMb(pid),
    addedRssMb: pid && rssBefore && peakRssMb(pid) - rssBefore,
    serverPercent: cpuMs && (100 * cpuMs) / wallMs,
    generatorPercent: (100 * generatorCpu()) / wallMs,
    ...(delivered > 0 && {
      p50Ms,
      p99Ms,
      cpuMicrosPerEvent: cpuMs && (1000 * cpuMs) / delivered,
      bytesPerEvent: bytes / delivered,
      perSecond: (1000 * delivered) / (delivery.behind > 0 ? wallMs : elapsedMs),
    }),
  };
  return { figures, delivery };
}

const relayFigures = (before: Status, { hub, subscribers }: Status): Figures => ({
  hubWrites: hub.writes - before.hub.writes,
  hubJoins: hub.joins,
  edges: subscribers.edges,
  heldBack: subscribers.paused + subscribers.dropped,
});
