// The open run as the life cycle sees it, and as its upstream is spoken to about it.

import { attempt, type Problem } from "../../base/errors.ts";
import { lookup } from "../../base/json.ts";
import type { Vars } from "../../base/settings.ts";
import { newRunId } from "../normalize/response-state.ts";
import type { OpenRun, Protocol } from "../providers/protocol.ts";
import { PROTOCOLS } from "../providers/registry.ts";
import { upstreamsIfValid } from "../providers/upstreams.ts";
import { retryTransient } from "../upstream/exchange.ts";
import { type Call, Upstream } from "../upstream/upstream.ts";
import { beneath } from "../upstream/urls.ts";
import { claimedUntil } from "./answers.ts";
import { closeRound, completeAnsweredSteps, countTry, logAnswers, logKept, reopenRound } from "./round-log.ts";
import type { RunLog } from "./run-log.ts";
import type { Capabilities, Run, ToLog } from "./states.ts";

export type UpstreamRun = OpenRun & { protocol: Protocol };

/** How long a call that nobody waits for may take, with its retries. */
const TELLING_MS = 20_000;

/** The means to act on the open run, if the relay started it. */
export function upstreamRunOf(log: RunLog, vars: Vars): UpstreamRun | undefined {
  const { origin, dialect, openAfter } = log.notes;
  // A deploy can remove or break the upstream of a run that is under way.
  const config = origin && lookup(upstreamsIfValid(vars) ?? {}, origin.upstream);
  const run = openAfter === undefined ? undefined : log.normalizer.runs.current;
  if (!config || !dialect || !run) return undefined;
  return {
    protocol: PROTOCOLS[dialect],
    upstream: new Upstream(config, vars, origin.headers),
    url: beneath(config.url, origin.path),
    run,
    response: log.normalizer.responses.find((response) => response.runId === run.id),
  };
}

export function describeRun(log: RunLog, upstreamRun: UpstreamRun | undefined): Run {
  if (log.expectedRun) return { is: "unnamed" };
  const open = log.notes.openAfter === undefined ? [] : [...log.normalizer.runs.open.values()];
  if (open.length === 0) return { is: "over" };
  const isConfirmed = upstreamRun?.protocol.confirmsCancel;
  const capabilities: Capabilities = {
    canRecover: upstreamRun?.protocol.recovery?.isPossible(upstreamRun) ?? false,
    cancels: cancelCalls(upstreamRun).length === 0 ? undefined : isConfirmed ? "confirmed" : "by-call",
    expiresAt: open.at(-1)?.expiresAt,
  };
  // Answers close a run's steps at once, but it has not moved before the next response begins.
  const waits = upstreamRun?.response?.waiting || open.every((run) => run.status === "requires_action");
  if (!waits) return { is: "running", ...capabilities };
  const { round = 0, waiting } = log.notes;
  return {
    is: "waiting",
    round,
    claimedUntil: waiting && claimedUntil(waiting.gathered),
    tries: waiting?.tries,
    ...capabilities,
  };
}

/** Turns what the life cycle wants logged into events and notes. */
export function emit(log: RunLog, entry: ToLog): void {
  const { id: runId, threadId } = log.normalizer.runs.current ?? {};
  if (entry.log === "begin") log.expectRun();
  else if (entry.log === "message") log.add({ kind: "user.message", threadId, runId, data: entry.message });
  else if (entry.log === "answers") logAnswers(log, entry.answers, false);
  else if (entry.log === "kept") logKept(log);
  else if (entry.log === "try") countTry(log);
  else if (entry.log === "taken") closeRound(log);
  else if (entry.log === "refusal") reopenRound(log, entry.failure);
  else endRuns(log, entry);
}

function endRuns(log: RunLog, entry: Extract<ToLog, { log: "end" | "fail" }>): void {
  const { normalizer } = log;
  completeAnsweredSteps(log);
  for (const id of [...normalizer.runs.open.keys(), ...(log.expectedRun ? [newRunId()] : [])]) {
    if (entry.log === "fail") normalizer.failRun(id, entry.failure.message, entry.failure.code);
    else normalizer.endRun(id, entry.status, { reason: entry.reason });
  }
}

export const closingCalls = (upstreamRun: UpstreamRun | undefined): Call[] =>
  [upstreamRun?.protocol.closeCalls?.(upstreamRun)].filter((call) => call !== undefined);

export const cancelCalls = (upstreamRun: UpstreamRun | undefined): Call[] =>
  [upstreamRun?.protocol.cancel?.(upstreamRun), ...closingCalls(upstreamRun)].filter((call) => call !== undefined);

/** Makes the calls in order, in bounded time. Gives the first failure. */
export async function tell(upstream: Upstream, calls: Call[]): Promise<Problem | undefined> {
  const late = new AbortController();
  const timer = setTimeout(() => late.abort(), TELLING_MS);
  let failure: Problem | undefined;
  for (const call of calls) {
    const outcome = await attempt(() => retryTransient(() => upstream.json(call, late.signal), late.signal));
    if ("problem" in outcome) failure ??= outcome.problem;
  }
  clearTimeout(timer);
  return failure;
}
