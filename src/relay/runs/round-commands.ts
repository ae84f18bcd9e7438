// The commands with which a backend attends to a conversation: it reads the waiting round, claims calls and answers
// them, and queues the messages that have to wait. All of that is kept in the stored state, so backends that share no
// storage can take turns, and any of them can carry on where another has died.

import { RelayError } from "../../base/errors.ts";
import type { RoundStatus } from "../../events/round.ts";
import type { Action, Failure } from "../../events/types.ts";
import { claim, type GatherRules, gather, openCalls } from "./answers.ts";
import type { RunDriver } from "./driver.ts";
import { enqueue, type NewQueuedMessage } from "./messages.ts";
import type { IdempotencyKey, Receipts, Taken } from "./receipts.ts";
import { fromGathered, notContinuable, type SubmittedAnswers } from "./requests.ts";
import { checkVersion, describeRound, logPartial, roundIdOf, versionOf } from "./round-log.ts";
import type { RunLog } from "./run-log.ts";
import { sendForCaller } from "./sending.ts";
import type { RoundState } from "./stored-state.ts";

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

const ROUND_IS_OVER = "This round is over: it has been answered, or its run has ended.";

export class RoundCommands {
  readonly #log: RunLog;
  readonly #driver: RunDriver;
  readonly #receipts: Receipts;

  constructor(log: RunLog, driver: RunDriver, receipts: Receipts) {
    this.#log = log;
    this.#driver = driver;
    this.#receipts = receipts;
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
        const { upstreamRun } = this.#driver;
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
        // A caller who knows nothing of rounds expects to send its answers again after an error.
        const mayBeRepeated = !isNamed && round.loggedOutputs === undefined;
        if (mayBeRepeated) outgoing.command = { type: "answer", keeps: "unless-rejected" };
        Object.assign(round, { gathered, isLogged: undefined });
        file(taken);
        return sendForCaller(this.#driver, this.#log, outgoing);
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

  status(): Omit<RoundStatus, "cursor"> {
    const log = this.#log;
    const driver = this.#driver;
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
    return this.#driver.whenFree(() => {
      const message = this.#log.queue.find(id);
      if (!message) throw new RelayError("no_run", "No message with this id is queued. It may have had its turn.");
      checkVersion(this.#log, ifVersion);
      const seq = this.#log.writer.head;
      this.#driver.happen({ type: "fail", message, failure: error });
      return { seq };
    });
  }

  /** Acts on the waiting round, which has to be the named one if there is a name. */
  async #inRound<T>(id: string | undefined, then: (round: RoundState, action: Action) => T | Promise<T>): Promise<T> {
    const log = this.#log;
    const isOver = (): boolean =>
      id !== undefined && (id !== roundIdOf(log) || !log.round || log.round.tries !== undefined);
    if (isOver()) throw new RelayError("no_run", ROUND_IS_OVER);
    return this.#driver.whenFree(() => {
      if (isOver()) throw new RelayError("no_run", ROUND_IS_OVER);
      const action = log.normalizer.runs.current?.action;
      if (log.round && action) return then(log.round, action);
      throw new RelayError("no_run", "No run is waiting for tool outputs on this stream.");
    });
  }
}
