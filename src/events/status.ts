// What `GET /v1/streams/{id}` answers, for the relay that writes it and for the programs that read it.

import type { Failure } from "./types.ts";

/** The format of an upstream's events. `auto` detects it. */
export type Dialect =
  | "auto"
  | "azure-agents"
  | "responses"
  | "chat-completions"
  | "anthropic"
  | "gemini"
  | "ai-sdk"
  | "ag-ui"
  | "a2a"
  | "langgraph"
  | "gemini-interactions"
  | "claude-managed-agents";

/** Times are milliseconds since 1970. */
export interface StreamStatus {
  stream: string;
  exists: boolean;
  /** The events that are kept one by one. */
  log: {
    cursor: string;
    first: number;
    head: number;
    events: number;
    bytes: number;
    batches: number;
    expiresAt?: number;
  };
  /** The runs that are kept compacted. */
  transcript: { runs: number; bytes: number; expiresAt?: number };
  subscribers: { total: number; sse: number; ws: number; paused: number; dropped: number; edges: number };
  hub: { writes: number; joins: number };
  upstream: {
    state: "idle" | "starting" | "streaming" | "waiting" | "recovering" | "following";
    name?: string;
    dialect?: Dialect;
    runId?: string;
    warnings?: string[];
    lastError?: Failure & { ts: number };
  };
  /** Absent when no webhook is configured. */
  webhook?: Deliveries;
  /** This stream's reports to `@overview`. Absent with `OVERVIEW=false`. */
  overview?: Deliveries;
}

export interface Deliveries {
  pending: number;
  /** Tries that have failed since the last success. */
  failures: number;
  nextTryAt?: number;
  lastError?: Failure & { ts: number };
}
