import { attempt, type Problem } from "../../base/errors.ts";
import { backoff, earliest, sleep, WATCHDOG_MS } from "../../base/time.ts";
import type { RawFrame } from "../../events/types.ts";
import { keptEntries } from "../log/kept.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import type { DialectChoice } from "../providers/registry.ts";
import type { RunLog } from "../runs/run-log.ts";
import type { KeepAlive, Source } from "../runs/source.ts";
import { askedWaitMs, publicly } from "../upstream/exchange.ts";
import { readBody } from "../upstream/read-body.ts";
import type { Call, Upstream } from "../upstream/upstream.ts";
import { FeedPosition, IDS_REMEMBERED } from "./feed-position.ts";
import { type FeedHappening, nextOfFeed } from "./life-cycle.ts";

const RETRY_MS = { least: 100, usual: 1000, most: 5 * 60_000 };

export interface FollowOptions {
  upstream: Upstream;
  dialect: DialectChoice | undefined;
  stream: string;
  lingerMs: number;
  hasAudience(): boolean;
  keepAlive: KeepAlive;
}

/** Holds the one GET of a followed feed for as long as the stream has an audience. */
export class FeedReader implements Source {
  readonly #log: RunLog;
  readonly #options: FollowOptions;
  #following: { controller: AbortController; done: Promise<void> } | undefined;
  #retryMs = RETRY_MS.usual;
  readonly #position = new FeedPosition();

  constructor(log: RunLog, options: FollowOptions) {
    this.#log = log;
    this.#options = options;
  }

  get dueAt(): number | undefined {
    const { feed } = this.#log.state;
    if (feed.is === "idle") return undefined;
    return earliest(feed.is === "following" ? Date.now() + WATCHDOG_MS : undefined, feed.deadline);
  }

  wake(): void {
    const { hasAudience, lingerMs, keepAlive } = this.#options;
    this.#happen({ type: "woken", hasAudience: hasAudience(), now: Date.now(), lingerMs });
    if (this.#following) keepAlive(this.#following.done);
  }

  expire(): void {
    if (this.#log.notes.openAfter === undefined) return;
    this.#log.store({}, (out) => {
      for (const runId of [...out.runs.open.keys()]) out.endRun(runId, "expired", { reason: "stream_expired" });
    });
  }

  close(): void {
    this.#following?.controller.abort();
    this.#following = undefined;
  }

  #happen(what: FeedHappening): void {
    const { state, effect } = nextOfFeed(this.#log.state.feed, what);
    if (effect === "let-go" || effect === "give-up") this.close();
    if (effect) this.#recall();
    // A feed with ids can bring the rest of its open runs later.
    const left = effect === "let-go" && !this.#position.lastId && "The last subscriber left.";
    const cause = effect === "give-up" ? "The feed ended (204) before the run did." : left;
    this.#log.store({ feed: state }, cause ? (out) => failOpenRuns(out, cause) : undefined);
    if (effect !== "connect" || this.#following) return;
    const controller = new AbortController();
    this.#following = { controller, done: this.#follow(controller.signal) };
  }

  async #follow(signal: AbortSignal): Promise<void> {
    const log = this.#log;
    const { upstream } = this.#options;
    let isReturning = log.notes.wasFollowed ?? false;
    let isOutageTold = false;

    for (let failures = 0; !signal.aborted; ) {
      const outcome = await attempt(() => upstream.stream(this.#call(), signal));
      if (signal.aborted) return;
      let askedMs = 0;
      if ("problem" in outcome) {
        const { problem } = outcome;
        if (!isOutageTold) this.#tellOutage(problem);
        isOutageTold = true;
        askedMs = askedWaitMs(problem);
        failures++;
      } else if (outcome.value) {
        log.notes.wasFollowed = true;
        await this.#read(outcome.value, signal, isReturning);
        failures = log.tally.events > log.tally.errors ? 0 : failures + 1;
        isReturning = true;
        isOutageTold = false;
      } else return this.#happen({ type: "ended" });
      await sleep(Math.max(askedMs, this.#retryMs, failures && backoff(failures, this.#retryMs, 30_000)), signal);
    }
  }

  #tellOutage(problem: Problem): void {
    this.#log.record((out) => out.report(problem.code, `${publicly(problem)} The relay keeps trying.`));
    this.#log.noteFailure(problem);
  }

  #call(): Call {
    const url = new URL(
      this.#options.upstream.config.url.replaceAll("{stream}", encodeURIComponent(this.#options.stream)),
    );
    return { method: "GET", url, headers: this.#position.lastId ? { "last-event-id": this.#position.lastId } : {} };
  }

  async #read(body: ReadableStream<Uint8Array>, signal: AbortSignal, isReturning: boolean): Promise<void> {
    const log = this.#log;
    const { upstream } = this.#options;
    const tellGap = (why: string): void => {
      log.record((out) => out.report("upstream_gap", `The relay reconnected and may have missed events: ${why}.`));
    };
    const { dialect } = this.#options;
    // A reconnect can begin in mid-run, where no frame tells the dialect.
    log.beginResponse(!dialect || dialect === "auto" ? (log.notes.dialect ?? dialect) : dialect, upstream.secrets);
    const position = this.#position;
    if (isReturning && !position.lastId) tellGap("the feed sends no ids to resume from");
    let expected = position.resume();

    const frame = (raw: RawFrame, id: string | undefined): void => {
      if (!(id ? position.takeId(id) : position.takeUnnumbered(raw))) return;
      if (Number(id) > (expected ?? Infinity)) tellGap(`the feed went on at id ${Number(id)}, not ${expected}`);
      if (id) expected = undefined;
      log.frame(raw, id === position.lastId ? id : undefined);
    };
    const id = (loose: string): void => {
      if (position.takeId(loose)) expected = undefined;
    };
    const retry = (milliseconds: number): void => {
      this.#retryMs = Math.min(Math.max(milliseconds, RETRY_MS.least), RETRY_MS.most);
    };
    await readBody(body, {
      sink: { frame, id, retry, skip: (name) => log.skip(name), stray: () => log.stray() },
      signal,
      patience: () => upstream.silenceMs,
      pace: () => log.writer.pace(),
      // An event's id can follow its data. A feed with ids sends an unfinished event again.
      trustsLastEvent: () => !this.#position.lastId,
    });
  }

  #recall(): void {
    if (this.#position.lastId) return;
    const { log, head } = this.#log.writer;
    for (const { mark } of keptEntries(log, Math.max(0, head - IDS_REMEMBERED))) {
      if (mark) this.#position.takeId(JSON.parse(mark));
    }
  }
}

function failOpenRuns(out: Normalizer, cause: string): void {
  out.end();
  for (const run of out.runs.open.values()) if (run.status !== "requires_action") out.failRun(run.id, cause);
}
