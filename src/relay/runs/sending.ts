// Sends one request upstream, and tells the life cycle what came of it.

import { attempt, type Problem, RelayError } from "../../base/errors.ts";
import { atMost } from "../../base/time.ts";
import type { EventStream } from "../providers/protocol.ts";
import { keepsRequest } from "../providers/requests.ts";
import { askedWaitMs, isTemporaryRefusal, isUnanswered, publicly, publiclyWithReason } from "../upstream/exchange.ts";
import { type Call, isEventStream } from "../upstream/upstream.ts";
import type { RunDriver } from "./driver.ts";
import type { Watcher } from "./reading.ts";
import type { Taken } from "./receipts.ts";
import type { Outgoing } from "./requests.ts";
import type { RunLog } from "./run-log.ts";
import { WAITS } from "./schedule.ts";
import type { UpstreamRefusal } from "./states.ts";

/** A caller of the proxy, who gets the upstream's response as it is. */
export interface ProxyCaller {
  /** The request, as it came. */
  call: Pick<Call, "body" | "headers">;
  /** Gets a response that is no event stream, to keep. */
  refused(response: Response, secrets: readonly string[]): Promise<void>;
  accepted(response: Response, secrets: readonly string[]): Watcher;
}

export interface SendOptions {
  signal: AbortSignal;
  proxyCaller?: ProxyCaller;
  /** The stream's run before a new one. */
  lastRunId?: string;
}

/** Gives the command that sends a caller's request. */
export function sendForCaller(
  driver: RunDriver,
  log: RunLog,
  outgoing: Outgoing,
  proxyCaller?: ProxyCaller,
): Promise<Taken> {
  const { head } = log.writer;
  const lastRunId = log.notes.latest?.id;
  return driver.perform(outgoing.command, async (signal) => {
    await send(driver, log, outgoing, { signal, proxyCaller, lastRunId });
    if (outgoing.command.type === "answer") return { seq: head, continues: lastRunId };
    return { seq: log.notes.latest?.startsAfter ?? head };
  });
}

/** Resolves once the response is being read, or the relay will try again. Otherwise it throws the refusal. */
export async function send(driver: RunDriver, log: RunLog, outgoing: Outgoing, options: SendOptions): Promise<void> {
  const { command, answered, upstream, origin, call, protocol, dialect } = outgoing;
  const { signal, proxyCaller, lastRunId } = options;
  let watcher: Watcher | undefined;
  const open = async (): Promise<EventStream> => {
    if (!proxyCaller) {
      const run = command.type === "answer" ? { continues: driver.upstreamRun } : { lastRunId };
      const context = { upstream, signal, session: driver.session, ...run };
      return protocol?.send?.(call, context) ?? upstream.stream(call, signal);
    }
    const response = await upstream.fetch({ ...call, ...proxyCaller.call }, signal);
    if (isEventStream(response)) watcher = proxyCaller.accepted(response, upstream.secrets);
    else await proxyCaller.refused(response.clone(), upstream.secrets);
    return upstream.streamIn(response);
  };
  // Open calls of the run before would make its conversation refuse this request.
  if (command.type === "start") await atMost(WAITS.check, driver.told);
  const outcome = await attempt(open);
  log.writer.assertOpen();
  if (signal.aborted) {
    watcher?.end(false);
    throw new RelayError("run_cancelled", "The run was cancelled before the upstream answered.");
  }
  if ("problem" in outcome) {
    const { problem } = outcome;
    const sender = proxyCaller ? "sdk" : senderOf(command, problem);
    driver.happen({ type: "refused", answered, ...refusalFrom(problem, sender, command.type === "answer") });
    log.noteFailure(problem);
    if (driver.state.is === "retrying") return;
    throw RelayError.from(problem);
  }
  driver.happen({ type: "accepted", answered }, (reading) => {
    log.keepRequest(origin, call.kept ?? call.body, { storesNow: keepsRequest(call.body, protocol) });
    log.beginResponse(dialect, upstream.secrets, call);
    return driver.reading(outcome.value, watcher)(reading);
  });
}

function senderOf(command: Outgoing["command"], problem: Problem): UpstreamRefusal["sender"] {
  if (command.type === "start" || !command.keeps) return "caller";
  return command.keeps === "for-good" || isTemporaryRefusal(problem) ? "relay" : "caller";
}

/** The caller of a start gets the reason in its error. In a tool round there may be no caller left to tell. */
export function refusalFrom(problem: Problem, sender: UpstreamRefusal["sender"], isRound: boolean): UpstreamRefusal {
  return {
    failure: { code: problem.code, message: isRound ? publiclyWithReason(problem) : publicly(problem) },
    sender,
    isUnanswered: isUnanswered(problem),
    isTemporary: isTemporaryRefusal(problem),
    waitMs: askedWaitMs(problem),
  };
}
