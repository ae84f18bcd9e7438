// Finds the object that takes a new subscriber. What an isolate learns of a large stream, it uses for later joins.

import { waitUntil } from "cloudflare:workers";
import { RelayError } from "../../base/errors.ts";
import { atMost } from "../../base/time.ts";
import { ENDINGS } from "../../events/endings.ts";
import { type Directions, NO_ROOM } from "../fanout/edges/wire.ts";
import { edgeName, toRequest } from "../objects/calls.ts";
import { hubOf, type RelayEnv } from "../objects/env.ts";
import type { SubscribeRequest } from "../reads/subscription.ts";
import { withRetry } from "./retry.ts";

const DIRECTIONS_MS = 10_000;
const FULL_MS = 1000;
/** Joins of one stream that an isolate has under way. The rest of a storm waits, and profits from what these learn. */
const JOINS_AT_ONCE = 16;
const LONGEST_WAIT_MS = 10_000;

interface KnownDirections extends Directions {
  until: number;
  /** When each Edge was found full. The Hub's counts trail a little, so it may still name those of the last second. */
  full: Map<string, number>;
  isExhausted: boolean;
}

const routes = new Map<string, KnownDirections>();
const queues = new Map<string, { active: number; waiting: (() => void)[] }>();

const ask = (object: () => Fetcher, region: string, subscription: SubscribeRequest): Promise<Response> =>
  withRetry(() => object().fetch(toRequest({ type: "subscribe", subscription, region })));

export function join(
  env: RelayEnv,
  stream: string,
  region: DurableObjectLocationHint,
  request: SubscribeRequest,
): Promise<Response> {
  const key = edgeName(stream, region);
  const hub = (): Fetcher => hubOf(env, stream);
  const edge = (slot: string) => (): Fetcher => env.EDGE.getByName(edgeName(stream, slot), { locationHint: region });

  async function findRoom(): Promise<Response> {
    for (;;) {
      const route = freshRoute(key);
      const slot = route && pick(route);
      // An Edge never sleeps, so it has no use for a doorbell.
      const response = await (slot
        ? ask(edge(slot), region, { ...request, offersDoorbell: false })
        : ask(hub, region, request));
      if (response.status !== NO_ROOM) return response;
      if (slot) route.full.set(slot, Date.now());
      else learn(key, await response.json());
    }
  }

  const joined = queued(key, findRoom);
  // A request that its client cancels would otherwise stop without giving up its place in the queue.
  waitUntil(joined.catch(() => {}));
  return joined;
}

/** What the isolate has lately learned of this stream. Throws if that is that the stream is full. */
function freshRoute(key: string): KnownDirections | undefined {
  const route = routes.get(key);
  if (!route || Date.now() >= route.until) return undefined;
  if (!route.isExhausted) return route;
  const { message, retryAfter } = ENDINGS.stream_full;
  throw new RelayError("stream_full", `${message} Try again later, or raise MAX_SUBSCRIBERS.`, { retryAfter });
}

function pick({ slots, spread, full }: KnownDirections): string | undefined {
  const best = slots.filter((slot) => !full.has(slot)).slice(0, spread);
  return best[Math.floor(Math.random() * best.length)];
}

function learn(key: string, directions: Directions): void {
  for (const [name, route] of routes) if (route.until <= Date.now()) routes.delete(name);
  const { full = new Map<string, number>(), until = Date.now() + DIRECTIONS_MS } = routes.get(key) ?? {};
  for (const [slot, at] of full) if (at <= Date.now() - FULL_MS) full.delete(slot);
  const isExhausted = directions.slots.every((slot) => full.has(slot));
  routes.set(key, { ...directions, full, isExhausted, until: isExhausted ? Date.now() + FULL_MS : until });
}

async function queued<T>(key: string, work: () => Promise<T>): Promise<T> {
  const queue = queues.get(key) ?? { active: 0, waiting: [] };
  queues.set(key, queue);
  if (++queue.active > JOINS_AT_ONCE) await atMost(LONGEST_WAIT_MS, new Promise<void>((go) => queue.waiting.push(go)));
  try {
    return await work();
  } finally {
    queue.waiting.shift()?.();
    if (--queue.active === 0) queues.delete(key);
  }
}
