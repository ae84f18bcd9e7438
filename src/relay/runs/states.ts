// The words of a run's life cycle. `life-cycle.ts` has its rules.

import type { Problem } from "../../base/errors.ts";
import type { Answers, Failure, UserMessage } from "../../events/types.ts";

/** Stored in one transaction with the events that led to it. A `deadline` is when the state gets the happening `due`. */
export type RunState =
  | { is: "idle" }
  /** The request that starts a run is on its way. */
  | { is: "starting"; deadline: number }
  /** The request with the answers to a round of tool calls is on its way. */
  | { is: "answering"; round: number; deadline: number }
  /** The relay reads a response that it asked for. */
  | { is: "streaming"; answered?: number; failures: number; deadline: number }
  /** The relay reads a body that its caller sends. */
  | { is: "ingesting"; deadline: number }
  /** The run waits for answers, until its upstream lets it expire. */
  | { is: "waiting"; deadline?: number; hasRefusedCancel?: true }
  /** The relay looks once whether the run has moved on unseen. `otherwise` is what follows if it has not. */
  | { is: "checking"; round?: number; otherwise: "wait" | "expire" | "refuse-cancel" | "cancel"; deadline: number }
  /** The response was cut, and the next try at recovery comes at the deadline. */
  | { is: "interrupted"; recovery: Recovery; deadline: number }
  /** A try at recovery is under way. */
  | { is: "recovering"; recovery: Recovery; deadline: number }
  /** The upstream is told to cancel. `awaits` is whether its answer decides, its open stream, or neither. */
  | { is: "cancelling"; awaits: "consent" | "confirmation" | "answer"; deadline: number };

export interface Recovery {
  cause: string;
  /** Tries in a row that brought nothing. */
  failures: number;
  /** When the run was last seen to move. */
  movedAt: number;
  /** The round whose answers may or may not have arrived. */
  answered?: number;
  /** The upstream answers with the run's state, not with a stream. */
  polls?: true;
}

/** What the log says of the run. A `round` names one wait, and differs for the next. */
export type Run =
  | { is: "over" }
  | { is: "unnamed" }
  | ({ is: "running" } & Capabilities)
  | ({ is: "waiting"; round: number } & Capabilities);

/** What the relay can do about a run upstream. */
export interface Capabilities {
  canRecover: boolean;
  /** How a cancel gets there, if closing the connection is not all: by a call, or by one that the stream confirms. */
  cancels?: "by-call" | "confirmed";
  expiresAt?: number;
}

/** The answers to a round, whether subscribers may see the outputs, and what the user said with them. */
export interface Answered {
  answers: Answers;
  shared: boolean;
  message?: UserMessage;
}

/** From a caller. One that `canWait` may be held, and is then given again. */
export type RunCommand =
  /** Asks whether the stream is free for one of the next three. */
  | { type: "check-free"; canWait: boolean }
  /** With `isCertain`, a waiting run gives way at once, and not only if the upstream takes the new one. */
  | { type: "start"; isCertain: boolean; message?: UserMessage }
  | { type: "answer" }
  | { type: "ingest" }
  /** With `isTold`, the caller has already cancelled the run upstream. */
  | { type: "cancel"; canWait: boolean; isTold?: boolean }
  | { type: "delete"; canWait: boolean }
  /** Retention is about to drop the run's events. */
  | { type: "expire" };

/** From the upstream, the clock or the runtime. */
export type News =
  | { type: "accepted"; answered?: Answered }
  /** `isUnanswered`: the request may have arrived, and no word came back. */
  | { type: "refused"; failure: Failure; isUnanswered: boolean }
  /** The log got a `run.*` event. */
  | { type: "moved" }
  /** `isWhole`: a response of no known dialect ended in order, which is how it says that its run is over. */
  | { type: "closed"; cause: string; hasMoved: boolean; isWhole: boolean }
  | { type: "resumed" }
  | { type: "polled"; hasMoved: boolean; expiresAt?: number }
  | { type: "unrecovered"; cause: string; isTransient: boolean; waitMs: number }
  | { type: "told"; answer: "agreed" | "refused" | "none" }
  /** The caller has sent the answers upstream by a call that is not streamed. */
  | { type: "bypassed"; answered: Answered }
  | { type: "due" }
  | { type: "restarted" };

export type Happening = (RunCommand | News) & { now: number; run: Run };

export type ToLog =
  /** A waiting run is superseded, and a new one is expected. */
  | { log: "begin" }
  | { log: "message"; message: UserMessage }
  | { log: "answers"; answers: Answers; shared: boolean }
  | { log: "end"; status: "completed" | "cancelled" | "expired"; reason?: string }
  | { log: "fail"; failure: Failure };

export type Effect =
  /** Sends the command's request. */
  | "send"
  /** Reads the response or the body that is at hand. */
  | "read"
  /** One try at recovery: by a resumed stream where the upstream has one, or by asking for the run's state. */
  | "resume"
  | "poll"
  /** Gives up whichever of the four above is under way. */
  | "hang-up"
  | "tell-to-cancel"
  /** Answers the calls that a run leaves open, where they would block its conversation. */
  | "close-calls";

export interface Step {
  state: RunState;
  events?: ToLog[];
  effects?: Effect[];
  /** For a command that is not taken: to give it again later, or why it is refused. */
  verdict?: "hold" | Problem;
}
