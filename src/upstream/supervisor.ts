import { attempt, type Problem } from "../base/errors.ts";
import { settingsOf, type Vars } from "../base/settings.ts";
import { backoff, sleep } from "../base/time.ts";
import { newRunId } from "../normalize/composer.ts";
import type { RunProgress } from "../normalize/progress.ts";
import { askedWaitMs, isPassing, publicly } from "./exchange.ts";
import { type KeepAlive, type Source, type SourceState, WATCHDOG_MS } from "./journal.ts";
import { type Control, controlOf } from "./protocols/registry.ts";
import { type ReadResult, readBody } from "./read-body.ts";
import type { Recorder } from "./recorder.ts";

const NAMING_MS = 3000;
const POLL_MS = 1000;
const MOST_FAILURES = 7;
/** After the upstream's last event, it has this long to close its response. */
export const CLOSING_MS = 1000;
/** A recording's run expired long ago. It gets Azure's usual ten minutes from now. */
const STALE_AFTER_MS = 60_000;
const USUAL_WAIT_MS = 10 * 60_000;

/** The one thing that is under way with the upstream: a request, a response being read, or a try at recovery. */
export interface Task {
  controller: AbortController;
  done: Promise<unknown>;
}

/** Sees each run to its end: reads responses, recovers from cuts, and expires a run that waits too long. */
export class Supervisor implements Source {
  task: Task | undefined;
  readonly #recorder: Recorder;
  readonly #vars: Vars;
  readonly #keepAlive: KeepAlive;

  constructor(recorder: Recorder, vars: Vars, keepAlive: KeepAlive) {
    this.#recorder = recorder;
    this.#vars = vars;
    this.#keepAlive = keepAlive;
  }

  get dueAt(): number | undefined {
    if (this.task) return Date.now() + WATCHDOG_MS;
    return this.#wasInterrupted ? Date.now() : this.#state.dueAt;
  }

  /** Whether the upstream still owes events: a run is expected, streaming, or has just been answered. */
  get isOwed(): boolean {
    return this.#isExpecting || this.#unfinished.length > 0;
  }

  async wake(): Promise<void> {
    const state = this.#state;
    // `waitUntil` holds an object for 15 minutes at most, so each alarm renews it.
    if (this.task) return this.#keepAlive(this.task.done);
    this.noticeRestart();
    if (state.dueAt === undefined || state.dueAt > Date.now()) return;
    if (state.phase === "recovering") return this.begin((signal) => this.#recover(signal));
    return this.begin((signal) => this.#expire(signal));
  }

  /** A stored phase that needs a task, when there is none, was left by an instance that is gone. */
  noticeRestart(): void {
    if (this.task || !this.#wasInterrupted) return;
    if (this.#state.phase === "starting" && !this.#state.answered) this.#recorder.expectRun();
    this.conclude("The relay restarted while the run was streaming.");
  }

  async abandon(): Promise<void> {
    await this.named();
    const control = this.control();
    const call = control?.protocol.cancel(control);
    if (control && call) this.#keepAlive(control.upstream.json(call));
  }

  /** Waits a little for the upstream to name what it has accepted. Without its id, it cannot be cancelled. */
  async named(): Promise<void> {
    const isUnnamed = (): boolean =>
      this.#state.phase === "starting" || this.#isExpecting || Boolean(this.#state.answered);
    for (let waited = 0; this.task && isUnnamed() && waited < NAMING_MS; waited += 50) await sleep(50);
  }

  /** Looks once whether a waiting run has moved on upstream, unseen. If the upstream does not tell, it still waits. */
  async lookAgain(signal: AbortSignal): Promise<void> {
    const control = this.control();
    if (control?.protocol.canRecover(control)) await attempt(() => control.protocol.recover(control, signal));
  }

  close(): void {
    this.task?.controller.abort();
  }

  begin<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    const task: Task = { controller, done: Promise.resolve() };
    this.task = task;
    const result = work(controller.signal).finally(() => {
      if (this.task === task) this.task = undefined;
    });
    task.done = result.catch(() => {});
    this.#keepAlive(result);
    return result;
  }

  /** Reads one response. The upstream of a `pulled` one is not waited for once it has said that it is done. */
  async read(body: ReadableStream<Uint8Array> | null, signal: AbortSignal, pulled: boolean): Promise<ReadResult> {
    const recorder = this.#recorder;
    const silenceMs = settingsOf(this.#vars).UPSTREAM_SILENCE_SECONDS * 1000;
    const result = await readBody(body, {
      sink: recorder,
      signal,
      patience: () => (pulled && recorder.tally.lastKind === "stream.done" ? CLOSING_MS : silenceMs),
      pace: () => recorder.journal.pace(),
    });
    recorder.record((out) => out.end());
    return result;
  }

  /** Reads a response that the relay asked for, in the background, and decides what follows it. */
  pull(body: ReadableStream<Uint8Array> | null): void {
    const request = this.task?.controller;
    this.#state.phase = "streaming";
    this.#state.dueAt = undefined;
    this.#recorder.journal.commit();
    this.begin(async (signal) => {
      const { cut } = await this.read(body, signal, true).finally(() => request?.abort());
      const { tally } = this.#recorder;
      const { recovery } = this.#state;
      const hasContent = tally.events > Number(tally.lastKind === "stream.done");
      // A stream of no known dialect cannot say that its run is over; ending in order says it.
      if (this.#isExpecting && !this.#recorder.normalizer.dialect && hasContent && !tally.errors && !cut) {
        this.#recorder.record((out) => out.endRun(newRunId(), "completed", {}));
      }
      if (recovery) recovery.failures = tally.events > tally.errors ? 0 : recovery.failures + 1;
      const silent = tally.events ? "closed its response before the run ended" : "closed its response without an event";
      this.conclude(`The upstream ${cut ?? silent}.${tally.firstError ? ` It reported: ${tally.firstError}` : ""}`);
    }).catch(() => {});
  }

  /** Moves to the phase that follows from the open runs, now that nothing is being read. */
  conclude(cause = "The upstream's response ended early."): void {
    const state = this.#state;
    const failures = state.recovery?.failures ?? 0;
    if (state.cancelled) this.#endRuns();
    else if (this.isOwed) {
      const control = this.control();
      if (control?.protocol.canRecover(control) && failures < MOST_FAILURES) {
        this.#retryIn(failures && backoff(failures, 500, 30_000), { cause, failures });
        return;
      }
      this.#endRuns(cause);
    }
    const waiting = this.#recorder.normalizer.runs.current;
    const settled = { answered: undefined, cancelled: undefined, recovery: undefined };
    Object.assign(state, settled, { phase: waiting ? "waiting" : "idle", dueAt: expiryOf(waiting) });
    this.#recorder.journal.commit();
  }

  control(): Control | undefined {
    return controlOf(this.#recorder, this.#vars);
  }

  get #state(): SourceState {
    return this.#recorder.state;
  }

  get #wasInterrupted(): boolean {
    return !["idle", "waiting", "recovering"].includes(this.#state.phase);
  }

  get #isExpecting(): boolean {
    return this.#recorder.expectedRun !== undefined;
  }

  get #unfinished(): RunProgress[] {
    const runs = [...this.#recorder.normalizer.runs.open.values()];
    return runs.filter((run) => run.status !== "requires_action" || this.#state.answered || this.#state.cancelled);
  }

  /** With a cause the runs fail; without, they are cancelled. */
  #endRuns(cause?: string): void {
    const runIds = this.#unfinished.map((run) => run.id);
    if (this.#isExpecting) runIds.push(newRunId());
    this.#recorder.record((out) => {
      for (const runId of runIds) {
        if (cause) out.failRun(runId, cause);
        else out.endRun(runId, "cancelled", {});
      }
    });
  }

  async #expire(signal: AbortSignal): Promise<void> {
    const waiting = this.#recorder.normalizer.runs.current;
    const action = waiting?.action;
    await this.lookAgain(signal);
    if (waiting && action && waiting.action === action && !this.#state.cancelled) {
      this.#recorder.record((out) => out.endRun(waiting.id, "expired", { reason: "no_tool_outputs" }));
    }
    this.conclude();
  }

  async #recover(signal: AbortSignal): Promise<void> {
    const state = this.#state;
    const { cause = "", failures = 0 } = state.recovery ?? {};
    const control = this.control();
    if (!control) return this.conclude(cause);
    const outcome = await attempt(() => control.protocol.recover(control, signal));
    if (signal.aborted) return this.conclude(cause);
    if ("problem" in outcome) return this.#failedToRecover(outcome.problem, { cause, failures: failures + 1 });
    if (outcome.value) {
      this.#recorder.beginResponse(state.dialect, control.upstream.secrets);
      return this.pull(outcome.value);
    }
    // The poll has told what became of any tool outputs.
    state.answered = undefined;
    if (this.isOwed) this.#retryIn(POLL_MS * (1 + Math.random()), { cause, failures: 0 });
    else this.conclude();
  }

  #failedToRecover(problem: Problem, recovery: { cause: string; failures: number }): void {
    if (isPassing(problem) && recovery.failures < MOST_FAILURES) {
      this.#retryIn(askedWaitMs(problem) + backoff(recovery.failures, 500, 30_000), recovery);
    } else {
      this.#state.recovery = { ...recovery, failures: MOST_FAILURES };
      this.conclude(`${recovery.cause} Recovery failed. ${publicly(problem)}`);
    }
    this.#recorder.noteFailure(problem);
  }

  /** Each try runs in an alarm of its own, which has a fresh allowance of subrequests and survives a restart. */
  #retryIn(milliseconds: number, recovery: SourceState["recovery"]): void {
    Object.assign(this.#state, { phase: "recovering", dueAt: Date.now() + Math.round(milliseconds), recovery });
    this.#recorder.journal.commit();
  }
}

function expiryOf(run: RunProgress | undefined): number | undefined {
  if (!run?.expiresAt) return undefined;
  return run.expiresAt < Date.now() - STALE_AFTER_MS ? Date.now() + USUAL_WAIT_MS : run.expiresAt;
}
