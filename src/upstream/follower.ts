import { attempt } from "../base/errors.ts";
import { backoff, earliest, sleep } from "../base/time.ts";
import type { RawFrame } from "../events/types.ts";
import { type KeepAlive, type Source, WATCHDOG_MS } from "./journal.ts";
import { readBody } from "./read-body.ts";
import type { Recorder } from "./recorder.ts";
import type { Call, Upstream } from "./upstream.ts";

const IDS_REMEMBERED = 10_000;
const LONGEST_ID = 1024;
const RETRY_MS = { least: 100, usual: 1000, most: 5 * 60_000 };

export interface FollowOptions {
  upstream: Upstream;
  stream: string;
  lingerMs: number;
  hasAudience(): boolean;
  keepAlive: KeepAlive;
}

/** Holds the one GET of a followed feed for as long as the stream has an audience. */
export class Follower implements Source {
  readonly #recorder: Recorder;
  readonly #options: FollowOptions;
  #following: { controller: AbortController; done: Promise<void> } | undefined;
  #letGoAt: number | undefined;
  #retryMs = RETRY_MS.usual;
  #seen = new Set<string>();
  #lastId: string | undefined;
  /** The feed numbers its events 1, 2, 3, so a jump after a reconnect is a gap. */
  #counts = false;

  constructor(recorder: Recorder, options: FollowOptions) {
    this.#recorder = recorder;
    this.#options = options;
  }

  get dueAt(): number | undefined {
    const isNeeded = this.#following || this.#recorder.state.phase === "following";
    return isNeeded ? earliest(Date.now() + WATCHDOG_MS, this.#letGoAt) : undefined;
  }

  async wake(): Promise<void> {
    const { hasAudience, lingerMs, keepAlive } = this.#options;
    this.#letGoAt = hasAudience() ? undefined : (this.#letGoAt ?? Date.now() + lingerMs);
    if (this.#letGoAt === undefined && !this.#following) {
      const controller = new AbortController();
      this.#following = { controller, done: this.#follow(controller.signal) };
    } else if (this.#letGoAt !== undefined && this.#letGoAt <= Date.now()) {
      this.close();
      if (this.#recorder.state.phase === "following")
        this.#stop(this.#lastId ? undefined : "The last subscriber left.");
    }
    if (this.#following) keepAlive(this.#following.done);
  }

  close(): void {
    this.#following?.controller.abort();
    this.#following = undefined;
  }

  async #follow(signal: AbortSignal): Promise<void> {
    const recorder = this.#recorder;
    const { upstream } = this.#options;
    this.#recall();
    recorder.state.phase = "following";
    recorder.journal.commit();
    let isReturning = recorder.journal.head > 0;
    let isOutageTold = false;

    for (let failures = 0; !signal.aborted; ) {
      const outcome = await attempt(() => upstream.stream(this.#call(), signal));
      if (signal.aborted) return;
      let askedMs = 0;
      if ("problem" in outcome) {
        const { code, message, retryAfter = 0 } = outcome.problem;
        if (!isOutageTold) recorder.record((out) => out.report(code, `${message} The relay keeps trying.`));
        isOutageTold = true;
        askedMs = Math.min(retryAfter * 1000, RETRY_MS.most);
        failures++;
      } else if (outcome.value) {
        await this.#read(outcome.value, signal, isReturning);
        failures = recorder.tally.events > recorder.tally.errors ? 0 : failures + 1;
        isReturning = true;
        isOutageTold = false;
      } else {
        // `#following` stays set, so the feed is not asked again until this audience has left.
        this.#stop("The feed ended (204) before the run did.");
        return;
      }
      await sleep(Math.max(askedMs, this.#retryMs, failures && backoff(failures, this.#retryMs, 30_000)), signal);
    }
  }

  #call(): Call {
    const url = new URL(
      this.#options.upstream.config.url.replaceAll("{stream}", encodeURIComponent(this.#options.stream)),
    );
    return { method: "GET", url, headers: this.#lastId ? { "last-event-id": this.#lastId } : {} };
  }

  async #read(body: ReadableStream<Uint8Array>, signal: AbortSignal, isReturning: boolean): Promise<void> {
    const recorder = this.#recorder;
    const { upstream } = this.#options;
    const tellGap = (why: string): void =>
      recorder.record((out) => out.report("upstream_gap", `The relay reconnected and may have missed events: ${why}.`));
    recorder.beginResponse(upstream.config.dialect ?? recorder.state.dialect, upstream.secrets);
    if (isReturning && !this.#lastId) tellGap("the feed sends no ids to resume from");
    let expected = isReturning && this.#counts ? Number(this.#lastId) + 1 : undefined;

    const frame = (raw: RawFrame, givenId: string | undefined): void => {
      const id = givenId && givenId.length <= LONGEST_ID ? givenId : undefined;
      if (id && !this.#remember(id)) return;
      if (id && expected !== undefined && Number(id) > expected)
        tellGap(`the feed went on at id ${Number(id)}, not ${expected}`);
      if (id) expected = undefined;
      recorder.frame(raw, id);
    };
    const retry = (milliseconds: number): void => {
      this.#retryMs = Math.min(Math.max(milliseconds, RETRY_MS.least), RETRY_MS.most);
    };
    await readBody(body, {
      sink: { frame, retry, skip: (name) => recorder.skip(name) },
      signal,
      patience: () => upstream.silenceMs,
      pace: () => recorder.journal.pace(),
      // An event's id can follow its data. A feed with ids sends an unfinished event again.
      trustsLastEvent: () => !this.#lastId,
    });
  }

  /** Returns whether the id is new. */
  #remember(id: string): boolean {
    if (this.#seen.has(id)) return false;
    // A copy, since a slice would keep its whole chunk in memory.
    this.#seen.add(structuredClone(id));
    if (this.#seen.size > IDS_REMEMBERED) this.#seen.delete(this.#seen.values().next().value ?? "");
    this.#counts = Number(id) === Number(this.#lastId ?? Number(id) - 1) + 1;
    this.#lastId = id;
    return true;
  }

  #recall(): void {
    if (this.#lastId) return;
    const { journal } = this.#recorder;
    for (const { mark } of journal.replay(Math.max(0, journal.head - IDS_REMEMBERED))) if (mark) this.#remember(mark);
  }

  /** With a cause, the open runs cannot go on later and fail. */
  #stop(cause: string | undefined): void {
    this.#recorder.record((out) => {
      if (!cause) return;
      out.end();
      for (const run of out.runs.open.values()) if (run.status !== "requires_action") out.failRun(run.id, cause);
    });
    this.#recorder.state.phase = "idle";
    this.#recorder.journal.commit();
  }
}
