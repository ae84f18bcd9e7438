import { setTimeout as sleep } from "node:timers/promises";
import type { StandIn } from "../../demo/stand-in/index.ts";
import type { startReceiver } from "../support/receiver.ts";
import type { Evidence, Witness } from "./check.ts";
import { Driver } from "./driver.ts";
import type { Random } from "./random.ts";
import { randomScript } from "./scripts.ts";
import { Subscriber } from "./subscriber.ts";

const CATCH_UP_MS = 60_000;

/** What the webhook gets: as the relay is told, and as the checker understands it. */
export const WEBHOOK = { kinds: "user.message,run.requires_action,run.completed", wanted: /^user\.|^run\.(req|comp)/ };

export interface World {
  url: string;
  key: string;
  azure: StandIn;
  receiver: Awaited<ReturnType<typeof startReceiver>>;
}

/** One stream, with the driver that feeds it and the subscribers that watch it. */
export class Stage {
  readonly stream: string;
  readonly random: Random;
  readonly driver: Driver;
  readonly subscribers: Subscriber[];
  /** The most Edges, and paused subscribers, that the relay has reported. */
  readonly peak = { edges: 0, paused: 0 };
  published = 0;
  readonly #world: World;

  constructor(world: World, stream: string, random: Random, audience = 10) {
    this.#world = world;
    this.stream = stream;
    this.random = random.fork(stream);
    this.driver = new Driver(world, stream, this.random.fork("driver"));
    const url = `${world.url}/v1/streams/${stream}`;
    this.subscribers = Array.from({ length: audience }, (_, number) => new Subscriber(url, number));
  }

  /** The subscribers, and the webhook's receiver, which may get an event more than once. */
  get #witnesses(): Witness[] {
    const events = this.#world.receiver.takenFrom(this.stream);
    return [...this.subscribers, { name: "the webhook", wanted: WEBHOOK.wanted, events, notices: [] }];
  }

  /** Publishes the next number, and sends it again under the same key until the relay has answered. */
  async publish(): Promise<void> {
    const data = this.published + 1;
    const send = () =>
      this.driver.backend.request("/publish", { kind: "app.tick", data }, { "idempotency-key": `${data}` });
    while (!(await send().catch(() => false))) await sleep(100);
    this.published = data;
  }

  /** Most subscribers come before the stream exists, and the others within `ms`. */
  admit(ms: number): void {
    for (const subscriber of this.subscribers) {
      setTimeout(() => subscriber.join(), this.random.oneIn(4) ? this.random.int(0, ms) : 0);
    }
  }

  async observe(): Promise<void> {
    const status = await this.driver.backend.request<{ subscribers: Stage["peak"] }>("").catch(() => undefined);
    this.peak.edges = Math.max(this.peak.edges, status?.subscribers.edges ?? 0);
    this.peak.paused = Math.max(this.peak.paused, status?.subscribers.paused ?? 0);
  }

  /** Resets one object while the others live on, as an eviction does. False if the relay was not there to ask. */
  async reset(binding: "HUB" | "EDGE", name: string): Promise<boolean> {
    const body = JSON.stringify({ binding, name, method: "crash", args: [] });
    const response = await fetch(`${this.#world.url}/_test`, { method: "POST", body }).catch(() => undefined);
    return response?.ok ?? false;
  }

  /** Two calm runs: everyone misses the first and has to resume, and the second shows that all are live again. */
  async settle(): Promise<void> {
    for (const subscriber of this.subscribers) subscriber.leave();
    await this.driver.run(randomScript(this.random));
    for (const subscriber of this.subscribers) subscriber.join();
    await this.#catchUp();
    await this.driver.run(randomScript(this.random));
    await this.#catchUp();
    for (const subscriber of this.subscribers) subscriber.leave();
  }

  /** Waits until everyone has reached the end of the log. Whoever does not is for the checker to name. */
  async #catchUp(): Promise<void> {
    const deadline = Date.now() + CATCH_UP_MS;
    const log = await this.driver.backend.history();
    const isBehind = ({ wanted, events }: Witness) =>
      (events.at(-1)?.seq ?? 0) < (log.findLast((event) => wanted.test(event.kind))?.seq ?? 0);
    while (this.#witnesses.some(isBehind) && Date.now() < deadline) await sleep(100);
  }

  async evidence(): Promise<Evidence> {
    const { stream, published, driver } = this;
    return {
      stream,
      published,
      witnesses: this.#witnesses,
      orders: driver.orders,
      log: await driver.backend.history(),
    };
  }
}
