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
  /** The upstream has refused the answers for now, and the relay sends them again at the deadline. */
  | { is: "retrying"; deadline: number }
  /** The upstream has refused a caller of the proxy for now. The run fails unless that caller is back by the deadline. */
  | { is: "refused"; failure: Failure; answered?: Answered; deadline: number }
  /** The relay reads a response that it asked for. */
  | { is: "streaming"; answered?: number; failures: number; deadline: number }
  /** The relay reads a body that its caller sends. */
  | { is: "ingesting"; deadline: number }
  /** The run waits for answers, until its upstream lets it expire. */
  | { is: "waiting"; deadline?: number; hasRefusedCancel?: true }
  /** The relay looks once whether the run has moved on unseen. `otherwise` is what follows if it has not. */
  | {
      is: "checking";
      round?: number;
      otherwise: "wait" | "expire" | "refuse-cancel" | "cancel" | Failure;
      deadline: number;
    }
  /** The response was cut, and the next try at recovery comes at the deadline. */
  | { is: "interrupted"; recovery: Recovery; deadline: number }
  /** A try at recovery is under way. */
  | { is: "recovering"; recovery: Recovery; deadline: number }
  /** The upstream is told to cancel. `awaits` is whether its answer decides, its open stream, or neither. */
  | { is: "cancelling"; awaits: "consent" | "confirmation" | "answer"; reason?: string; deadline: number };

export type In<Is> = Extract<RunState, { is: Is }>;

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
  /**
   * `claimedUntil`: a backend is running a tool. `tries`: the relay has all the answers, has sent them so many times,
   * and has to get them to the upstream.
   */
  | ({ is: "waiting"; round: number; claimedUntil?: number; tries?: number } & Capabilities);

/** What the relay can do about a run upstream. */
export interface Capabilities {
  canRecover: boolean;
  /** How a cancel gets there, if closing the connection is not all: by a call, or by one that the stream confirms. */
  cancels?: "by-call" | "confirmed";
  expiresAt?: number;
}

/** The answers in a caller's own request, and what the user said with them. Its outputs are not shown. */
export interface Answered {
  answers: Answers;
  message?: UserMessage;
}

/** From a caller. One that `canWait` may be held, and is then given again. */
export type RunCommand =
  /** Asks whether the stream is free for one of the next four. If it `interrupts`, a run that is in the way is cancelled. */
  | { type: "check-free"; canWait: boolean; interrupts?: boolean }
  /**
   * With `isCertain`, a waiting run gives way at once, and not only if the upstream takes the new one.
   * `isRetry`: the same request was refused before, and its message is in the log.
   */
  | { type: "start"; isCertain: boolean; isRetry?: boolean; interrupts?: boolean; message?: UserMessage }
  /** `keeps`: the answers are stored. Unless that is for good, they are logged only once the upstream has spoken. */
  | { type: "answer"; keeps?: "for-good" | "unless-rejected" }
  | { type: "ingest" }
  /** No request could be built for this message. */
  | { type: "fail"; message: UserMessage; failure: Failure }
  /** With `isTold`, the caller has already cancelled the run upstream. */
  | { type: "cancel"; canWait: boolean; isTold?: boolean; reason?: string }
  | { type: "delete"; canWait: boolean }
  /** Retention is about to drop the run's events. */
  | { type: "expire" };

export interface UpstreamRefusal {
  /** As subscribers may hear of it. */
  failure: Failure;
  /** Who could send the request again: the relay, the SDK of a caller of the proxy, or another caller. */
  sender: "relay" | "sdk" | "caller";
  /** The request may have arrived, and no word came back. */
  isUnanswered: boolean;
  /** Nothing was done, and the same request may succeed after `waitMs`. */
  isTemporary: boolean;
  waitMs: number;
}

/** From the upstream, the clock or the runtime. */
export type News =
  | { type: "accepted"; answered?: Answered }
  | ({ type: "refused"; answered?: Answered } & UpstreamRefusal)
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

export type On<Type> = Extract<Happening, { type: Type }>;

export type ToLog =
  /** A waiting run is superseded, and a new one is expected. */
  | { log: "begin" }
  | { log: "message"; message: UserMessage }
  /** The answers in a caller's own request. */
  | { log: "answers"; answers: Answers }
  /** The answers that the relay keeps, unless they are in the log already. */
  | { log: "kept" }
  /** The kept answers are about to be sent. */
  | { log: "try" }
  /** The upstream has taken the answers. */
  | { log: "taken" }
  /** The upstream has refused them, and the round needs new ones. */
  | { log: "refusal"; failure: Failure }
  | { log: "end"; status: "completed" | "cancelled" | "expired"; reason?: string }
  | { log: "fail"; failure: Failure };

export type Effect =
  /** Sends the command's request. */
  | "send"
  /** Sends the kept answers again. */
  | "resend"
  /** Reads the response or the body that is at hand. */
  | "read"
  /** One try at recovery: by a resumed stream where the upstream has one, or by asking for the run's state. */
  | "resume"
  | "poll"
  /** Gives up whichever of the five above is under way. */
  | "hang-up"
  | "tell-to-cancel"
  /** Answers the calls that a run leaves open, where they would block its conversation. */
  | "close-calls";

export interface Step {
  state: RunState;
  events?: ToLog[];
  effects?: Effect[];
  /** For a command that is not taken: to give it again later, or after this step, or why it is refused. */
  verdict?: "hold" | "again" | Problem;
}
