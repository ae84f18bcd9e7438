import type { Notice, RelayEvent } from "../events/types.ts";
import type { ClientError } from "./errors.ts";

/** An event of the stream, or a notice that something is amiss. The client acts on the other notices itself. */
export type StreamEvent = RelayEvent | Extract<Notice, { kind: "relay.gap" | "relay.error" }>;

export type ConnectionState =
  | { status: "connecting" | "open" }
  | { status: "reconnecting"; error: ClientError; delayMs: number }
  | { status: "closed" };

export type Fetch = (url: string, init: RequestInit) => Promise<Response>;

/** A stream, and how to reach it. */
export interface StreamAddress {
  /** Where the relay is, with its prefix if it is mounted under one. In a browser it may be relative. */
  url: string | URL;
  stream: string;
  /** A function is called before each request, so the subscription outlives any one token. */
  token?: string | (() => string | Promise<string>);
  /** Takes the place of the global `fetch`, such as a service binding's. A WebSocket does not use it. */
  fetch?: Fetch;
  /** Aborting ends a request, and closes a subscription. */
  signal?: AbortSignal;
  /**
   * How long the relay may be silent before a request fails or a subscription's connection is replaced. 40,000 by
   * default; SSE has a heartbeat every 15 s.
   */
  silenceMs?: number;
}

/** Which of a stream's events to read. */
export interface Selection {
  /** Filter terms such as `"message.delta"`, `"run.*"` or `"-step.delta"`. None means everything. */
  kinds?: readonly string[];
  /** A cursor, `"now"` or `"run"`. By default, all that the relay retains. */
  after?: string;
  /** Only the events of the run with this id. */
  run?: string;
  /** Only the events of the thread with this id. */
  thread?: string;
  /** `false` leaves out the events that sub-agents caused. */
  subagents?: boolean;
}

export interface SubscribeOptions extends StreamAddress, Selection {
  /** `"sse"` by default. */
  transport?: "sse" | "ws";
  /** End after the next run has ended. `"action"` also ends when a run waits. */
  until?: "run" | "action";
  /** Merge adjacent deltas while catching up. `"live"` merges them in live batches too. */
  compact?: boolean | "live";
  /** Add the upstream's frame to each event. */
  raw?: boolean;
  onState?: (state: ConnectionState) => void;
}

export interface Callbacks {
  /** If it returns a promise, the next event waits for it. */
  onEvent: (event: StreamEvent) => unknown;
  /** Gets what ended the subscription: a `ClientError`, or what a callback threw. By default an unhandled rejection. */
  onError?: (error: Error) => void;
}

export interface Subscription {
  /** Pass it as `after` to go on behind the last event that was delivered. */
  readonly cursor: string | undefined;
  /**
   * Once it resolves, the new filter applies to everything behind the last event that was delivered.
   * If it rejects, the old filter stays.
   */
  setFilter(kinds: readonly string[]): Promise<void>;
  close(): void;
}

/** One attempt to read from the relay. */
export interface ConnectionAttempt {
  /** The address of one of the stream's read routes, with the query filled in. */
  urlOf(route: string): URL;
  token: string | undefined;
  silenceMs: number;
  signal: AbortSignal;
  fetch?: Fetch;
}

/**
 * Yields whenever the relay shows a sign of life, if need be an empty batch, and returns `"renew"` if the relay has
 * ended the connection in good order. Aborting closes the connection.
 */
export type Transport = (attempt: ConnectionAttempt) => AsyncGenerator<(RelayEvent | Notice)[], "renew" | undefined>;
