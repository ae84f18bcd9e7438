import { setTimeout as sleep } from "node:timers/promises";
import { Backend } from "../../src/demo/backend.ts";
import type { StandIn } from "../../src/demo/stand-in/index.ts";
import type { Evidence } from "./check.ts";
import { Driver } from "./driver.ts";
import type { Random } from "./random.ts";
import { randomScript } from "./scripts.ts";
import { Subscriber } from "./subscriber.ts";

const SUBSCRIBERS = 10;
const CATCH_UP_MS = 30_000;

export interface World {
  url: string;
  key: string;
  azure: StandIn;
}

/** One stream, with the driver that feeds it and the subscribers that watch it. */
export class Stage {
  readonly stream: string;
  readonly random: Random;
  readonly driver: Driver;
  readonly subscribers: Subscriber[];
  /** The most Edges, and paused subscribers, that the relay has reported. */
  readonly peak = { edges: 0, paused: 0 };
  readonly #url: string;

  constructor({ url, key, azure }: World, stream: string, random: Random) {
    this.#url = url;
    this.stream = stream;
    this.random = random.fork(stream);
    this.driver = new Driver(new Backend(url, key, stream), azure, this.random.fork("driver"));
    this.subscribers = Array.from({ length: SUBSCRIBERS }, (_, n) => new Subscriber(`${url}/v1/streams/${stream}`, n));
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
    const response = await fetch(`${this.#url}/_test`, { method: "POST", body }).catch(() => undefined);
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
    const isBehind = ({ wanted, events }: Subscriber) =>
      (events.at(-1)?.seq ?? 0) < (log.findLast((event) => wanted.test(event.kind))?.seq ?? 0);
    while (this.subscribers.some(isBehind) && Date.now() < deadline) await sleep(100);
  }

  async evidence(): Promise<Evidence> {
    const { stream, subscribers: witnesses, driver } = this;
    return { stream, witnesses, orders: driver.orders, log: await driver.backend.history() };
  }
}
