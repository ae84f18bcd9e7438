// The whole life of a run, as one pure function. docs/architecture.md draws it.

import {
  after,
  answeredIn,
  begun,
  cancelled,
  canRecover,
  check,
  checked,
  cut,
  expired,
  failed,
  follow,
  givenUp,
  hangUp,
  IDLE,
  isFree,
  isOwed,
  kept,
  leftToCaller,
  read,
  rest,
  retry,
  roundOf,
  said,
  settle,
  watch,
} from "./moves.ts";
import { afterFailure, afterPoll, WAITS } from "./schedule.ts";
import type { Answered, Happening, In, On, Run, RunState, Step, ToLog } from "./states.ts";

const RESTARTED = "The relay restarted while the run was streaming.";

export function next(state: RunState, what: Happening): Step {
  switch (what.type) {
    case "check-free":
      return checkFree(state, what);
    case "start":
    case "answer":
    case "ingest":
    case "fail":
      return isFree(state) ? begin(state, what) : busy(state);
    case "cancel":
      return what.canWait && isUnnamed(state, what.run) ? { state, verdict: "hold" } : cancel(state, what);
    case "delete":
      if (what.canWait && isUnnamed(state, what.run)) return { state, verdict: "hold" };
      return { state: IDLE, effects: ["hang-up", "tell-to-cancel"] };
    case "expire":
      if (what.run.is === "over") return { state };
      return after(kept(what.run), { ...expired("stream_expired"), effects: ["hang-up", "tell-to-cancel"] });
    default:
      return onNews(state, what);
  }
}

function onNews(state: RunState, what: Happening): Step {
  switch (state.is) {
    case "idle":
      // A stream that was followed before a deploy can have a run that nothing reads.
      return what.type === "restarted" ? settle(what, RESTARTED) : { state };
    case "starting":
      return starting(state, what);
    case "answering":
      return answering(state, what);
    case "retrying":
      return what.type === "due" ? resend(what) : { state };
    case "refused":
      return refused(state, what);
    case "streaming":
    case "ingesting":
      return reading(state, what);
    case "waiting":
      return waiting(state, what);
    case "checking":
      return ["polled", "unrecovered", "due", "restarted"].includes(what.type) ? checked(state, what) : { state };
    case "interrupted":
      return what.type === "due" ? recover(state, what) : { state };
    case "recovering":
      return recovering(state, what);
    case "cancelling":
      return cancelling(state, what);
  }
}

// Commands

/** A caller may react to a run's last event before the response that brought it has closed. */
function checkFree(state: RunState, what: On<"check-free">): Step {
  if (isFree(state)) return { state };
  if (state.is === "cancelling" || state.is === "checking") return { state, verdict: "hold" };
  const isClosing = (state.is === "streaming" || state.is === "ingesting") && !isOwed(what.run, answeredIn(state));
  const isSoonKnown = isClosing || (what.interrupts && isUnnamed(state, what.run));
  if (isSoonKnown && what.canWait) return { state, verdict: "hold" };
  if (isClosing && state.is === "streaming") return hangUp(rest(what));
  if (!what.interrupts) return busy(state);
  return { ...cancel(state, { ...what, type: "cancel", reason: "interrupted" }), verdict: "again" };
}

function begin(state: RunState, what: On<"start" | "answer" | "ingest" | "fail">): Step {
  if (what.type === "start") return start(state, what);
  if (what.type === "answer") return answer(state, what);
  return what.type === "ingest" ? ingest(state, what) : failUnsent(state, what);
}

function start(state: RunState, { now, run, isCertain, isRetry, interrupts, message }: On<"start">): Step {
  if (run.is === "waiting" && now < (run.claimedUntil ?? 0) && !interrupts) {
    const message = "A tool of the waiting run is being run. Wait for that run's end, cancel it, or interrupt it.";
    return { state, verdict: { code: "run_active", message } };
  }
  const step: Step = { state: { is: "starting", deadline: now + WAITS.watchdog }, effects: ["send"] };
  // The run that the first try began is still open.
  if (run.is === "unnamed" && isRetry) return step;
  if (!isCertain && !message) return after(unretried(state, run), step);
  const events: ToLog[] = [...unretried(state, run), { log: "begin" }, ...said(isRetry ? undefined : message)];
  return { ...step, events, effects: ["close-calls", "send"] };
}

function answer(state: RunState, { now, run, keeps }: On<"answer">): Step {
  if (run.is !== "waiting") {
    return { state, verdict: { code: "no_run", message: "No run is waiting for tool outputs on this stream." } };
  }
  const events: ToLog[] = keeps ? [{ log: "try" }] : [];
  if (keeps === "for-good") events.push({ log: "kept" });
  return { state: { is: "answering", round: run.round, deadline: now + WAITS.watchdog }, events, effects: ["send"] };
}

const ingest = (state: RunState, { now, run }: On<"ingest">): Step => ({
  state: { is: "ingesting", deadline: now + WAITS.watchdog },
  events: unretried(state, run),
  effects: ["read"],
});

const failUnsent = (state: RunState, { run, message, failure }: On<"fail">): Step =>
  after([...unretried(state, run), { log: "begin" }, ...said(message)], givenUp(failure));

/** Something else has come in place of the retry of a refused start. */
const unretried = (state: RunState, run: Run): ToLog[] =>
  state.is === "refused" && run.is === "unnamed" ? [{ log: "fail", failure: state.failure }] : [];

function cancel(state: RunState, what: On<"cancel">): Step {
  const { run, reason } = what;
  if (state.is === "cancelling") return { state: state.awaits === "consent" ? { ...state, awaits: "answer" } : state };
  if (state.is === "starting") return hangUp(after(begun(run), cancelled(reason)));
  if (run.is !== "over") return after(kept(run), cancelOpenRun(state, what));
  if (state.is === "ingesting") return hangUp({ state: IDLE });
  return { state, verdict: { code: "no_run", message: "No run is active on this stream." } };
}

function cancelOpenRun(state: RunState, { now, run, isTold, reason }: On<"cancel">): Step {
  if (!("cancels" in run && run.cancels)) return hangUp(cancelled(reason));
  const isConfirmed = state.is === "streaming" && (isTold || run.cancels === "confirmed");
  if (isTold && !isConfirmed) return hangUp(cancelled(reason));
  // An upstream may refuse to cancel a waiting run, but only once.
  const mayRefuse = state.is === "waiting" && !state.hasRefusedCancel;
  const unconfirmed = mayRefuse ? "consent" : "answer";
  const step: Step = {
    state: {
      is: "cancelling",
      awaits: isConfirmed ? "confirmation" : unconfirmed,
      reason,
      deadline: now + WAITS.cancel,
    },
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
  if (what.type === "accepted") return after(begun(what.run), read(what));
  if (what.type === "restarted") return after(begun(what.run), failed(cut(RESTARTED)));
  if (what.type !== "refused") return watch(state, what);
  if (what.run.is !== "unnamed") return rest(what);
  return what.sender === "sdk" && what.isTemporary ? awaitRetry(what) : failed(what.failure);
}

function answering(state: In<"answering">, what: Happening): Step {
  switch (what.type) {
    case "accepted":
      return after([...kept(what.run), ...answersOf(what.answered), { log: "taken" }], read(what, state.round));
    case "restarted":
      return after(kept(what.run), settle(what, RESTARTED, state.round));
    case "refused":
      return refusedAnswers(state, what);
    default:
      return watch(state, what);
  }
}

function refusedAnswers({ round }: In<"answering">, what: On<"refused">): Step {
  const { run, failure, isUnanswered, isTemporary, sender, waitMs } = what;
  if (isUnanswered && canRecover(run)) return after(kept(run), settle(what, failure.message, round));
  // The caller has the error, and can send the answers again or send better ones.
  if (sender === "caller") return after([{ log: "refusal", failure }], check(what, "wait"));
  if (sender === "sdk" && isTemporary) return awaitRetry(what);
  const again = isTemporary ? retry(what, waitMs) : undefined;
  return after([...kept(run), ...answersOf(what.answered)], again ?? check(what, failure));
}

/** The caller's SDK sends the request again by itself, so the run fails only if it does not. */
function awaitRetry({ now, failure, waitMs, answered }: On<"refused">): Step {
  const deadline = now + waitMs + WAITS.retry;
  // Outputs that are not shown need not be stored.
  const shown = answered && { ...answered, answers: { outputs: [], approvals: answered.answers.approvals } };
  return { state: { is: "refused", failure, answered: shown, deadline } };
}

function refused(state: In<"refused">, what: Happening): Step {
  if (what.type === "due") return after(answersOf(state.answered), leftToCaller(state.failure));
  return what.type === "bypassed" ? bypassed(what) : { state };
}

const resend = ({ now, run }: Happening): Step => ({
  state: { is: "answering", round: roundOf(run) ?? 0, deadline: now + WAITS.watchdog },
  events: [{ log: "try" }],
  effects: ["resend"],
});

function reading(state: In<"streaming" | "ingesting">, what: Happening): Step {
  const failures = state.is === "streaming" ? state.failures : 0;
  if (what.type === "restarted") return settle(what, RESTARTED, answeredIn(state), failures);
  if (what.type !== "closed") return watch(state, what);
  if (what.isWhole && what.run.is === "unnamed") {
    return { state: IDLE, events: [{ log: "end", status: "completed", reason: "not_understood" }] };
  }
  return settle(what, what.cause, answeredIn(state), what.hasMoved ? 0 : failures + 1);
}

function waiting(state: In<"waiting">, what: Happening): Step {
  if (what.type === "due") return check(what, "expire");
  if (what.type === "resumed") return read(what);
  return what.type === "bypassed" ? bypassed(what) : { state };
}

/** The relay does not see the response to these answers, so it asks for the run's state. */
const bypassed = (what: On<"bypassed">): Step =>
  after(
    [...answersOf(what.answered), { log: "taken" }],
    settle(what, "The run went on without a stream.", roundOf(what.run)),
  );

const recover = ({ recovery }: In<"interrupted">, { now }: Happening): Step => ({
  state: { is: "recovering", recovery, deadline: now + WAITS.recovery },
  effects: [recovery.polls ? "poll" : "resume"],
});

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
  const end = hangUp(what.run.is === "over" ? { state: IDLE } : cancelled(state.reason));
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

const answersOf = (answered: Answered | undefined): ToLog[] =>
  answered ? [{ log: "answers", answers: answered.answers }, ...said(answered.message)] : [];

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
  retrying: "starting",
  streaming: "streaming",
  ingesting: "streaming",
  cancelling: "streaming",
  waiting: "waiting",
  checking: "waiting",
  refused: "waiting",
  interrupted: "recovering",
  recovering: "recovering",
} as const satisfies Record<RunState["is"], string>;
