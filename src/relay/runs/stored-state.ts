// The document "state". Its fields are part of the storage format.

import type { Failure } from "../../events/types.ts";
import type { UnsharedOutput } from "../log/entry.ts";
import type { Memory } from "../normalize/memory.ts";
import type { RunProgress } from "../normalize/progress.ts";
import type { ResponseState } from "../normalize/response-state.ts";
import type { DialectName } from "../providers/registry.ts";
import type { Gathered } from "./answers.ts";
import type { RunState } from "./states.ts";
import type { RequestNotes } from "./stored-request.ts";

export type LastError = Failure & { ts: number };

/** A followed feed is connected, or has answered 204 and is not asked again. Without an audience, it has a deadline. */
export type FeedState = { is: "idle" } | { is: "following" | "ended"; deadline?: number };

/** Where a run was started. */
export interface Origin {
  upstream: string;
  path: string;
  /** The version and beta headers of a caller of the proxy. */
  headers?: Record<string, string>;
}

export interface LatestRun {
  /** Absent until the upstream has named it. */
  id?: string;
  /** The `seq` before the user's messages that led to it. */
  after: number;
  /** The `seq` by which the run before it had ended. */
  startsAfter: number;
  active: boolean;
  /** Of the last message that led to it. */
  userId?: string;
  /** When the command that started it came. */
  commandAt?: number;
}

/** The round that a run waits in, until that run goes on or ends. */
export interface RoundState {
  gathered: Gathered;
  /** The `reason` of its `run.requires_action`. */
  reason?: string;
  /** Each call's id in the chat formats. */
  keys: string[];
  /** How many of the gathered outputs were logged while calls were still open. Absent if nothing was. */
  loggedOutputs?: number;
  /** All its answers are in the log. */
  isLogged?: true;
  /** The upstream has accepted them. */
  isTaken?: true;
  /** How often the relay has sent the gathered answers. */
  tries?: number;
}

/** What is known of a stream's runs without reading its log. */
export interface Notes extends RequestNotes {
  latest?: LatestRun;
  /** Where the latest run was started. An ingested run has no origin. */
  origin?: Origin;
  dialect?: DialectName;
  /** The `seq` before the first `user.message` that no run has taken up. */
  askedAfter?: number;
  /** The `userId` of the last of those messages. */
  askedBy?: string;
  /** The `seq` of the `run.requires_action` that began the last round. */
  round?: number;
  waiting?: RoundState;
  /** They are stored with the run's next event. */
  unshared?: UnsharedOutput[];
  /** Replaying the log after this `seq` rebuilds the open runs. */
  openAfter?: number;
  /** The open runs, for when retention has dropped their `run.*` events. */
  open?: Pick<RunProgress, "id" | "threadId" | "status" | "action" | "expiresAt">[];
  memory?: Memory;
  /** A feed has been read before, so a new connection may have missed events. */
  wasFollowed?: boolean;
  lastError?: LastError;
  warnings?: string[];
}

export interface StoredState {
  run: RunState;
  feed: FeedState;
  notes: Notes;
}

interface Format1 extends Pick<Notes, "origin" | "dialect" | "openAfter" | "lastError"> {
  phase: "idle" | "starting" | "streaming" | "recovering" | "waiting" | "following";
  turns: ResponseState[];
  run?: Omit<LatestRun, "startsAfter">;
  answered?: boolean;
  cancelled?: boolean;
  feedEnded?: boolean;
  dueAt?: number;
  recovery?: { cause: string; failures: number };
}

/** Format 1 did not name rounds. A stream has one at a time, and no `seq` is 0. */
const UNNAMED_ROUND = 0;

export function openState(stored: StoredState | Format1 | undefined): StoredState {
  if (!stored) return { run: { is: "idle" }, feed: { is: "idle" }, notes: { memory: { turns: [] }, open: [] } };
  if (!("phase" in stored)) return stored;
  const { phase, origin, dialect, openAfter, lastError, turns, run, feedEnded, dueAt } = stored;
  const latest = run && { ...run, startsAfter: run.after };
  const status = phase === "waiting" ? "requires_action" : "in_progress";
  const open = run?.active && run.id ? [{ id: run.id, status }] : [];
  const feed = feedEnded ? "ended" : phase === "following" && "following";
  return {
    run: runStateOf(stored),
    feed: feed ? { is: feed, deadline: dueAt } : { is: "idle" },
    notes: {
      latest,
      origin,
      dialect,
      round: UNNAMED_ROUND,
      openAfter,
      open,
      memory: { turns },
      lastError,
      wasFollowed: true,
    },
  };
}

function runStateOf({ phase, answered: isAnswered, cancelled, dueAt, recovery }: Format1): RunState {
  const deadline = dueAt ?? 0;
  const answered = isAnswered ? UNNAMED_ROUND : undefined;
  const { cause = "", failures = 0 } = recovery ?? {};
  if (cancelled) return { is: "cancelling", awaits: "answer", deadline };
  switch (phase) {
    case "starting":
      return isAnswered ? { is: "answering", round: UNNAMED_ROUND, deadline } : { is: "starting", deadline };
    case "streaming":
      return { is: "streaming", answered, failures, deadline };
    case "recovering":
      return { is: "interrupted", recovery: { cause, failures, answered, movedAt: Date.now() }, deadline };
    case "waiting":
      return { is: "waiting", deadline: dueAt };
    default:
      return { is: "idle" };
  }
}
