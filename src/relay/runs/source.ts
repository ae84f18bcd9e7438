/** What brings a stream's events in: its runs, or the feed that it follows. */
export interface Source {
  /** When `wake` next has work. */
  readonly dueAt: number | undefined;
  /** Carries on from the stored state: after an alarm, a restart or a change of audience. */
  wake(): void;
  /** The stream is about to be deleted: stops what would go on upstream without a connection. */
  abandon?(): Promise<void>;
  /** The stream's events are about to expire: ends all that is open, so that the webhook and the transcript have it. */
  expire(): void;
  close(): void;
}

/** Keeps the object alive for work that outlasts its request. */
export type KeepAlive = (work: Promise<unknown>) => void;
