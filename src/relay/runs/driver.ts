// The life cycle only decides. This driver gives it each happening, stores the new state with its events, and only then
// performs the effects. So whatever is under way upstream is in storage first, and a restart knows of it.

import { attempt, type Problem, RelayError } from "../../base/errors.ts";
import type { Vars } from "../../base/settings.ts";
import { atMost, earliest, WATCHDOG_MS } from "../../base/time.ts";
import { HeldSession } from "../providers/session-stream.ts";
import { askedWaitMs, isTransient, publicly } from "../upstream/exchange.ts";
import { NOTHING_GATHERED } from "./answers.ts";
import { next } from "./life-cycle.ts";
import { answeredIn, isFree, isOwed } from "./moves.ts";
import { cancelCalls, closingCalls, describeRun, emit, tell, type UpstreamRun, upstreamRunOf } from "./open-run.ts";
import { readResponse, type Watcher } from "./reading.ts";
import { fromGathered } from "./requests.ts";
import type { RunLog } from "./run-log.ts";
import { WAITS } from "./schedule.ts";
import { refusalFrom, send } from "./sending.ts";
import type { KeepAlive, Source } from "./source.ts";
import type { Effect, News, RunCommand, RunState } from "./states.ts";

/** What the effect `send` or `read` does. Once its signal aborts, it must report nothing more. */
export type Job = (signal: AbortSignal) => Promise<unknown>;

const NEVER_STARTED = { code: "stream_expired", message: "The message was queued, and no backend started its run." };

const SESSION_BY_STATE: Partial<Record<RunState["is"], "waiting" | "gone">> = {
  waiting: "waiting",
  idle: "gone",
  starting: "gone",
  ingesting: "gone",
};

export class RunDriver implements Source {
  /** Settles when the upstream has been told of the last run that was given up. */
  told: Promise<Problem | undefined> = Promise.resolve(undefined);
  readonly session = new HeldSession({
    isOwed: () => this.isOwed,
    isDecoded: () => this.#log.normalizer.dialect !== undefined,
    readOn: (response, secrets) => {
      this.#log.beginResponse(this.#log.notes.dialect, secrets);
      this.happen({ type: "resumed" }, this.reading(response));
    },
  });
  readonly #log: RunLog;
  readonly #vars: Vars;
  readonly #keepAlive: KeepAlive;
  /** The one thing under way with the upstream: a request, a response being read, or a try at recovery. */
  #task: { controller: AbortController; done: Promise<unknown> } | undefined;
  #changed = Promise.withResolvers<void>();
  /** The stored state was left by an instance that is gone, and the life cycle has yet to hear of it. */
  #hasRestarted = true;

  constructor(log: RunLog, vars: Vars, keepAlive: KeepAlive) {
    this.#log = log;
    this.#vars = vars;
    this.#keepAlive = keepAlive;
    log.onMoved = () => this.happen({ type: "moved" });
  }

  get state(): RunState {
    return this.#log.state.run;
  }

  get upstreamRun(): UpstreamRun | undefined {
    return upstreamRunOf(this.#log, this.#vars);
  }

  /** Whether the upstream still owes events. */
  get isOwed(): boolean {
    return isOwed(describeRun(this.#log, undefined), answeredIn(this.state));
  }

  get dueAt(): number | undefined {
    const { state } = this;
    if (state.is === "idle") return undefined;
    // In these states nothing is under way that a restart could lose.
    if (isFree(state) || state.is === "interrupted" || state.is === "retrying") return state.deadline;
    return this.#hasRestarted ? Date.now() : earliest(state.deadline, Date.now() + WATCHDOG_MS);
  }

  wake(): void {
    // `waitUntil` holds an object for 15 minutes at most, so each alarm renews it.
    if (this.#task) this.#keepAlive(this.#task.done);
    this.#noticeRestart();
    const { state } = this;
    if (state.is !== "idle" && (state.deadline ?? Infinity) <= Date.now()) this.happen({ type: "due" });
  }

  abandon(): Promise<void> {
    return this.command(
      (canWait) => ({ type: "delete", canWait }),
      WAITS.naming,
      () => {},
    );
  }

  expire(): void {
    if (this.#log.notes.openAfter !== undefined) this.happen({ type: "expire" });
    // The queue expires with the events, and its messages must stay in the transcript.
    for (const message of this.#log.queue.messages) this.happen({ type: "fail", message, failure: NEVER_STARTED });
  }

  close(): void {
    this.#task?.controller.abort();
    this.session.follow("gone");
    this.#changed.resolve();
  }

  /** Gives a command until it is taken, for which it can wait `patienceMs`. `then` follows with nothing in between. */
  async command<T>(give: (canWait: boolean) => RunCommand, patienceMs: number, then: () => T | Promise<T>): Promise<T> {
    const until = Date.now() + patienceMs;
    for (;;) {
      const verdict = this.happen(give(Date.now() < until));
      if (!verdict) return then();
      if (verdict === "hold") await this.change(until);
    }
  }

  /** Acts once nothing is in the way, or throws `run_active`. */
  whenFree<T>(then: () => T | Promise<T>, { interrupts = false } = {}): Promise<T> {
    const patienceMs = interrupts ? WAITS.naming : WAITS.closing;
    return this.command((canWait) => ({ type: "check-free", canWait, interrupts }), patienceMs, then);
  }

  /** Gives a command whose effect is `job`, and answers with that job's result. */
  perform<T>(command: RunCommand, job: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => this.happen(command, (signal) => job(signal).then(resolve, reject)));
  }

  /** Resolves when something has happened, and at the latest at `until` or the state's deadline. */
  async change(until?: number): Promise<void> {
    const time = earliest(until && until > Date.now() ? until : undefined, this.dueAt) ?? 0;
    await atMost(Math.max(1, time - Date.now()), this.#changed.promise);
    this.wake();
  }

  /** Throws if the life cycle would refuse this command. */
  check(command: RunCommand): void {
    const { verdict } = next(this.state, { ...command, now: Date.now(), run: describeRun(this.#log, undefined) });
    if (typeof verdict === "object") throw RelayError.from(verdict);
  }

  /** Throws for a command that is refused, and tells if one has to be given again. */
  happen(what: RunCommand | News, job?: Job): "hold" | "again" | undefined {
    const log = this.#log;
    log.writer.assertOpen();
    this.#noticeRestart();
    const { upstreamRun } = this;
    const step = next(this.state, { ...what, now: Date.now(), run: describeRun(log, upstreamRun) });
    const { state, events = [], effects = [], verdict } = step;
    if (verdict === "hold") return verdict;
    if (typeof verdict === "object") throw RelayError.from(verdict);
    if (state !== this.state || events.length) {
      const emitAll = (): void => {
        for (const entry of events) emit(log, entry);
      };
      log.store({ run: state }, events.length ? emitAll : undefined);
    }
    for (const effect of effects) this.#cause(effect, upstreamRun, job);
    this.session.follow(SESSION_BY_STATE[this.state.is] ?? "busy");
    this.#changed.resolve();
    this.#changed = Promise.withResolvers();
    return verdict;
  }

  /** The job that reads a response which the relay asked for. */
  reading(body: ReadableStream<Uint8Array> | null, watcher?: Watcher): Job {
    return async (signal) => {
      const { closed } = await readResponse(this.#log, body, { vars: this.#vars, signal, isPulled: true, watcher });
      if (closed) this.happen(closed);
    };
  }

  #noticeRestart(): void {
    if (!this.#hasRestarted) return;
    this.#hasRestarted = false;
    if (this.state.is !== "idle" || this.#log.notes.openAfter !== undefined) this.happen({ type: "restarted" });
  }

  #cause(effect: Effect, upstreamRun: UpstreamRun | undefined, job: Job | undefined): void {
    if (effect === "hang-up") this.#task?.controller.abort();
    else if (effect === "send" || effect === "read") this.#begin(job);
    else if (effect === "resend") this.#begin((signal) => this.#resend(upstreamRun, signal));
    else if (!upstreamRun) return;
    else if (effect === "resume" || effect === "poll")
      this.#begin((signal) => this.#recover(upstreamRun, effect, signal));
    else this.#tell(upstreamRun, effect);
  }

  /** A request and the reading of its response share one signal, so hanging up closes the connection. */
  #begin(job: Job | undefined): void {
    if (!job) return;
    const earlier = this.#task?.controller;
    const controller = earlier && !earlier.signal.aborted ? earlier : new AbortController();
    const task = { controller, done: Promise.resolve<unknown>(undefined) };
    this.#task = task;
    task.done = job(controller.signal).finally(() => {
      if (this.#task !== task) return;
      this.#task = undefined;
      controller.abort();
    });
    this.#keepAlive(task.done);
  }

  /** No caller waits for this, and the life cycle hears of every outcome. */
  async #resend(upstreamRun: UpstreamRun | undefined, signal: AbortSignal): Promise<void> {
    const log = this.#log;
    // A deploy can have removed the upstream since the last try.
    const built = await attempt(() => fromGathered(log.round?.gathered ?? NOTHING_GATHERED, log, upstreamRun));
    if (signal.aborted) return;
    if ("value" in built) await attempt(() => send(this, log, built.value, { signal }));
    else this.happen({ type: "refused", ...refusalFrom(built.problem, "relay", true) });
  }

  async #recover(upstreamRun: UpstreamRun, effect: "resume" | "poll", signal: AbortSignal): Promise<void> {
    const log = this.#log;
    const options = { polls: effect === "poll", isWhole: log.isWhole, signal, session: this.session };
    const outcome = await attempt(() => upstreamRun.protocol.recovery?.tryOnce(upstreamRun, options));
    if (signal.aborted) return;
    if ("problem" in outcome) {
      const { problem } = outcome;
      const waitMs = askedWaitMs(problem);
      this.happen({ type: "unrecovered", cause: publicly(problem), isTransient: isTransient(problem), waitMs });
      log.noteFailure(problem);
    } else if (outcome.value && "stream" in outcome.value) {
      log.beginResponse(log.notes.dialect, upstreamRun.upstream.secrets);
      this.happen({ type: "resumed" }, this.reading(outcome.value.stream));
    } else {
      const before = log.writer.head;
      log.beginResponse(log.notes.dialect);
      if (outcome.value) log.recordRecovered(outcome.value.catchUp);
      this.happen({ type: "polled", hasMoved: log.writer.head > before, expiresAt: outcome.value?.expiresAt });
    }
  }

  /** This outlasts the state that began it: the life cycle does not wait long for an upstream. */
  #tell(upstreamRun: UpstreamRun, effect: "tell-to-cancel" | "close-calls"): void {
    const calls = effect === "close-calls" ? closingCalls(upstreamRun) : cancelCalls(upstreamRun);
    if (calls.length === 0) return;
    const told = tell(upstreamRun.upstream, calls);
    this.told = told;
    const report = (problem: Problem | undefined): void => {
      if (this.told !== told || this.state.is !== "cancelling") return;
      const status = problem?.upstreamStatus;
      const isRefusal = problem && status !== undefined && status !== 404 && status !== 410 && !isTransient(problem);
      this.happen({ type: "told", answer: !problem ? "agreed" : isRefusal ? "refused" : "none" });
      if (problem) this.#log.noteFailure(problem);
    };
    this.#keepAlive(told.then(report));
  }
}
