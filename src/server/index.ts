import { ClientError } from "../client/errors.ts";
import { Relay } from "./relay.ts";
import type { RelayBindings, RelayOptions } from "./types.ts";

export type { Accepted, ChatFormat, MessagesPage, RunsPage, TranscriptQuery } from "../client/calls.ts";
export type { ChatSummary } from "../client/chat/types.ts";
export type { Note } from "../events/notes.ts";
export type { QueuedMessage, RoundCall, RoundStatus, WaitingRound } from "../events/round.ts";
export type { Deliveries, Dialect, StreamStatus } from "../events/status.ts";
export type { TranscriptRun } from "../events/transcript.ts";
export type { NewMessage, Publication, RelayEvent, ToolCall, UserFile, UserMessage } from "../events/types.ts";
export { createChat } from "./chat/create-chat.ts";
export type { CompletionsMessage, HistoryUiMessage } from "./chat/messages.ts";
export type * from "./chat/types.ts";
export type * from "./types.ts";
export { ClientError, type Relay };

/**
 * Gives a backend the relay's routes as typed methods: over HTTP, or with `env` inside the Worker that holds the relay.
 *
 * @example
 * const relay = createRelay({ url: "https://relay.example.com", key: process.env.RELAY_API_KEY });
 * await relay.run("support-4711", { upstream: "openai", path: "/responses", body, message: true });
 */
export function createRelay(given: RelayOptions | RelayBindings): Relay {
  if (!("HUB" in given)) return new Relay(given);
  const message = 'createRelay(env) works in a Worker that is bundled with the "workerd" condition, as Wrangler does.';
  throw new ClientError("bad_options", message);
}
