// What the upstream side needs from storage, and what it keeps there.

import type { DialectName } from "../dialects/registry.ts";
import type { Draft, Failure, RawFrame, RelayEvent } from "../events/types.ts";
import type { Turn } from "../normalize/composer.ts";

export const PHASES = ["idle", "starting", "streaming", "recovering", "waiting", "following"] as const;

export type LastError = Failure & { ts: number };

/** Stored in one transaction with the events that led to it. Its fields are part of the storage format. */
export interface SourceState {
  phase: (typeof PHASES)[number];
  /** Where the run was started. An ingested run has no origin. */
  origin?: { upstream: string; path: string };
  dialect?: DialectName;
  turns: Turn[];
  /** The latest run. It has no `id` between the upstream's answer and its first event. */
  run?: { id?: string; after: number; active: boolean };
  /** Replaying the log after this `seq` rebuilds the open runs. */
  openAfter?: number;
  /** Tool outputs were sent, and the run has not moved since. */
  answered?: boolean;
  cancelled?: boolean;
  /** The feed answered 204, and is not asked again until its audience has left. */
  feedEnded?: boolean;
  /** When to try recovery again, when the waiting run expires, or when to let go of the feed. */
  dueAt?: number;
  /** Why recovery is needed, and how many tries in a row have failed. */
  recovery?: { cause: string; failures: number };
  lastError?: LastError;
}

export interface Recorded {
  draft: Draft;
  raw?: RawFrame;
  /** The upstream's own position after this event: a feed's event id, or a response's sequence number. */
  mark?: string;
}

/** Every write throws once the stream is deleted or its storage has failed. */
export interface Journal {
  readonly state: SourceState;
  /** The `seq` of the last appended event, stored or not yet. */
  readonly head: number;
  /** The stored events after `seq`, as far as they are retained. */
  replay(seq: number): Iterable<{ event: RelayEvent; mark?: string }>;
  retains(seq: number): boolean;
  /** The events are stored together, now or with the next batch. */
  append(records: Recorded[]): void;
  /** Stores the appended events and the state now. */
  commit(): void;
  pace(): Promise<void> | undefined;
  load(name: string): unknown;
  save(name: string, value: unknown): void;
}

/** The side of a stream that brings events in. */
export interface Source {
  /** When `wake` next has work. */
  readonly dueAt: number | undefined;
  /** Carries on from the stored state: after an alarm, a restart or a change of audience. */
  wake(): Promise<void>;
  /** The stream is about to be deleted: stops what would go on upstream without a connection. */
  abandon?(): Promise<void>;
  close(): void;
}

/** Keeps the object alive for work that outlasts its request. */
export type KeepAlive = (work: Promise<unknown>) => void;

/** Alarms this far apart keep a busy object from being evicted, and notice when it was. */
export const WATCHDOG_MS = 30_000;
