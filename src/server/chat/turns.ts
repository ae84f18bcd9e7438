// Gives each of a user's messages its run: at once if the conversation is free, and otherwise through the relay's
// queue. The upstream's request is built from the log just before it is sent. The relay refuses it if a run has moved
// in between, so two requests never both start, and none starts from a history that is out of date.

import type { Json } from "../../base/json.ts";
import { hasCode } from "../../client/errors.ts";
import type { QueuedMessage, RoundStatus } from "../../events/round.ts";
import type { UserMessage } from "../../events/types.ts";
import type { Relay } from "../relay.ts";
import { isTransient } from "../retried.ts";
import type { RunRequest, RunView } from "../types.ts";
import { touchChat } from "./chat-list.ts";
import { authorsFrom, readHistory } from "./history.ts";
import type { ChatSettings } from "./options.ts";
import { publicly, Refusal } from "./refusal.ts";
import type { Visitor } from "./types.ts";

export type Admitted = Visitor & { stream: string };

export interface Question {
  message: UserMessage;
  body: Json;
}

export type StartCondition = Pick<RunRequest, "ifBusy" | "ifVersion">;

/** Starts only if nothing has changed since `status`. A run that still waits is given up. */
export const ifStill = ({ version, round }: RoundStatus): StartCondition => ({
  ifVersion: version,
  ifBusy: round ? "interrupt" : undefined,
});

export class Turns {
  readonly visitor: Admitted;
  readonly #relay: Relay;
  readonly #settings: ChatSettings;

  constructor(relay: Relay, visitor: Admitted, settings: ChatSettings) {
    this.#relay = relay;
    this.visitor = visitor;
    this.#settings = settings;
  }

  /** Whether the conversation has a message with this id. Refuses it if an edit would erase another user's words. */
  async has({ id }: UserMessage): Promise<boolean> {
    const { stream, userId } = this.visitor;
    const authors = await authorsFrom(this.#relay, stream, id);
    if (authors.every((author) => (author ?? userId) === userId)) return authors.length > 0;
    throw new Refusal(403, "forbidden", "This would replace another user's message. Send a new one instead.");
  }

  /** Starts the run. With a `view`, it gives the run as a response. */
  start(question: Question, condition: StartCondition, view: RunView): Promise<Response>;
  start(question: Question, condition: StartCondition): Promise<unknown>;
  async start({ message, body }: Question, condition: StartCondition, view?: RunView): Promise<unknown> {
    const { stream } = this.visitor;
    const read = (runs = Infinity): ReturnType<typeof readHistory> =>
      readHistory(this.#relay, stream, { message, runs });
    const history = await read(this.#settings.history);
    const run = await this.#settings.run({ ...this.visitor, ...history, message, body, readHistory: read });
    const started = this.#relay.run(stream, { ...run, message, ...condition }, view as RunView).catch((error) => {
      if (!hasCode(error, "body_too_large")) throw error;
      this.#settings.onError(error);
      throw new Refusal(413, "body_too_large", "This conversation has grown too large to send. Start a new one.");
    });
    return this.whileListing(started, message);
  }

  /** Gives the cursor after which the message will be logged. */
  async enqueue({ message, body: { messages: _inLog, ...context } }: Question): Promise<string> {
    const queued = this.#relay.enqueue(this.visitor.stream, { message, context });
    return (await this.whileListing(queued, message)).cursor;
  }

  /** Starts a message whose turn has come, or else logs why it could not be sent. */
  async startQueued({ message, context }: QueuedMessage, status: RoundStatus): Promise<void> {
    try {
      await this.start({ message, body: context as Json }, ifStill(status));
    } catch (error) {
      if (isTransient(error)) throw error;
      if (hasCode(error, "run_active", "run_cancelled", "stream_deleted")) return;
      await this.fail(message, publicly(error, this.#settings.onError), status.version);
    }
  }

  async fail({ id }: UserMessage, { code, message }: Refusal, ifVersion: string): Promise<void> {
    await this.#relay.failQueued(this.visitor.stream, { id, error: { code, message }, ifVersion }).catch((error) => {
      // The message has left the queue: another request has started it, or the relay has logged the upstream's refusal.
      if (error?.status !== 409) throw error;
    });
  }

  /** Updates the user's list of conversations beside `work`, so that it costs no time. */
  async whileListing<T>(work: Promise<T>, message?: UserMessage): Promise<T> {
    const listed = touchChat(this.#relay, this.visitor, message).catch(this.#settings.onError);
    return work.finally(() => listed);
  }
}
