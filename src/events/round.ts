// What a backend reads to answer tool calls and queued messages: the answer of `GET /round`.

import type { Interrupt, ToolCall, UserMessage } from "./types.ts";

export interface RoundCall extends ToolCall {
  id: string;
  /** Its id in the chat formats, which add `~2`, `~3` and so on if the run has used `id` before. */
  key: string;
  /** Absent once the call is answered. */
  needs?: "approval" | "output";
  /** When a backend claimed it, in milliseconds since 1970. */
  claimedAt?: number;
}

/** The calls that a run waits for at one time. */
export interface WaitingRound {
  /** No other round of the stream has it, even if the upstream repeats the ids of calls. */
  id: string;
  runId: string;
  /** Of the last message that led to the run. */
  userId?: string;
  calls: RoundCall[];
  interrupts?: Interrupt[];
}

export interface QueuedMessage {
  message: UserMessage;
  /** What the backend wants to know again when the message's turn comes. Subscribers never see it. */
  context?: unknown;
}

export interface RoundStatus {
  /** Whatever changes this answer is logged after this cursor. */
  cursor: string;
  /** Changes whenever a run begins, moves or ends. */
  version: string;
  /** A run has been asked for and has not ended. */
  active: boolean;
  /** Null unless the run waits for answers. */
  round: WaitingRound | null;
  /** Oldest first. */
  queue: QueuedMessage[];
}
