// The whole life of a run, as one pure function. docs/architecture.md draws it.

import type { Failure, UserMessage } from "../../events/types.ts";
import { afterCut, afterFailure, afterPoll, expiryOf, type Plan, WAITS } from "./schedule.ts";
import type { Effect, Happening, Run, RunState, Step, ToLog } from "./states.ts";

type In<Is> = Extract<RunState, { is: Is }>;
type On<Type> = Extract<Happening, { type: Type }>;

const IDLE: RunState = { is: "idle" };
const RESTARTED = "The relay restarted while the run was streaming.";

export function next(state: RunState, what: Happening): Step {
  switch (what.type) {
    case "check-free":
      return checkFree(state, what);
    case "start":
    case "answer":
    case "ingest":
      return state.is === "idle" || state.is === "waiting" ? begin(state, what) : busy(state);
    case "cancel":
      return what.canWait && isUnnamed(state, what.run) ? { state, verdict: "hold" } : cancel(state, what);
    case "delete":
      if (what.canWait && isUnnamed(state, what.run)) return { state, verdict: "hold" };
      return { state: IDLE, effects: ["hang-up", "tell-to-cancel"] };
    case "expire":
      if (what.run.is === "over") return { state };
      return { ...expired("stream_expired"), effects: ["hang-up", "tell-to-cancel"] };
  }
  switch (state.is) {
    case "idle":
      // A stream that was followed before a deploy can have a run that nothing reads.
      return what.type === "restarted" ? settle(what, RESTARTED) : { state };
    case "starting":
      return starting(state, what);
    case "answering":
      return answering(state, what);
    case "streaming":
    case "ingesting":
      return reading(state, what);
    case "waiting":
      if (what.type === "due") return check(what, "expire");
      if (what.type === "resumed") return read(what);
      return what.type === "bypassed" ? bypassed(what) : { state };
    case "checking":
      return ["polled", "unrecovered", "due", "restarted"].includes(what.type) ? checked(state, what) : { state };
    case "interrupted":
      if (what.type !== "due") return { state };
      return {
        state: { is: "recovering", recovery: state.recovery, deadline: what.now + WAITS.recovery },
        effects: [state.recovery.polls ? "poll" : "resume"],
      };
    case "recovering":
      return recovering(state, what);
    case "cancelling":
      return cancelling(state, what);
  }
}

// Commands

/** A caller may react to a run's last event before the response that brought it has closed. */
function checkFree(state: RunState, what: On<"check-free">): Step {
  if (state.is === "idle" || state.is === "waiting") return { state };
  if (state.is === "cancelling" || state.is === "checking") return { state, verdict: "hold" };
  const isClosing = (state.is === "streaming" || state.is === "ingesting") && !isOwed(what.run, answeredIn(state));
  if (isClosing && what.canWait) return { state, verdict: "hold" };
  return isClosing && state.is === "streaming" ? hangUp(rest(what)) : busy(state);
}

function begin(state: RunState, what: On<"start" | "answer" | "ingest">): Step {
  const deadline = what.now + WAITS.watchdog;
  if (what.type === "ingest") return { state: { is: "ingesting", deadline }, effects: ["read"] };
  if (what.type === "answer") {
    if (what.run.is === "waiting")
      return { state: { is: "answering", round: what.run.round, deadline }, effects: ["send"] };
    return { state, verdict: { code: "no_run", message: "No run is waiting for tool outputs on this stream." } };
  }
  const { isCertain, message } = what;
  if (!isCertain && !message) return { state: { is: "starting", deadline }, effects: ["send"] };
  const events: ToLog[] = [{ log: "begin" }, ...said(message)];
  return { state: { is: "starting", deadline }, events, effects: ["close-calls", "send"] };
}

function cancel(state: RunState, { now, run, isTold }: On<"cancel">): Step {
  if (state.is === "cancelling") return { state: state.awaits === "consent" ? { ...state, awaits: "answer" } : state };
  if (state.is === "starting") return hangUp(cancelled(begun(run)));
  if (run.is === "over") {
    if (state.is === "ingesting") return hangUp({ state: IDLE });
    return { state, verdict: { code: "no_run", message: "No run is active on this stream." } };
  }
  if (run.is === "unnamed" || !run.cancels) return hangUp(cancelled());
  const isConfirmed = state.is === "streaming" && (isTold || run.cancels === "confirmed");
  if (isTold && !isConfirmed) return hangUp(cancelled());
  // An upstream may refuse to cancel a waiting run, but only once.
  const mayRefuse = state.is === "waiting" && !state.hasRefusedCancel;
  const awaits = isConfirmed ? "confirmation" : mayRefuse ? "consent" : "answer";
  const step: Step = {
    state: { is: "cancelling", awaits, deadline: now + WAITS.cancel },
    effects: isTold ? [] : ["tell-to-cancel"],
  };
  return isConfirmed ? step : hangUp(step);
}

function busy(state: RunState): Step {
  const message = `A run is ${PHASES[state.is]} on this stream. Wait for its end, cancel it, or use another stream.`;
  return { state, verdict: { code: "run_active", message } };
}

// News, by the state that gets it

/** The request is never sent again: after a restart nobody knows whether it arrived. */
function starting(state: In<"starting">, what: Happening): Step {
  if (what.type === "accepted") return { ...read(what), events: begun(what.run) };
  if (what.type === "refused") return what.run.is === "unnamed" ? failed(what.failure) : rest(what);
  if (what.type === "restarted") return failed(cut(RESTARTED), begun(what.run));
  return watch(state, what);
}

function answering(state: In<"answering">, what: Happening): Step {
  if (what.type === "accepted" && what.answered) {
    return {
      ...read(what, state.round),
      events: [{ log: "answers", ...what.answered }, ...said(what.answered.message)],
    };
  }
  if (what.type === "restarted") return settle(what, RESTARTED, state.round);
  if (what.type !== "refused") return watch(state, what);
  return what.isUnanswered && canRecover(what.run)
    ? settle(what, what.failure.message, state.round)
    : check(what, "wait");
}

function reading(state: In<"streaming" | "ingesting">, what: Happening): Step {
  if (what.type === "restarted") return settle(what, RESTARTED, answeredIn(state), failuresIn(state));
  if (what.type !== "closed") return watch(state, what);
  if (what.isWhole && what.run.is === "unnamed")
    return { state: IDLE, events: [{ log: "end", status: "completed", reason: "not_understood" }] };
  return settle(what, what.cause, answeredIn(state), what.hasMoved ? 0 : failuresIn(state) + 1);
}

/** The relay does not see the response to these answers, so it asks for the run's state. */
function bypassed(what: On<"bypassed">): Step {
  const step = settle(what, "The run went on without a stream.", roundOf(what.run));
  return { ...step, events: [{ log: "answers", ...what.answered }, ...(step.events ?? [])] };
}

function checked({ round, otherwise }: In<"checking">, what: Happening): Step {
  const { run } = what;
  if (run.is !== "over" && otherwise === "cancel") return hangUp(cancelled());
  if (run.is !== "waiting") {
    const isToCancel = run.is !== "over" && otherwise === "refuse-cancel";
    return hangUp(isToCancel ? cancelled() : settle(what, "The run went on unseen."));
  }
  if (otherwise === "expire" && run.round === round) return hangUp(expired("no_tool_outputs"));
  const deadline = expiryOf(run, what.now);
  return hangUp({
    state: { is: "waiting", deadline, ...(otherwise === "refuse-cancel" && { hasRefusedCancel: true }) },
  });
}

function recovering(state: In<"recovering">, what: Happening): Step {
  const { recovery } = state;
  switch (what.type) {
    case "resumed":
      return read(what, recovery.answered, recovery.failures);
    case "polled":
      // The poll has also told what became of any answers.
      return isOwed(what.run) ? follow(afterPoll(recovery, what)) : rest(what);
    case "unrecovered":
      return follow(afterFailure(recovery, what));
    case "due":
    case "restarted": {
      const silence = { cause: "The upstream did not answer.", isTransient: true, waitMs: 0, now: what.now };
      return hangUp(isOwed(what.run, recovery.answered) ? follow(afterFailure(recovery, silence)) : rest(what));
    }
    default:
      return { state };
  }
}

/** Whatever the upstream does or leaves undone, this state is over by its deadline. */
function cancelling(state: In<"cancelling">, what: Happening): Step {
  const end = hangUp(what.run.is === "over" ? { state: IDLE } : cancelled());
  switch (what.type) {
    case "moved":
      return { state: what.run.is === "over" ? read(what).state : state };
    case "told":
      if (state.awaits === "confirmation" && what.answer !== "none") return { state };
      if (what.answer !== "refused" || !canRecover(what.run)) return end;
      return check(what, state.awaits === "consent" ? "refuse-cancel" : "cancel");
    case "restarted":
      return { ...end, effects: ["tell-to-cancel"] };
    case "closed":
    case "due":
      return end;
    default:
      return { state };
  }
}

// Moves that several states share

/** Nothing is being read. A run that is still owed events is recovered, or fails. */
function settle(what: Happening, cause: string, answered?: number, failures = 0): Step {
  if (!isOwed(what.run, answered)) return rest(what);
  return canRecover(what.run) ? follow(afterCut({ cause, failures, answered, movedAt: what.now })) : failed(cut(cause));
}

function follow(plan: Plan): Step {
  if ("recovery" in plan) return { state: { is: "interrupted", ...plan } };
  return "cause" in plan ? failed(cut(plan.cause)) : expired();
}

const rest = ({ run, now }: Happening): Step => ({
  state: run.is === "waiting" ? { is: "waiting", deadline: expiryOf(run, now) } : IDLE,
});

const read = ({ now }: Happening, answered?: number, failures = 0): Step => ({
  state: { is: "streaming", answered, failures, deadline: now + WAITS.watchdog },
  effects: ["read"],
});

function check(what: Happening, otherwise: In<"checking">["otherwise"]): Step {
  const state: RunState = { is: "checking", round: roundOf(what.run), otherwise, deadline: what.now + WAITS.check };
  return canRecover(what.run) ? { state, effects: ["poll"] } : checked(state, what);
}

/** A request or a response has its own limit on silence. The deadline is there to notice a restart. */
const watch = (state: Extract<RunState, { deadline: number }>, { type, now }: Happening): Step => ({
  state: type === "due" ? { ...state, deadline: now + WAITS.watchdog } : state,
});

const ended = (events: ToLog[], ...effects: Effect[]): Step => ({ state: IDLE, events, effects });
const failed = (failure: Failure, before: ToLog[] = []): Step =>
  ended([...before, { log: "fail", failure }], "close-calls");
const cancelled = (before: ToLog[] = []): Step => ended([...before, { log: "end", status: "cancelled" }]);
const expired = (reason?: string): Step => ended([{ log: "end", status: "expired", reason }]);
const hangUp = (step: Step): Step => ({ ...step, effects: ["hang-up", ...(step.effects ?? [])] });
const begun = (run: Run): ToLog[] => (run.is === "unnamed" ? [] : [{ log: "begin" }]);
const said = (message?: UserMessage): ToLog[] => (message ? [{ log: "message", message }] : []);
const cut = (message: string): Failure => ({ code: "upstream_cut", message });

// Questions

const canRecover = (run: Run): boolean => "canRecover" in run && run.canRecover;
const roundOf = (run: Run): number | undefined => (run.is === "waiting" ? run.round : undefined);
const answeredIn = (state: RunState): number | undefined => (state.is === "streaming" ? state.answered : undefined);
const failuresIn = (state: RunState): number => (state.is === "streaming" ? state.failures : 0);

/** Whether the upstream still owes events. A run that was just answered looks as if it waited, until it moves. */
export const isOwed = (run: Run, answered?: number): boolean =>
  run.is === "waiting" ? run.round === answered : run.is !== "over";

/** Whether the upstream has yet to name what it was last asked for. Without that id, it cannot be told to cancel. */
function isUnnamed(state: RunState, run: Run): boolean {
  if (state.is === "starting" || state.is === "answering") return true;
  return state.is === "streaming" && run.is !== "running" && isOwed(run, state.answered);
}

/** Each state as the status route names it. */
export const PHASES = {
  idle: "idle",
  starting: "starting",
  answering: "starting",
  streaming: "streaming",
  ingesting: "streaming",
  cancelling: "streaming",
  waiting: "waiting",
  checking: "waiting",
  interrupted: "recovering",
  recovering: "recovering",
} as const satisfies Record<RunState["is"], string>;
