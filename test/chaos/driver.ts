import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Backend, Refused } from "../../src/demo/backend.ts";
import type { Agent, Script, StandIn } from "../../src/demo/stand-in/index.ts";
import type { Order } from "./check.ts";
import type { Random } from "./random.ts";

const POLL_MS = 100;
const RUN_DEADLINE_MS = 60_000;

/** After any other answer, or none, a careful caller sends the request again. */
const isFinal = (error: unknown): boolean => error instanceof Refused && [429, 502].includes(error.status);

/** Orders runs on one stream and sees each through, as a backend does while the relay keeps failing under it. */
export class Driver {
  readonly backend: Backend;
  /** The agent of the latest run. Each run has its own, so a second start shows in that agent's record. */
  agent?: Agent;
  /** Called just before a request that must not take effect twice. */
  onPost?: () => void;
  /** How often a start was sent again under the same `Idempotency-Key`. */
  retries = 0;

  readonly #azure: StandIn;
  readonly #random: Random;
  readonly #placed: { agent: Agent; script: Script; accepted: boolean }[] = [];

  constructor(backend: Backend, azure: StandIn, random: Random) {
    this.backend = backend;
    this.#azure = azure;
    this.#random = random;
  }

  async run(script: Script, { paceMs = 0, output = "done" } = {}): Promise<void> {
    const agent = this.#azure.addAgent(script, { paceMs, pageSize: 2 });
    const order = { agent, script, accepted: false };
    const key = { "idempotency-key": randomUUID() };
    const deadline = Date.now() + RUN_DEADLINE_MS;
    this.agent = agent;
    this.#placed.push(order);

    const start = async () => {
      for (; Date.now() < deadline; this.retries++, await sleep(POLL_MS)) {
        try {
          this.onPost?.();
          await this.backend.start({ upstream: "azure", ...agent.start() }, key);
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
    return this.#placed.map(({ agent, script, accepted }) => ({
      script,
      accepted,
      started: agent.runs.map(({ state }) => ({ runId: state.id, status: String(state.status) })),
    }));
  }
}
