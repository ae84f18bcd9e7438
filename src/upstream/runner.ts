import { type Problem, RelayError } from "../base/errors.ts";
import type { Json } from "../base/json.ts";
import type { Vars } from "../base/settings.ts";
import { atMost, sleep } from "../base/time.ts";
import type { DialectName } from "../dialects/registry.ts";
import { type Answers, checkAnswers } from "./answers.ts";
import { cancelRun } from "./cancel.ts";
import { upstreamNamed } from "./config.ts";
import { publicly } from "./exchange.ts";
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

/** Azure takes a moment to free a thread whose run was cancelled. */
const TRIES_WHILE_CANCELLING = 6;

/** The commands that a key holder gives a stream. A number in return is the `seq` after which the events come. */
export class Runner {
  readonly #recorder: Recorder;
  readonly #supervisor: Supervisor;
  readonly #vars: Vars;
  readonly #idempotency: Idempotency<number>;
  #isIngesting = false;
  #cancelling: Promise<number> | undefined;

  constructor(recorder: Recorder, supervisor: Supervisor, vars: Vars) {
    this.#recorder = recorder;
    this.#supervisor = supervisor;
    this.#vars = vars;
    this.#idempotency = new Idempotency(recorder.journal);
  }

  start({ upstream: name, path, body }: RunRequest, request: Attempt): Promise<number> {
    return this.#idempotency.once(request, async (commit) => {
      const upstream = new Upstream(upstreamNamed(this.#vars, name), this.#vars);
      const call: Call = { method: "POST", url: beneath(upstream.config.url, path), body: { ...body, stream: true } };
      const accepted = (): void => {
        const { input: _input, messages: _messages, thread: _thread, ...settings } = body;
        this.#recorder.journal.save("request", settings);
        this.#recorder.expectRun();
        Object.assign(this.#state, { origin: { upstream: name, path }, dialect: upstream.config.dialect });
      };
      let waitingId: string | undefined;
      for (let tries = 1; ; tries++) {
        await this.#settle();
        this.#refuseIfBusy();
        commit();
        const waiting = this.#supervisor.control();
        if (waiting?.protocol.cancel(waiting)) waitingId = waiting.run.id;
        try {
          return await this.#open(upstream, call, accepted);
        } catch (error) {
          if (tries === TRIES_WHILE_CANCELLING || !isBlockedBy(waitingId, error)) throw error;
          await (tries === 1 ? this.cancel() : sleep(1000));
        }
      }
    });
  }

  submit(answers: Answers, request: Attempt): Promise<number> {
    return this.#idempotency.once(request, async (commit) => {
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

  /** Other commands wait for it, so that it cannot strike the run that comes after the one it was meant for. */
  cancel(): Promise<number> {
    this.#cancelling ??= cancelRun(this.#recorder, this.#supervisor, this.#isIngesting).finally(() => {
      this.#cancelling = undefined;
    });
    return this.#cancelling;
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
      const body = await upstream.stream(call, signal).catch(async (error: unknown) => {
        if (error instanceof RelayError) await this.#failedToOpen(error.problem, signal);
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

  /** Outputs that got no answer at all start a recovery. After a refusal the run still waits, unless a look shows otherwise. */
  async #failedToOpen(problem: Problem, signal: AbortSignal): Promise<void> {
    const control = this.#state.answered ? this.#supervisor.control() : undefined;
    if (problem.code !== "upstream_unreachable" || !control?.protocol.canRecover(control)) {
      this.#state.answered = undefined;
      if (control && problem.code === "upstream_error") await this.#supervisor.lookAgain(signal);
    }
    this.#supervisor.conclude(publicly(problem));
    this.#recorder.noteFailure(problem);
  }

  /** A caller may react to a run's last event before the response that brought it has closed, or after a restart. */
  async #settle(): Promise<void> {
    const supervisor = this.#supervisor;
    await this.#cancelling?.catch(() => {});
    supervisor.noticeRestart();
    const { task } = supervisor;
    const isEnding = (): boolean => Boolean(this.#state.cancelled) || !supervisor.isOwed;
    if (!task || this.#state.phase === "starting" || !isEnding()) return;
    await atMost(CLOSING_MS, task.done);
    if (supervisor.task !== task || this.#isIngesting || !isEnding()) return;
    task.controller.abort();
    await task.done;
  }

  #refuseIfBusy(): void {
    if (!this.#supervisor.task && !this.#cancelling && ["idle", "waiting"].includes(this.#state.phase)) return;
    const message = `A run is ${this.#state.phase} on this stream. Wait for its end, cancel it, or use another stream.`;
    throw new RelayError("run_active", message);
  }
}

/** Azure starts no run on a thread where one still waits, and its refusal names that run. */
function isBlockedBy(runId: string | undefined, error: unknown): boolean {
  return (
    error instanceof RelayError &&
    error.problem.upstreamStatus === 400 &&
    Boolean(runId && error.message.includes(runId))
  );
}
