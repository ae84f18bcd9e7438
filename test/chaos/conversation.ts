import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { subscribe } from "../../src/client/index.ts";
import type { Random } from "./random.ts";
import type { ConversationRecord } from "./transcript-checks.ts";

const POLL_MS = 80;
const PAGE = 3;

/** One long conversation: a user who asks and interrupts, two backends that race for its tools, and a subscriber. */
export class Conversation {
  readonly stream: string;
  readonly #relay: { url: string; key: string };
  readonly #random: Random;
  readonly #record: Pick<ConversationRecord, "asked" | "toolRuns" | "accepted" | "seen"> = {
    asked: [],
    toolRuns: [],
    accepted: [],
    seen: [],
  };
  readonly #ended = new AbortController();
  #background: Promise<unknown> | undefined;
  #questions = 0;

  constructor(relay: { url: string; key: string }, stream: string, random: Random) {
    this.#relay = relay;
    this.stream = stream;
    this.#random = random.fork(stream);
  }

  /** Repeats a request under one key until the relay itself has answered it. */
  async call(route: string, body?: object): Promise<{ status: number; body: any }> {
    const headers = { authorization: `Bearer ${this.#relay.key}`, "idempotency-key": randomUUID() };
    const init = { method: body ? "POST" : "GET", headers, body: JSON.stringify(body) };
    for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(POLL_MS)) {
      const answer = await fetch(`${this.#relay.url}/v1/streams/${this.stream}${route}`, init)
        .then(async (response) => ({ status: response.status, body: await response.json() }))
        .catch(() => undefined);
      if (answer && answer.status !== 503) return answer;
    }
    throw new Error(`The relay did not answer ${route} for a minute.`);
  }

  begin(): void {
    this.#background = Promise.all([this.#watch(), this.#runTools(), this.#runTools()]);
  }

  /** Asks the next question, and waits for its answer unless the user is `impatient`. */
  async ask(impatient = false): Promise<void> {
    const text = `${this.stream} ${++this.#questions}`;
    const body = { messages: [{ role: "user", content: text }] };
    const { status } = await this.call("/runs", { upstream: "model", body, message: true, ifBusy: "interrupt" });
    if (status === 202) this.#record.asked.push(text);
    if (impatient) return sleep(this.#random.int(0, 400));
    const deadline = Date.now() + 60_000;
    while ((await this.call("/round")).body.active && Date.now() < deadline) await sleep(POLL_MS);
  }

  async end(): Promise<void> {
    this.#ended.abort();
    await this.#background;
  }

  /** What the relay now gives as the conversation, beside all that happened to it. */
  async record(): Promise<ConversationRecord> {
    const whole = (await this.call("/transcript?unshared=true")).body;
    const pages: any[][] = [];
    for (let before = ""; before !== null; ) {
      const { body } = await this.call(`/transcript?unshared=true&limit=${PAGE}&before=${before}`);
      pages.unshift(body.runs);
      before = body.before;
    }
    return { stream: this.stream, ...this.#record, runs: whole.runs, gap: whole.gap, paged: pages.flat() };
  }

  async #watch(): Promise<void> {
    const { url, key } = this.#relay;
    for await (const event of subscribe({ url, stream: this.stream, token: key, signal: this.#ended.signal })) {
      this.#record.seen.push(event);
    }
  }

  async #runTools(): Promise<void> {
    for (; !this.#ended.signal.aborted; await sleep(POLL_MS)) {
      const { round } = (await this.call("/round")).body;
      const open = round?.calls.filter(({ needs }) => needs === "output") ?? [];
      if (open.length === 0) continue;
      const claim = { round: round.id, toolCallIds: open.map(({ id }) => id), claimant: randomUUID() };
      const { toolCallIds = [] } = (await this.call("/claim", claim)).body;
      for (const call of open.filter(({ id }) => toolCallIds.includes(id))) {
        const { task } = JSON.parse(call.arguments);
        this.#record.toolRuns.push(task);
        const outputs = [{ toolCallId: call.id, output: `Done: ${task}` }];
        const { status, body } = await this.call("/tool-outputs", { round: round.id, outputs });
        // An upstream's refusal comes after the relay has taken the output.
        if (status === 202 || body.error.upstreamStatus) this.#record.accepted.push(task);
      }
    }
  }
}
