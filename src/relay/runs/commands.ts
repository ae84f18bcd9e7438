// The commands that a caller gives a stream's runs. Each waits until the life cycle can take it, and from then on acts
// without a pause, so that no other command gets in between.

import { attempt, RelayError, unwrap } from "../../base/errors.ts";
import type { Json } from "../../base/json.ts";
import type { Vars } from "../../base/settings.ts";
import type { RoundStatus } from "../../events/round.ts";
import type { Action, Failure } from "../../events/types.ts";
import type { DialectChoice } from "../providers/registry.ts";
import { claim, type GatherRules, gather, openCalls } from "./answers.ts";
import type { RunDriver } from "./driver.ts";
import { enqueue, type NewQueuedMessage } from "./messages.ts";
import { isFree } from "./moves.ts";
import { type IngestResult, readResponse, reviewIngest } from "./reading.ts";
import { type IdempotencyKey, Receipts, type Taken } from "./receipts.ts";
import {
  answeredBy,
  fromCaller,
  fromGathered,
  type IfBusy,
  notContinuable,
  type Outgoing,
  type StartRequest,
  type SubmittedAnswers,
} from "./requests.ts";
import { describeRound, logPartial, roundIdOf, versionOf } from "./round-log.ts";
import type { RunLog } from "./run-log.ts";
import { WAITS } from "./schedule.ts";
import { type ProxyCaller, send } from "./sending.ts";
import type { RunCommand } from "./states.ts";
import type { RoundState } from "./stored-state.ts";

export type { ProxyCaller };

export interface ClaimRequest {
  round: string;
  toolCallIds: string[];
  claimant: string;
}

export interface UnsentMessage {
  id: string;
  error: Failure;
  ifVersion?: string;
}

const NOT_READ = "The run was cancelled, and the rest of the body was not read.";
const ROUND_IS_OVER = "This round is over: it has been answered, or its run has ended.";

export class Commands {
  readonly driver: RunDriver;
  readonly #log: RunLog;
  readonly #vars: Vars;
  readonly #receipts: Receipts;

  constructor(log: RunLog, driver: RunDriver, vars: Vars) {
    this.#log = log;
    this.driver = driver;
    this.#vars = vars;
    this.#receipts = new Receipts(log.writer, "receipts");
  }

  start(request: StartRequest, once: IdempotencyKey, proxyCaller?: ProxyCaller): Promise<Taken> {
    const commandAt = Date.now();
    const build = (): Outgoing => fromCaller(request, this.#log, this.driver.upstreamRun, this.#vars);
    return this.#receipts.once(once, ({ file, isRetry }) => {
      const interrupts = request.ifBusy === "interrupt";
      if (interrupts && !isFree(this.driver.state)) {
        // A request that cannot be sent must not cancel a run.
        this.#checkVersion(request.ifVersion);
        build();
      }
      const act = (): Promise<Taken> => {
        if (!interrupts) this.#checkVersion(request.ifVersion);
        const outgoing = build();
        if (outgoing.command.type === "start") Object.assign(outgoing.command, { isRetry, interrupts });
        this.#log.commandAt = commandAt;
        this.driver.check(outgoing.command);
        file();
        return this.#send(outgoing, proxyCaller);
      };
      return this.#whenFree(act, request.ifBusy);
    });
  }

  /** Whether `start` would take this for a repeat, and send nothing. */
  knows(once: IdempotencyKey): boolean {
    return this.#receipts.knows(once);
  }

  /** Takes answers to the waiting round, and sends them once no call is left open. */
  submit(
    answers: SubmittedAnswers,
    once: IdempotencyKey,
    { seesCalls }: Pick<GatherRules, "seesCalls">,
  ): Promise<Taken> {
    const log = this.#log;
    return this.#receipts.once(once, ({ file }) =>
      this.#inRound(answers.round, (round, action) => {
        const { upstreamRun } = this.driver;
        if (!upstreamRun?.protocol.submit) throw notContinuable();
        const isShared = answers.share ?? upstreamRun.protocol.sharesOutputs ?? false;
        const outputs = answers.outputs.map((output) => ({ ...output, isShared }));
        const given = { outputs, approvals: answers.approvals, asked: answers.ask ?? [] };
        const isNamed = answers.round !== undefined;
        const gathered = gather(action, round.gathered, given, { mayBePartial: isNamed, seesCalls });
        const taken = { seq: log.writer.head, continues: log.notes.latest?.id };
        if (openCalls(action, gathered).length > 0) {
          file(taken);
          logPartial(log, round, action, gathered);
          log.writer.commit();
          return taken;
        }
        const outgoing = fromGathered(gathered, log, upstreamRun);
        if (!isNamed && round.loggedOutputs === undefined)
          outgoing.command = { type: "answer", keeps: "unless-rejected" };
        Object.assign(round, { gathered, isLogged: undefined });
        file(taken);
        return this.#send(outgoing).then(() => taken);
      }),
    );
  }

  /** Gives the ids of the calls that are the claimant's to run. */
  claim(request: ClaimRequest): Promise<string[]> {
    return this.#inRound(request.round, (round, action) => {
      const { gathered, toolCallIds } = claim(action, round.gathered, { ...request, now: Date.now() });
      round.gathered = gathered;
      this.#log.writer.commit();
      return toolCallIds;
    });
  }

  roundStatus(): Omit<RoundStatus, "cursor"> {
    const log = this.#log;
    const { driver } = this;
    driver.wake();
    const { is } = driver.state;
    // A backend hears of a round before the response that brought it has closed.
    const isClosing = (is === "streaming" || is === "ingesting") && !driver.isOwed;
    const round = is === "waiting" || is === "checking" || isClosing ? log.round : undefined;
    if (log.writer.log.exists) log.writer.commit();
    return {
      version: versionOf(log),
      active: is === "starting" || Boolean(log.notes.latest?.active),
      round: round && !round.tries ? describeRound(log, round) : null,
      queue: log.queue.entries,
    };
  }

  enqueue(queued: NewQueuedMessage, once: IdempotencyKey): Promise<Taken> {
    const log = this.#log;
    return this.#receipts.once(once, ({ file }) => {
      const taken = { seq: log.writer.head };
      enqueue(log, queued, () => file(taken));
      log.writer.commit();
      return taken;
    });
  }

  /** Logs a queued message with a run that has failed. */
  failQueued({ id, error, ifVersion }: UnsentMessage): Promise<Taken> {
    return this.#whenFree(() => {
      const message = this.#log.queue.find(id);
      if (!message) throw new RelayError("no_run", "No message with this id is queued. It may have had its turn.");
      this.#checkVersion(ifVersion);
      const seq = this.#log.writer.head;
      this.driver.happen({ type: "fail", message, failure: error });
      return { seq };
    });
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

  ingest(body: ReadableStream<Uint8Array> | null, dialect?: DialectChoice, ifBusy?: IfBusy): Promise<IngestResult> {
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
    return this.#whenFree(() => this.#perform({ type: "ingest" }, read), ifBusy);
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
      this.#whenFree(() => {
        const answered = answeredBy(body, this.#log);
        if (answered) this.driver.happen({ type: "bypassed", answered });
      }),
    );
  }

  /** Waits for a response that is closing, and tells whether a run could start now. */
  async untilFree(): Promise<boolean> {
    return "value" in (await attempt(() => this.#whenFree(() => {})));
  }

  #whenFree<T>(then: () => T | Promise<T>, ifBusy?: IfBusy): Promise<T> {
    const interrupts = ifBusy === "interrupt";
    const patienceMs = interrupts ? WAITS.naming : WAITS.closing;
    return this.driver.command((canWait) => ({ type: "check-free", canWait, interrupts }), patienceMs, then);
  }

  /** Acts on the waiting round, which has to be the named one if there is a name. */
  async #inRound<T>(id: string | undefined, then: (round: RoundState, action: Action) => T | Promise<T>): Promise<T> {
    const log = this.#log;
    const isOver = (): boolean =>
      id !== undefined && (id !== roundIdOf(log) || !log.round || log.round.tries !== undefined);
    if (isOver()) throw new RelayError("no_run", ROUND_IS_OVER);
    return this.#whenFree(() => {
      if (isOver()) throw new RelayError("no_run", ROUND_IS_OVER);
      const action = log.normalizer.runs.current?.action;
      if (log.round && action) return then(log.round, action);
      throw new RelayError("no_run", "No run is waiting for tool outputs on this stream.");
    });
  }

  #checkVersion(version: string | undefined): void {
    if (version === undefined || version === versionOf(this.#log)) return;
    throw new RelayError("run_active", "ifVersion: a run has begun, moved or ended since. Read /round again.");
  }

  async #until(isSo: (driver: RunDriver) => boolean): Promise<void> {
    while (!isSo(this.driver)) {
      this.#log.writer.assertOpen();
      await this.driver.change();
    }
  }

  /** Gives a command whose effect is `job`, and answers with that job's result. */
  #perform<T>(command: RunCommand, job: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => this.driver.happen(command, (signal) => job(signal).then(resolve, reject)));
  }

  #send(outgoing: Outgoing, proxyCaller?: ProxyCaller): Promise<Taken> {
    const log = this.#log;
    const { head } = log.writer;
    const lastRunId = log.notes.latest?.id;
    return this.#perform(outgoing.command, async (signal) => {
      await send(this.driver, log, outgoing, { signal, proxyCaller, lastRunId });
      if (outgoing.command.type === "answer") return { seq: head, continues: lastRunId };
      return { seq: log.notes.latest?.startsAfter ?? head };
    });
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
