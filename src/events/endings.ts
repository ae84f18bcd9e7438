import { LIMITS } from "../base/limits.ts";
import type { EndReason, Notice } from "./types.ts";

interface ConnectionEnding {
  /** The WebSocket close code. */
  code: number;
  reconnect: boolean;
  /** Seconds. */
  retryAfter?: number;
  message: string;
}

/** Every way in which the relay ends a connection. */
export const ENDINGS: Record<EndReason, ConnectionEnding> = {
  run_ended: { code: 1000, reconnect: false, message: "The run has ended." },
  stream_deleted: { code: 4410, reconnect: false, message: "The stream was deleted." },
  stream_expired: { code: 4411, reconnect: true, message: "The stream expired and its events were deleted." },
  token_expired: { code: 4401, reconnect: true, message: "The token has expired. Reconnect with a new one." },
  too_slow: { code: 4408, reconnect: true, message: "Nothing was read for too long. Reconnect to resume." },
  message_too_large: {
    code: 1009,
    reconnect: false,
    message: `A client's message may have ${LIMITS.socketMessageBytes} bytes.`,
  },
  too_many_messages: {
    code: 1008,
    reconnect: false,
    message: `A client may send ${LIMITS.socketMessagesPerSecond} messages a second.`,
  },
  storage_failed: {
    code: 1011,
    reconnect: true,
    retryAfter: 5,
    message: "Storage failed, and what could not be stored was not sent. Reconnect to resume.",
  },
  stream_full: {
    code: 1013,
    reconnect: true,
    retryAfter: 10,
    message: "The stream has all the subscribers it may have.",
  },
  unavailable: { code: 1012, reconnect: true, retryAfter: 1, message: "The relay is restarting. Reconnect to resume." },
};

export function endNotice(reason: EndReason): Notice {
  const { message, reconnect, retryAfter } = ENDINGS[reason];
  return { kind: "relay.end", data: { reason, message, reconnect, retryAfter } };
}
