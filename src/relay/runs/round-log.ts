// The waiting round in the log. Its answers are gathered in the stored state, and each is logged on its call. While
// calls are still open, a further `run.requires_action` then lists those. That event is only for subscribers: the
// normalizer keeps the action as the upstream gave it, because the next request has to answer all of that.

import { RelayError } from "../../base/errors.ts";
import { eventId } from "../../events/cursor.ts";
import type { WaitingRound } from "../../events/round.ts";
import { needsApproval } from "../../events/tool-calls.ts";
import type { Action, Answers, Failure, ToolCall } from "../../events/types.ts";
import { decide } from "../normalize/decisions.ts";
import { callsSoFar, type RunProgress } from "../normalize/progress.ts";
import { asText, defined } from "../normalize/shapes.ts";
import { type Gathered, type KeptOutput, NOTHING_GATHERED, needOf, withDecision } from "./answers.ts";
import type { RunLog } from "./run-log.ts";
import type { RoundState } from "./stored-state.ts";

/** The id of the event that began the last round. */
export const roundIdOf = ({ writer, notes }: RunLog): string => eventId(writer.epoch, notes.round ?? 0);

/** Differs after a run has begun, come to wait, been given an answer or a claim, or ended. */
export function versionOf({ notes: { latest, round = 0, waiting } }: RunLog): string {
  const { outputs, approvals, asked, claims } = waiting?.gathered ?? NOTHING_GATHERED;
  const gathered = outputs.length + approvals.length + asked.length + claims.length;
  return latest ? [latest.startsAfter, Number(latest.active), round, gathered].join(".") : "0";
}

export function checkVersion(log: RunLog, version: string | undefined): void {
  if (version === undefined || version === versionOf(log)) return;
  throw new RelayError("run_active", "ifVersion: a run has begun, moved or ended since. Read /round again.");
}

/** The round as a backend sees it. It reads no events. */
export function describeRound(log: RunLog, { gathered, keys }: RoundState): WaitingRound | null {
  const { open, latest } = log.notes;
  const { id: runId, action } = open?.findLast((run) => run.action) ?? {};
  if (!runId || !action) return null;
  const calls = action.toolCalls.map((call, position) => {
    const { id = "" } = call;
    const claimedAt = gathered.claims.find(({ toolCallId }) => toolCallId === id)?.at;
    const needs = needOf(action, gathered, call);
    return { ...withDecision(call, gathered), id, key: keys[position] ?? id, needs, claimedAt };
  });
  return { id: roundIdOf(log), runId, userId: latest?.userId, calls, interrupts: action.interrupts };
}

/** Logs answers that leave calls open, and then the wait for those. */
export function logPartial(log: RunLog, round: RoundState, action: Action, gathered: Gathered): void {
  const before = round.gathered;
  const outputs = gathered.outputs.slice(before.outputs.length);
  const approvals = gathered.approvals.slice(before.approvals.length);
  const asked = gathered.asked.slice(before.asked.length);
  if (outputs.length + approvals.length + asked.length === 0) return;
  log.record(({ runs: { current: run } }) => {
    if (!run) return;
    Object.assign(round, { gathered, loggedOutputs: gathered.outputs.length });
    keepUnshared(log, outputs);
    for (const id of asked) amend(log, run, id, { needsApproval: true });
    for (const { toolCallId, approve } of approvals) amend(log, run, toolCallId, { approved: approve });
    for (const { toolCallId, output, isShared, isError } of outputs) {
      amend(log, run, toolCallId, { output: isShared ? asText(output) : undefined, details: detailsOf(isError) });
    }
    const unanswered = action.toolCalls.filter((call) => call.held || needOf(action, gathered, call));
    const toolCalls = unanswered.map((call) => withDecision(call, gathered));
    const wantsOutput = toolCalls.some((call) => needOf(action, gathered, call) === "output");
    const rest = { ...action, type: wantsOutput ? "submit_tool_outputs" : "submit_tool_approval", toolCalls };
    const data = { status: "requires_action", reason: round.reason, action: rest, expiresAt: run.expiresAt };
    log.add({ kind: "run.requires_action", synthetic: true, threadId: run.threadId, runId: run.id, data });
  });
}

/** Within `record`: logs the answers that complete the round, unless they are in the log already. */
export function logKept(log: RunLog): void {
  const round = log.notes.waiting;
  const run = log.normalizer.runs.current;
  if (!round || !run || round.isLogged) return;
  const { outputs, approvals, asked } = round.gathered;
  const unlogged = outputs.slice(round.loggedOutputs);
  keepUnshared(log, unlogged);
  for (const { toolCallId, isError } of unlogged) amend(log, run, toolCallId, { details: detailsOf(isError) });
  // The upstream does not run a call that the backend asked about, so its approval holds no step open.
  const decisions = approvals.filter(({ toolCallId, approve }) => !(approve && asked.includes(toolCallId)));
  logAnswers(log, { outputs: outputs.filter(({ isShared }) => isShared), approvals: decisions }, true);
}

/** Within `record`: shows answers on their calls. Whether the upstream takes them is not known yet. */
export function logAnswers(log: RunLog, answers: Answers, areShared: boolean): void {
  const { normalizer, notes } = log;
  if (notes.waiting?.isLogged) return;
  if (notes.waiting) notes.waiting.isLogged = true;
  whileWaiting(normalizer.runs.current, () => normalizer.answer(answers, areShared));
  for (const response of normalizer.responses) response.answered = undefined;
}

/** The upstream has taken the answers, so its next response goes on with the run. */
export function closeRound({ normalizer, notes }: RunLog): void {
  const response = normalizer.responses.findLast(({ waiting }) => waiting);
  if (response) response.answered = true;
  normalizer.expectContinuation();
  if (notes.waiting) notes.waiting.isTaken = true;
}

export function countTry({ notes: { waiting: round } }: RunLog): void {
  if (round) round.tries = (round.tries ?? 0) + 1;
}

/** Within `record`: the upstream has rejected the answers. Those that the relay kept were not logged, and are forgotten. */
export function reopenRound({ normalizer, notes: { waiting: round } }: RunLog, { code, message }: Failure): void {
  normalizer.report(code, message, normalizer.runs.current?.id);
  if (!round?.tries) return;
  round.gathered = { ...round.gathered, outputs: [], approvals: [] };
  round.tries = undefined;
}

/**
 * Within `record`, before a run is given up. An upstream that reports steps itself closes one when it takes the
 * answers. It never will now, and the step must not fail with the run: its tools did run.
 */
export function completeAnsweredSteps({ normalizer, notes }: RunLog): void {
  const run = normalizer.runs.current;
  const { isLogged, isTaken } = notes.waiting ?? {};
  if (!run || !isLogged || isTaken || normalizer.responses.length > 0) return;
  const { action } = run;
  // An approved call was the upstream's to run.
  if (action?.toolCalls.some((call) => needsApproval(action, call))) return;
  for (const [stepId, step] of run.steps) {
    if (!step.open || step.type !== "tool_calls") continue;
    const data = { type: step.type, status: "completed", toolCalls: callsSoFar(step) };
    normalizer.emit({ kind: "step.completed", synthetic: true, runId: run.id, stepId, data });
  }
}

const detailsOf = (isError: boolean | undefined): ToolCall["details"] => (isError ? { isError } : undefined);

function keepUnshared({ notes }: RunLog, outputs: KeptOutput[]): void {
  const unshared = outputs
    .filter(({ isShared }) => !isShared)
    .map(({ toolCallId, output }) => ({ toolCallId, output: asText(output) ?? "null" }));
  if (unshared.length) notes.unshared = [...(notes.unshared ?? []), ...unshared];
}

/** Logs news about a waiting call. */
function amend(log: RunLog, run: RunProgress, toolCallId: string, news: Partial<ToolCall>): void {
  const [place] = decide(run, new Map([[toolCallId, ""]]), new Map());
  const fragment = defined(news);
  if (!place?.stepId || Object.keys(fragment).length === 0) return;
  const { index, id, type } = place.call;
  const data = { toolCalls: [{ index, id, type, ...fragment }] };
  whileWaiting(run, () =>
    log.normalizer.emit({ kind: "step.delta", synthetic: true, runId: run.id, stepId: place.stepId, data }),
  );
}

/** From the upstream, an event about a step would mean that the run has gone on. From the relay it does not. */
function whileWaiting(run: RunProgress | undefined, emit: () => void): void {
  const { status, action, parked } = run ?? {};
  emit();
  if (run) Object.assign(run, { status, action, parked });
}
