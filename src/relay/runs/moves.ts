// The moves that several states of the life cycle share, and the questions that they ask. Pure.

import type { Failure, UserMessage } from "../../events/types.ts";
import { afterCut, afterRefusal, expiryOf, type Plan, WAITS } from "./schedule.ts";
import type { Effect, Happening, In, Run, RunState, Step, ToLog } from "./states.ts";

export const IDLE: RunState = { is: "idle" };

const UNTAKEN = "The answers to the run's tool calls were sent, and no response came.";

/** Nothing is being read. A run that is still owed events is recovered, or fails. */
export function settle(what: Happening, cause: string, answered?: number, failures = 0): Step {
  if (!isOwed(what.run, answered)) return rest(what);
  return canRecover(what.run) ? follow(afterCut({ cause, failures, answered, movedAt: what.now })) : failed(cut(cause));
}

export function follow(plan: Plan): Step {
  if ("recovery" in plan) return { state: { is: "interrupted", ...plan } };
  return "cause" in plan ? failed(cut(plan.cause)) : expired();
}

/** The upstream owes nothing. If it still waits for answers that the relay has sent, they never arrived. */
export function rest(what: Happening): Step {
  const { run, now } = what;
  if (run.is !== "waiting") return { state: IDLE };
  if (!run.tries) return { state: { is: "waiting", deadline: expiryOf(run, now) } };
  return retry(what, 0) ?? givenUp(cut(UNTAKEN));
}

/** Sends the kept answers again after a while, if a try is left. */
export function retry({ run, now }: Happening, waitMs: number): Step | undefined {
  const deadline = afterRefusal(triesOf(run), waitMs, now);
  return deadline === undefined ? undefined : { state: { is: "retrying", deadline } };
}

export const read = ({ now }: Happening, answered?: number, failures = 0): Step => ({
  state: { is: "streaming", answered, failures, deadline: now + WAITS.watchdog },
  effects: ["read"],
});

/** Looks once whether a waiting run has moved on unseen, where the upstream can tell. */
export function check(what: Happening, otherwise: In<"checking">["otherwise"]): Step {
  const state: RunState = { is: "checking", round: roundOf(what.run), otherwise, deadline: what.now + WAITS.check };
  return canRecover(what.run) ? { state, effects: ["poll"] } : checked(state, what);
}

export function checked({ round, otherwise }: In<"checking">, what: Happening): Step {
  const { run } = what;
  if (run.is !== "over" && otherwise === "cancel") return hangUp(cancelled());
  if (run.is !== "waiting") {
    const isToCancel = run.is !== "over" && otherwise === "refuse-cancel";
    return hangUp(isToCancel ? cancelled() : settle(what, "The run went on unseen."));
  }
  if (run.round === round && otherwise === "expire") return hangUp(expired("no_tool_outputs"));
  if (run.round === round && typeof otherwise === "object")
    return hangUp(run.tries ? givenUp(otherwise) : leftToCaller(otherwise));
  const deadline = expiryOf(run, what.now);
  return hangUp({
    state: { is: "waiting", deadline, ...(otherwise === "refuse-cancel" && { hasRefusedCancel: true }) },
  });
}

/** A request or a response has its own limit on silence. The deadline is there to notice a restart. */
export const watch = (state: Extract<RunState, { deadline: number }>, { type, now }: Happening): Step => ({
  state: type === "due" ? { ...state, deadline: now + WAITS.watchdog } : state,
});

const ended = (entry: ToLog, ...effects: Effect[]): Step => ({ state: IDLE, events: [entry], effects });
export const failed = (failure: Failure): Step => ended({ log: "fail", failure }, "close-calls");
/** Fails a run that the upstream still takes to be waiting. */
export const givenUp = (failure: Failure): Step => ended({ log: "fail", failure }, "tell-to-cancel");
/** Fails a run on the stream only. A caller of the proxy may yet go on with it upstream. */
export const leftToCaller = (failure: Failure): Step => ended({ log: "fail", failure });
export const cancelled = (reason?: string): Step => ended({ log: "end", status: "cancelled", reason });
export const expired = (reason?: string): Step => ended({ log: "end", status: "expired", reason });

export const hangUp = (step: Step): Step => ({ ...step, effects: ["hang-up", ...(step.effects ?? [])] });
export const after = (events: ToLog[], step: Step): Step => ({ ...step, events: [...events, ...(step.events ?? [])] });

export const begun = (run: Run): ToLog[] => (run.is === "unnamed" ? [] : [{ log: "begin" }]);
export const said = (message?: UserMessage): ToLog[] => (message ? [{ log: "message", message }] : []);
export const kept = (run: Run): ToLog[] => (triesOf(run) > 0 ? [{ log: "kept" }] : []);
export const cut = (message: string): Failure => ({ code: "upstream_cut", message });

export const canRecover = (run: Run): boolean => "canRecover" in run && run.canRecover;
export const roundOf = (run: Run): number | undefined => (run.is === "waiting" ? run.round : undefined);
export const answeredIn = (state: RunState): number | undefined =>
  state.is === "streaming" ? state.answered : undefined;
const triesOf = (run: Run): number => (run.is === "waiting" ? (run.tries ?? 0) : 0);

/** Whether the upstream still owes events. A run that was just answered looks as if it waited, until it moves. */
export const isOwed = (run: Run, answered?: number): boolean =>
  run.is === "waiting" ? run.round === answered : run.is !== "over";

/** Whether a command may begin something. */
export const isFree = (state: RunState): state is In<"idle" | "waiting" | "refused"> =>
  state.is === "idle" || state.is === "waiting" || state.is === "refused";
