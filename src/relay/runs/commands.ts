// The commands that a caller gives a stream's runs. Each waits until the life cycle can take it, and from then on acts
// without a pause, so that no other command gets in between.

import { attempt, RelayError, unwrap } from "../../base/errors.ts";
import type { Json } from "../../base/json.ts";
import type { Vars } from "../../base/settings.ts";
import type { DialectChoice } from "../providers/registry.ts";
import type { RunDriver } from "./driver.ts";
import { isFree } from "./moves.ts";
import { type IngestResult, readResponse, reviewIngest } from "./reading.ts";
import { type IdempotencyKey, Receipts, type Taken } from "./receipts.ts";
import { answeredBy, fromCaller, type OnBusy, type Outgoing, type StartRequest } from "./requests.ts";
import { RoundCommands } from "./round-commands.ts";
import { checkVersion } from "./round-log.ts";
import type { RunLog } from "./run-log.ts";
import { WAITS } from "./schedule.ts";
import { type ProxyCaller, sendForCaller } from "./sending.ts";
import type { RunCommand } from "./states.ts";

export type { ProxyCaller };

const NOT_READ = "The run was cancelled, and the rest of the body was not read.";

export class Commands {
  readonly driver: RunDriver;
  readonly rounds: RoundCommands;
  readonly #log: RunLog;
  readonly #vars: Vars;
  readonly #receipts: Receipts;

  constructor(log: RunLog, driver: RunDriver, vars: Vars) {
    this.#log = log;
    this.driver = driver;
    this.#vars = vars;
    this.#receipts = new Receipts(log.writer, "receipts");
    this.rounds = new RoundCommands(log, driver, this.#receipts);
  }

  start(request: StartRequest, once: IdempotencyKey, proxyCaller?: ProxyCaller): Promise<Taken> {
    const commandAt = Date.now();
    const build = (): Outgoing => fromCaller(request, this.#log, this.driver.upstreamRun, this.#vars);
    return this.#receipts.once(once, ({ file, isRetry }) => {
      const interrupts = request.ifBusy === "interrupt";
      const isInTheWay = interrupts && !isFree(this.driver.state);
      if (isInTheWay) {
        // A request that cannot be sent must not cancel a run.
        checkVersion(this.#log, request.ifVersion);
        build();
      }
      const act = (): Promise<Taken> => {
        if (!isInTheWay) checkVersion(this.#log, request.ifVersion);
        const outgoing = build();
        if (outgoing.command.type === "start") {
          outgoing.command = { ...outgoing.command, isRetry, interrupts };
          this.#log.commandAt = commandAt;
        }
        this.driver.check(outgoing.command);
        file();
        return sendForCaller(this.driver, this.#log, outgoing, proxyCaller);
      };
      return this.driver.whenFree(act, { interrupts });
    });
  }

  /** Whether `start` would take this for a repeat, and send nothing. */
  knows(once: IdempotencyKey): boolean {
    return this.#receipts.knows(once);
  }

  /** Answers once the run has ended, or the upstream has agreed to end it. */
  async cancel(): Promise<Taken> {
    const { driver } = this;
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

  ingest(body: ReadableStream<Uint8Array> | null, dialect?: DialectChoice, ifBusy?: OnBusy): Promise<IngestResult> {
    const [log, driver] = [this.#log, this.driver];
    const commandAt = Date.now();
    const read = async (signal: AbortSignal): Promise<IngestResult> => {
      log.commandAt = commandAt;
      log.beginResponse(dialect);
      const { tally } = log;
      if (log.notes.askedAfter === undefined) log.normalizer.expectContinuation();
      const reading = await readResponse(log, body, { vars: this.#vars, signal, isPulled: false });
      assertStored(log);
      const { closed } = reading;
      if (!closed) return { events: tally.events, warnings: [NOT_READ], cancelled: true };
      const review = await attempt(() =>
        reviewIngest(log, reading, { cause: closed.cause, leavesRunOpen: driver.isOwed }),
      );
      if (!signal.aborted) driver.happen(closed);
      return unwrap(review);
    };
    return this.driver.whenFree(() => driver.perform({ type: "ingest" }, read), { interrupts: ifBusy === "interrupt" });
  }

  /** The proxy has passed on a call that was not streamed. If it cancelled or answered the open run, that run follows. */
  async notePassedOn(pathname: string, body: Json): Promise<void> {
    const { upstreamRun } = this.driver;
    const cancel = upstreamRun?.protocol.cancel?.(upstreamRun);
    // Some APIs take every call at one path, and only the body tells a cancel.
    const hasItsBody = !cancel?.body || JSON.stringify(cancel.body) === JSON.stringify(body);
    if (cancel?.url.pathname === pathname && hasItsBody) {
      this.driver.happen({ type: "cancel", canWait: false, isTold: true });
      return;
    }
    await attempt(() =>
      this.driver.whenFree(() => {
        const answered = answeredBy(body, this.#log);
        if (answered) this.driver.happen({ type: "bypassed", answered });
      }),
    );
  }

  /** Waits for a response that is closing, and tells whether a run could start now. */
  async untilFree(): Promise<boolean> {
    return "value" in (await attempt(() => this.driver.whenFree(() => {})));
  }

  async #until(isSo: (driver: RunDriver) => boolean): Promise<void> {
    while (!isSo(this.driver)) {
      this.#log.writer.assertOpen();
      await this.driver.change();
    }
  }
}

/** A failed write is an error for the caller of an ingest, whereas a deletion only cancels it. */
function assertStored({ writer }: RunLog): void {
  try {
    writer.assertOpen();
  } catch (error) {
    if (!(error instanceof RelayError && error.problem.code === "stream_deleted")) throw error;
  }
}
