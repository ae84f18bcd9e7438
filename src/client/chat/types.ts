// As much of the AI SDK's shapes as the connection needs, so that the package does not depend on that library.

import type { Failure, UserMessage } from "../../events/types.ts";
import type { ConnectionState, Fetch } from "../types.ts";

export interface UiPart {
  type: string;
  toolCallId?: string;
  state?: string;
  output?: unknown;
  errorText?: string;
  text?: string;
  url?: string;
  mediaType?: string;
  filename?: string;
}

export interface UiMessage {
  id: string;
  role: string;
  parts: UiPart[];
  metadata?: unknown;
}

export interface UiChunk {
  type: string;
  messageId?: string;
  toolCallId?: string;
  providerExecuted?: boolean;
  errorText?: string;
  data?: { reconnect?: boolean };
}

/** The AI SDK's `Chat`. */
export interface UiChat {
  readonly status: string;
  messages: UiMessage[];
  sendMessage(message?: { messageId?: string }, options?: RequestOptions): Promise<void>;
  addToolOutput(output: never): unknown;
  stop(): Promise<void>;
  resumeStream(): Promise<void>;
  clearError(): void;
  /** Only React's `Chat` has it. */
  "~registerMessagesCallback"?(onChange: () => void, throttleMs?: number): () => void;
}

/** What an app adds to a request. */
export interface RequestOptions {
  headers?: Record<string, string> | Headers;
  body?: object;
}

/** What `Chat` gives its transport when it sends. */
export interface Sending extends RequestOptions {
  trigger: string;
  messageId?: string;
  messages: UiMessage[];
  abortSignal?: AbortSignal;
}

/** A `createChat` backend, and how to reach it. */
export interface ChatApi {
  /** Where the backend serves `createChat`. `/api/chat` by default. */
  api?: string;
  /** Makes the requests to the backend. Give your own to add headers or credentials. */
  fetch?: Fetch;
}

export interface ChatConnection extends ChatApi {
  /** The conversation's id: up to 64 letters, digits, `_` and `-`. */
  id: string;
  /** Loads only this many turns at first, and as many more with each `loadOlder()`. Without it, all are loaded. */
  pageSize?: number;
  /** Hears how the connection that keeps this tab current is doing. */
  onState?: (state: ConnectionState) => void;
}

/** What a page shows besides the messages. */
export interface ChatSnapshot {
  /** The latest turns have not come yet, so an empty list of messages means nothing. */
  isLoading: boolean;
  /** The connection is lost, and what the page shows may be out of date. */
  isReconnecting: boolean;
  /** `loadOlder()` has more to load. */
  hasOlder: boolean;
  /** The messages that wait for their turn or could not be sent, oldest first. */
  queued: readonly WaitingMessage[];
}

/** What `connectChat` adds to a `Chat`. */
export interface ChatControls {
  /** Gives the same object until something in it changes. */
  getSnapshot(): ChatSnapshot;
  /** Calls the listener after each change of the snapshot. The result ends that. */
  subscribe(listener: () => void): () => void;
  /** Puts the page of turns before the loaded ones into `messages`. It tries again while the network is down. */
  loadOlder(): Promise<void>;
  /** Posts a message of `queued` again that has an error. */
  resend(id: string): Promise<void>;
  /** Forgets a message of `queued` that has an error. */
  discard(id: string): void;
  /** Disconnects, and lets the run go on. If `useChat` mounts the chat again, it connects again. */
  dispose(): Promise<void>;
}

/** The backend's answer to `GET {api}/{id}/access`. */
export interface ChatAccess {
  url: string;
  stream: string;
  token: string;
  /** How long the token lasts. An hour if it is absent. */
  tokenSeconds?: number;
}

/** A message that waits for its turn. */
export interface WaitingMessage extends UserMessage {
  /** Why this tab could not post it. No other tab knows of it then. */
  error?: Failure;
}

/** A conversation, as `GET {api}/chats` lists it. */
export interface ChatSummary {
  id: string;
  title: string;
  /** Milliseconds since 1970. */
  updatedAt: number;
}
