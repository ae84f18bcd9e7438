// Events that a caller adds to the log: a user's message, and the app's own.

import { RelayError } from "../../base/errors.ts";
import type { Json } from "../../base/json.ts";
import { LIMITS, MiB } from "../../base/limits.ts";
import { exceedsBytes } from "../../base/text.ts";
import type { NewMessage, Publication, UserMessage } from "../../events/types.ts";
import { lastUserMessage, sinceLastTurn } from "../providers/bodies.ts";
import type { RunLog } from "./run-log.ts";

export function checkSize(value: unknown, subject: string): void {
  if (!exceedsBytes(JSON.stringify(value), LIMITS.publishedBytes)) return;
  throw new RelayError("body_too_large", `${subject} may have ${LIMITS.publishedBytes / MiB} MiB of JSON.`);
}

const withId = ({ id = `user_${crypto.randomUUID()}`, ...rest }: NewMessage): UserMessage => ({ id, ...rest });

/** `true` means the last message of the user's in `messages`. In a tool round, one that was answered before does not count. */
export function userMessageOf(
  given: NewMessage | true,
  messages: Json[],
  isToolRound: boolean,
): UserMessage | undefined {
  const message = given === true ? lastUserMessage(isToolRound ? sinceLastTurn(messages) : messages) : given;
  if (!message) return undefined;
  checkSize(message, "message");
  return withId(message);
}

export interface NewQueuedMessage {
  message: NewMessage;
  context?: unknown;
}

/** Queues a message, unless one with its id is queued already. `onTaken` comes before anything can be stored. */
export function enqueue(log: RunLog, { message: given, context }: NewQueuedMessage, onTaken: () => void): void {
  checkSize(given, "message");
  const message = withId(given);
  if (log.queue.find(message.id)) return;
  log.queue.add({ message, context });
  onTaken();
  log.writer.append([{ draft: { kind: "user.queued", data: message } }]);
}

/** Appends the events as one unit. */
export function publish(log: RunLog, events: Publication[]): void {
  log.record(({ runs }) => {
    // Among several open runs, an event that names nothing belongs to none.
    const { id: runId, threadId } = (runs.open.size === 1 && runs.current) || {};
    for (const event of events) {
      log.add(
        event.kind === "user.message" ? { kind: event.kind, data: withId(event.data) } : { ...event, threadId, runId },
      );
    }
  });
}
