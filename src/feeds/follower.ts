import { attempt } from "../base/errors.ts";
import { backoff, earliest, sleep } from "../base/time.ts";
import type { RawFrame } from "../events/types.ts";
import { askedWaitMs, publicly } from "../upstream/exchange.ts";
import { type KeepAlive, type Source, WATCHDOG_MS } from "../upstream/journal.ts";
import { readBody } from "../upstream/read-body.ts";
import type { Recorder } from "../upstream/recorder.ts";
import type { Call, Upstream } from "../upstream/upstream.ts";
import { FeedPosition, IDS_REMEMBERED } from "./feed-position.ts";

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
  #retryMs = RETRY_MS.usual;
  readonly #position = new FeedPosition();

  constructor(recorder: Recorder, options: FollowOptions) {
    this.#recorder = recorder;
    this.#options = options;
  }

  get dueAt(): number | undefined {
    const { phase, dueAt } = this.#recorder.state;
    return earliest(phase === "following" ? Date.now() + WATCHDOG_MS : undefined, dueAt);
  }

  async wake(): Promise<void> {
    const { hasAudience, lingerMs, keepAlive } = this.#options;
    const { state, journal } = this.#recorder;
    if (state.phase === "following" || state.feedEnded) {
      // Stored, because an object without an audience is evicted long before the time is up.
      state.dueAt = hasAudience() ? undefined : (state.dueAt ?? Date.now() + lingerMs);
      if ((state.dueAt ?? Infinity) <= Date.now()) this.#letGo();
      journal.commit();
    }
    if (hasAudience() && !this.#following && !state.feedEnded) {
      const controller = new AbortController();
      this.#following = { controller, done: this.#follow(controller.signal) };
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
        const { problem } = outcome;
        if (!isOutageTold) {
          recorder.record((out) => out.report(problem.code, `${publicly(problem)} The relay keeps trying.`));
          recorder.noteFailure(problem);
        }
        isOutageTold = true;
        askedMs = askedWaitMs(problem);
        failures++;
      } else if (outcome.value) {
        await this.#read(outcome.value, signal, isReturning);
        failures = recorder.tally.events > recorder.tally.errors ? 0 : failures + 1;
        isReturning = true;
        isOutageTold = false;
      } else {
        this.close();
        recorder.state.feedEnded = true;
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
    return { method: "GET", url, headers: this.#position.lastId ? { "last-event-id": this.#position.lastId } : {} };
  }

  async #read(body: ReadableStream<Uint8Array>, signal: AbortSignal, isReturning: boolean): Promise<void> {
    const recorder = this.#recorder;
    const { upstream } = this.#options;
    const tellGap = (why: string): void =>
      recorder.record((out) => out.report("upstream_gap", `The relay reconnected and may have missed events: ${why}.`));
    recorder.beginResponse(upstream.config.dialect ?? recorder.state.dialect, upstream.secrets);
    const position = this.#position;
    if (isReturning && !position.lastId) tellGap("the feed sends no ids to resume from");
    let expected = position.resume();

    const frame = (raw: RawFrame, id: string | undefined): void => {
      if (!(id ? position.takeId(id) : position.takeUnnumbered(raw))) return;
      if (Number(id) > (expected ?? Infinity)) tellGap(`the feed went on at id ${Number(id)}, not ${expected}`);
      if (id) expected = undefined;
      recorder.frame(raw, id === position.lastId ? id : undefined);
    };
    const id = (loose: string): void => {
      if (position.takeId(loose)) expected = undefined;
    };
    const retry = (milliseconds: number): void => {
      this.#retryMs = Math.min(Math.max(milliseconds, RETRY_MS.least), RETRY_MS.most);
    };
    await readBody(body, {
      sink: { frame, id, retry, skip: (name) => recorder.skip(name) },
      signal,
      patience: () => upstream.silenceMs,
      pace: () => recorder.journal.pace(),
      // An event's id can follow its data. A feed with ids sends an unfinished event again.
      trustsLastEvent: () => !this.#position.lastId,
    });
  }

  /** A feed with ids can bring the rest of its open runs later. */
  #letGo(): void {
    this.close();
    this.#recall();
    Object.assign(this.#recorder.state, { feedEnded: undefined, dueAt: undefined });
    this.#stop(this.#position.lastId ? undefined : "The last subscriber left.");
  }

  #recall(): void {
    if (this.#position.lastId) return;
    const { journal } = this.#recorder;
    for (const { mark } of journal.replay(Math.max(0, journal.head - IDS_REMEMBERED)))
      if (mark) this.#position.takeId(mark);
  }

  /** With a cause, the open runs cannot go on later and fail. */
  #stop(cause: string | undefined): void {
    if (cause) {
      this.#recorder.record((out) => {
        out.end();
        for (const run of out.runs.open.values()) if (run.status !== "requires_action") out.failRun(run.id, cause);
      });
    }
    this.#recorder.state.phase = "idle";
    this.#recorder.journal.commit();
  }
}
