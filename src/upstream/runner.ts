import { RelayError } from "../base/errors.ts";
import type { Json } from "../base/json.ts";
import type { Vars } from "../base/settings.ts";
import { atMost, sleep } from "../base/time.ts";
import type { DialectName } from "../dialects/registry.ts";
import { type Answers, checkAnswers } from "./answers.ts";
import { upstreamNamed } from "./config.ts";
import { persist } from "./exchange.ts";
import { type Attempt, Idempotency } from "./idempotency.ts";
import { type Ingested, ingest } from "./ingest.ts";
import type { SourceState } from "./journal.ts";
import type { Recorder } from "./recorder.ts";
import { CLOSING_MS, type Supervisor } from "./supervisor.ts";
import { type Call, Upstream } from "./upstream.ts";
import { beneath } from "./urls.ts";

export interface RunRequest {
  upstream: string;
  path: string;
  body: Json;
}

/** How long Azure may take to name a run that it has accepted, and to confirm a cancellation. */
const NAMING_MS = 3000;
const CANCELLING_MS = 10_000;

/** The commands that a key holder gives a stream. A number in return is the `seq` after which the events come. */
export class Runner {
  readonly #recorder: Recorder;
  readonly #supervisor: Supervisor;
  readonly #vars: Vars;
  readonly #idempotency: Idempotency<number>;
  #isIngesting = false;

  constructor(recorder: Recorder, supervisor: Supervisor, vars: Vars) {
    this.#recorder = recorder;
    this.#supervisor = supervisor;
    this.#vars = vars;
    this.#idempotency = new Idempotency(recorder.journal);
  }

  start({ upstream: name, path, body }: RunRequest, attempt: Attempt): Promise<number> {
    return this.#idempotency.once(attempt, async (commit) => {
      const upstream = new Upstream(upstreamNamed(this.#vars, name), this.#vars);
      const call: Call = { method: "POST", url: beneath(upstream.config.url, path), body: { ...body, stream: true } };
      await this.#settle();
      this.#refuseIfBusy();
      commit();
      return this.#open(upstream, call, () => {
        const { input: _input, messages: _messages, thread: _thread, ...settings } = body;
        this.#recorder.journal.save("request", settings);
        this.#recorder.expectRun();
        Object.assign(this.#state, { origin: { upstream: name, path }, dialect: upstream.config.dialect });
      });
    });
  }

  submit(answers: Answers, attempt: Attempt): Promise<number> {
    return this.#idempotency.once(attempt, async (commit) => {
      await this.#settle();
      this.#refuseIfBusy();
      const action = this.#recorder.normalizer.runs.current?.action;
      if (!action) throw new RelayError("no_run", "No run is waiting for tool outputs on this stream.");
      const control = this.#supervisor.control();
      if (!control) {
        const message =
          "Only an azure-agents or responses run that the relay started can be continued. Send the outputs to the provider in a new run, or ingest its next response.";
        throw new RelayError("not_continuable", message);
      }
      checkAnswers(action, answers);
      const call = control.protocol.submit(control, answers);
      commit();
      this.#state.answered = true;
      return this.#open(control.upstream, call, () => control.protocol.submitted?.(control, answers));
    });
  }

  async cancel(): Promise<number> {
    const state = this.#state;
    const supervisor = this.#supervisor;
    supervisor.noticeRestart();
    if (state.phase === "starting") await supervisor.task?.done;
    // Without the run's id, closing the connection would leave it running.
    for (let waited = 0; state.run?.active && !state.run.id && waited < NAMING_MS; waited += 50) await sleep(50);
    const { run } = state;
    const after = this.#recorder.journal.head;
    if (!run?.active && !this.#isIngesting) throw new RelayError("no_run", "No run is active on this stream.");

    const control = supervisor.control();
    const call = control?.protocol.cancel(control);
    if (control && call) await persist(() => control.upstream.json(call));
    if (call && !(state.run === run && run?.active)) return after;

    state.cancelled = true;
    this.#recorder.journal.commit();
    const { task } = supervisor;
    if (!task) supervisor.conclude();
    else if (call && control?.protocol.streamsCancellation && state.phase === "streaming") {
      atMost(CANCELLING_MS, task.done).then(() => task.controller.abort());
    } else {
      task.controller.abort();
      await task.done;
    }
    return after;
  }

  async ingest(body: ReadableStream<Uint8Array> | null, dialect: DialectName | undefined): Promise<Ingested> {
    await this.#settle();
    this.#refuseIfBusy();
    this.#recorder.beginResponse(dialect);
    this.#state.phase = "streaming";
    this.#isIngesting = true;
    return this.#supervisor
      .begin((signal) => ingest(body, signal, this.#recorder, this.#supervisor))
      .finally(() => {
        this.#isIngesting = false;
      });
  }

  get #state(): SourceState {
    return this.#recorder.state;
  }

  /** The phase is stored before the request leaves, so that a restart knows not to send it again. */
  #open(upstream: Upstream, call: Call, accepted: () => void): Promise<number> {
    const state = this.#state;
    const { journal } = this.#recorder;
    state.phase = "starting";
    journal.commit();
    return this.#supervisor.begin(async (signal) => {
      const body = await upstream.stream(call, signal).catch((error: unknown) => {
        this.#failedToOpen(error);
        throw error;
      });
      const before = journal.head;
      const isNewRun = !state.answered;
      accepted();
      this.#recorder.beginResponse(state.dialect, upstream.secrets);
      this.#supervisor.pull(body);
      return isNewRun ? journal.head : before;
    });
  }

  #failedToOpen(error: unknown): void {
    const problem = error instanceof RelayError ? error.problem : undefined;
    if (problem) this.#state.lastError = { code: problem.code, message: problem.message, ts: Date.now() };
    // Outputs that got no answer at all may have arrived, and recovery finds out. Otherwise the run still waits.
    const control = problem?.code === "upstream_unreachable" ? this.#supervisor.control() : undefined;
    if (!control?.protocol.canRecover(control)) this.#state.answered = undefined;
    this.#supervisor.conclude(problem?.message);
  }

  /** A caller may react to a run's last event before the response that brought it has closed, or after a restart. */
  async #settle(): Promise<void> {
    this.#supervisor.noticeRestart();
    const { task } = this.#supervisor;
    if (!task || this.#state.phase === "starting" || this.#supervisor.isOwed) return;
    await atMost(CLOSING_MS, task.done);
    if (this.#supervisor.task !== task || this.#isIngesting || this.#supervisor.isOwed) return;
    task.controller.abort();
    await task.done;
  }

  #refuseIfBusy(): void {
    if (!this.#supervisor.task && ["idle", "waiting"].includes(this.#state.phase)) return;
    const message = `A run is ${this.#state.phase} on this stream. Wait for its end, cancel it, or use another stream.`;
    throw new RelayError("run_active", message);
  }
}
