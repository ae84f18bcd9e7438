import { attempt, RelayError, unwrap } from "../../base/errors.ts";
import type { Json } from "../../base/json.ts";
import type { Vars } from "../../base/settings.ts";
import { atMost } from "../../base/time.ts";
import type { DialectChoice } from "../providers/registry.ts";
import { keepsRequest } from "../providers/requests.ts";
import { isUnanswered, publicly } from "../upstream/exchange.ts";
import { type Call, isEventStream } from "../upstream/upstream.ts";
import type { RunDriver } from "./driver.ts";
import { type IngestResult, readResponse, reviewIngest, type Watcher } from "./reading.ts";
import { type IdempotencyKey, Receipts, type Taken } from "./receipts.ts";
import {
  answeredBy,
  fromCaller,
  fromOutputs,
  type Outgoing,
  type StartRequest,
  type SubmittedAnswers,
} from "./requests.ts";
import type { RunLog } from "./run-log.ts";
import { WAITS } from "./schedule.ts";
import type { RunCommand } from "./states.ts";

/** A caller of the proxy, who gets the upstream's response as it is. */
export interface ProxyCaller {
  /** The request, as it came. */
  call: Pick<Call, "body" | "headers">;
  /** Gets a response that is no event stream, to keep. */
  refused(response: Response, secrets: readonly string[]): Promise<void>;
  accepted(response: Response, secrets: readonly string[]): Watcher;
}

/** The commands that a caller gives a stream's runs. */
export class Commands {
  readonly #log: RunLog;
  readonly #driver: RunDriver;
  readonly #vars: Vars;
  readonly #receipts: Receipts;

  constructor(log: RunLog, driver: RunDriver, vars: Vars) {
    this.#log = log;
    this.#driver = driver;
    this.#vars = vars;
    this.#receipts = new Receipts(log.writer, "receipts");
  }

  start(request: StartRequest, once: IdempotencyKey, proxyCaller?: ProxyCaller): Promise<Taken> {
    return this.#receipts.once(once, ({ file, isRetry }) =>
      this.#whenFree(() => {
        const outgoing = fromCaller(request, this.#log, this.#driver.upstreamRun, this.#vars);
        // The first try has logged the message.
        if (isRetry && outgoing.command.type === "start" && outgoing.command.message) {
          outgoing.command = { type: "start", isCertain: true };
        }
        file();
        return this.#send(outgoing, proxyCaller);
      }),
    );
  }

  submit(outputs: SubmittedAnswers, once: IdempotencyKey): Promise<Taken> {
    return this.#receipts.once(once, ({ file }) =>
      this.#whenFree(() => {
        const outgoing = fromOutputs(outputs, this.#log, this.#driver.upstreamRun);
        file();
        return this.#send(outgoing);
      }),
    );
  }

  /** Answers once the run has ended, or the upstream has agreed to end it. */
  async cancel(): Promise<Taken> {
    const driver = this.#driver;
    let seq = 0;
    const give = (canWait: boolean): RunCommand => {
      seq = this.#log.writer.head;
      return { type: "cancel", canWait };
    };
    const { told } = await driver.command(give, WAITS.naming, () => ({ told: driver.told }));
    const isUndecided = ({ state } = driver): boolean => state.is === "checking" || state.is === "cancelling";
    if (isUndecided()) await Promise.race([told, this.#until(() => !isUndecided())]);
    await this.#until(({ state }) =>
      state.is === "cancelling" ? state.awaits === "confirmation" : state.is !== "checking",
    );
    this.#log.writer.commit();
    const refusal = driver.state.is === "waiting" && driver.state.hasRefusedCancel && (await told);
    if (refusal) throw RelayError.from(refusal);
    return { seq };
  }

  ingest(body: ReadableStream<Uint8Array> | null, dialect: DialectChoice | undefined): Promise<IngestResult> {
    const [log, driver] = [this.#log, this.#driver];
    const read = async (signal: AbortSignal): Promise<IngestResult> => {
      log.beginResponse(dialect);
      if (log.notes.askedAfter === undefined) log.normalizer.expectContinuation();
      const reading = await readResponse(log, body, { vars: this.#vars, signal, isPulled: false });
      log.writer.assertOpen();
      const review = await attempt(() => reviewIngest(log, reading, { leavesRunOpen: driver.isOwed }));
      if (reading.closed && !signal.aborted) driver.happen(reading.closed);
      return unwrap(review);
    };
    return this.#whenFree(() => this.#perform({ type: "ingest" }, read));
  }

  /** The proxy has passed on a call that was not streamed. If it cancelled or answered the open run, that run follows. */
  async notePassedOn(pathname: string, body: Json): Promise<void> {
    const { upstreamRun } = this.#driver;
    const cancel = upstreamRun?.protocol.cancel?.(upstreamRun);
    // Some APIs take every call at one path, and only the body tells a cancel.
    const hasItsBody = !cancel?.body || JSON.stringify(cancel.body) === JSON.stringify(body);
    if (cancel?.url.pathname === pathname && hasItsBody) {
      this.#driver.happen({ type: "cancel", canWait: false, isTold: true });
      return;
    }
    await attempt(() =>
      this.#whenFree(() => {
        const answered = answeredBy(body, this.#log);
        if (answered) this.#driver.happen({ type: "bypassed", answered });
      }),
    );
  }

  #whenFree<T>(then: () => T | Promise<T>): Promise<T> {
    return this.#driver.command((canWait) => ({ type: "check-free", canWait }), WAITS.closing, then);
  }

  async #until(isSo: (driver: RunDriver) => boolean): Promise<void> {
    while (!isSo(this.#driver)) {
      this.#log.writer.assertOpen();
      await this.#driver.change();
    }
  }

  /** Gives a command whose effect is `job`, and answers with that job's result. */
  #perform<T>(command: RunCommand, job: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) =>
      this.#driver.happen(command, (signal) => job(signal).then(resolve, reject)),
    );
  }

  #send(outgoing: Outgoing, proxyCaller?: ProxyCaller): Promise<Taken> {
    const [log, driver] = [this.#log, this.#driver];
    const { command, answered, upstream, origin, call, protocol, dialect } = outgoing;
    const lastRunId = log.notes.latest?.id;
    return this.#perform(command, async (signal) => {
      let watcher: Watcher | undefined;
      const send = async (): Promise<ReadableStream<Uint8Array> | null> => {
        const context = answered
          ? { upstream, signal, session: driver.session, continues: driver.upstreamRun }
          : { upstream, signal, session: driver.session, lastRunId };
        if (!proxyCaller) return protocol?.send?.(call, context) ?? upstream.stream(call, signal);
        const response = await upstream.fetch({ ...call, ...proxyCaller.call }, signal);
        if (isEventStream(response)) watcher = proxyCaller.accepted(response, upstream.secrets);
        else await proxyCaller.refused(response.clone(), upstream.secrets);
        return upstream.streamIn(response);
      };
      // Open calls of the run before would make its conversation refuse this request.
      if (command.type === "start") await atMost(WAITS.check, driver.told);
      const outcome = await attempt(send);
      log.writer.assertOpen();
      if (signal.aborted) {
        watcher?.end(false);
        throw new RelayError("run_cancelled", "The run was cancelled before the upstream answered.");
      }
      if ("problem" in outcome) {
        const { problem } = outcome;
        const failure = { code: problem.code, message: publicly(problem) };
        driver.happen({ type: "refused", failure, isUnanswered: isUnanswered(problem) });
        log.noteFailure(problem);
        throw RelayError.from(problem);
      }
      const { head } = log.writer;
      driver.happen({ type: "accepted", answered }, (reading) => {
        log.keepRequest(origin, call.body, { storesNow: keepsRequest(call.body, protocol) });
        log.beginResponse(dialect, upstream.secrets);
        return driver.reading(outcome.value, watcher)(reading);
      });
      return answered ? { seq: head, continues: lastRunId } : { seq: log.notes.latest?.startsAfter ?? head };
    });
  }
}
