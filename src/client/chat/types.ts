// As much of the AI SDK's shapes as the connection needs, so that the package does not depend on that library.

import type { Failure, UserMessage } from "../../events/types.ts";
import type { ConnectionState, Fetch } from "../types.ts";

export interface UiPart {
  type: string;
  toolCallId?: string;
  state?: string;
}

export interface UiMessage {
  id: string;
  role: string;
  parts: UiPart[];
}

export interface UiChunk {
  type: string;
  toolCallId?: string;
  providerExecuted?: boolean;
  errorText?: string;
  data?: { reconnect?: boolean };
}

/** The AI SDK's `Chat`. */
export interface UiChat {
  readonly status: string;
  messages: UiMessage[];
  stop(): Promise<void>;
  resumeStream(): Promise<void>;
  clearError(): void;
}

/** What `Chat` gives its transport when it sends. */
export interface Sending {
  trigger: string;
  messageId?: string;
  messages: UiMessage[];
  abortSignal?: AbortSignal;
  headers?: Record<string, string> | Headers;
  body?: object;
}

export interface ChatConnection {
  /** The conversation's id: up to 64 letters, digits, `_` and `-`. */
  id: string;
  /** Where the backend serves `createChat`. `/api/chat` by default. */
  api?: string;
  /** Makes the requests to the backend. Give your own to add headers or credentials. */
  fetch?: Fetch;
  /** Hears how the connection that keeps this tab current is doing. */
  onState?: (state: ConnectionState) => void;
}

/** The backend's answer to `GET {api}/{id}/access`. */
export interface ChatAccess {
  url: string;
  stream: string;
  token: string;
  /** How long the token lasts. An hour if it is absent. */
  tokenSeconds?: number;
}

/** A message that waits for its turn, as `GET {api}/{id}/queue` lists it. */
export interface QueuedMessage extends UserMessage {
  /** Why it could not be sent. It then stays in the list until it is sent again or removed. */
  error?: Failure;
}

/** A conversation, as `GET {api}/chats` lists it. */
export interface ChatSummary {
  id: string;
  title: string;
  /** Milliseconds since 1970. */
  updatedAt: number;
}
