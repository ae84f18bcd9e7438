import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { Backend, Refused } from "../../demo/backend.ts";
import type { Agent, Script } from "../../demo/stand-in/index.ts";
import type { Order } from "./check.ts";
import type { Random } from "./random.ts";
import type { World } from "./stage.ts";

const POLL_MS = 100;
const RUN_DEADLINE_MS = 60_000;

/** After any other answer, or none, a careful caller sends the request again. The proxy passes the upstream's 503 on. */
const isFinal = (error: unknown): boolean =>
  error instanceof Refused &&
  ([429, 502].includes(error.status) || /already started|answered 503|Service Unavailable/.test(error.message));

/** Orders runs on one stream and sees each through, as a backend does while the relay keeps failing under it. */
export class Driver {
  readonly backend: Backend;
  /** The agent of the latest run. Each run has its own, so a second start shows in that agent's record. */
  agent?: Agent;
  /** Called just before a request that must not take effect twice. */
  onPost?: () => void;
  /** How often a start was sent again under the same `Idempotency-Key`. */
  retries = 0;
  /** How many starts went through the proxy. */
  proxied = 0;

  readonly #world: World;
  readonly #random: Random;
  readonly #stream: string;
  readonly #placed: (Omit<Order, "started"> & { agent: Agent })[] = [];

  constructor(world: World, stream: string, random: Random) {
    this.backend = new Backend(world.url, world.key, stream);
    this.#world = world;
    this.#stream = stream;
    this.#random = random;
  }

  async run(script: Script, { paceMs = 0, output = "done" } = {}): Promise<void> {
    const agent = this.#world.azure.addAgent(script, { paceMs, pageSize: 2 });
    const order = { agent, script, prompt: `Order ${this.#placed.length}`, accepted: false, stopped: false };
    const request = agent.start(order.prompt);
    const isProxied = this.#random.oneIn(3);
    const key = { "idempotency-key": randomUUID() };
    const deadline = Date.now() + RUN_DEADLINE_MS;
    this.agent = agent;
    this.#placed.push(order);

    const start = async () => {
      for (; Date.now() < deadline; this.retries++, await sleep(POLL_MS)) {
        try {
          this.onPost?.();
          if (isProxied) await this.#proxy(request, key);
          else await this.backend.start({ upstream: "azure", ...request, message: true }, key);
          order.accepted = true;
          return;
        } catch (error) {
          if (isFinal(error)) return;
        }
      }
    };

    await start();
    await this.#seeThrough(output, deadline);
    // The first answer may have been lost on its way, so a caller may ask again long after.
    if (order.accepted && this.#random.oneIn(3)) {
      this.retries++;
      await start();
    }
  }

  /** Presses stop. It may reach the relay only after the next order has. */
  async stop(): Promise<void> {
    const first = Math.max(0, this.#placed.length - 1);
    await this.backend.request("/cancel", {}).catch(() => {});
    for (const order of this.#placed.slice(first)) order.stopped = true;
  }

  /** Starts a run as a vendor's SDK does, and hangs up as soon as it has begun. */
  async #proxy({ path, body }: ReturnType<Agent["start"]>, headers: Record<string, string>): Promise<void> {
    const { url, key } = this.#world;
    const response = await fetch(`${url}/v1/streams/${this.#stream}/proxy/azure${path}`, {
      method: "POST",
      headers: { ...headers, "api-key": key, "content-type": "application/json", "relay-message": "true" },
      body: JSON.stringify({ ...body, stream: true }),
    });
    if (!response.ok) throw new Refused(response.status, (await response.json()).error);
    this.proxied++;
    await response.body?.cancel();
  }

  async #seeThrough(output: string, deadline: number): Promise<void> {
    for (; Date.now() < deadline; await sleep(POLL_MS)) {
      const state = await this.backend.state().catch(() => "down");
      if (state === "idle") return;
      if (state !== "waiting") continue;
      const outputOf = () => {
        this.onPost?.();
        return output;
      };
      // Whether the answer arrived shows in the next state.
      await this.backend.answer(outputOf).catch(() => {});
    }
  }

  get agents(): Agent[] {
    return this.#placed.map(({ agent }) => agent);
  }

  get orders(): Order[] {
    return this.#placed.map(({ agent, ...order }) => ({
      ...order,
      started: agent.runs.map(({ state }) => ({ runId: state.id, status: String(state.status) })),
    }));
  }
}
