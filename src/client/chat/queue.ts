// The messages that wait for their turn. The relay keeps that list and the backend starts each message, so it outlasts
// this tab and every tab sees it. A page shows the relay's list, followed by its own messages that are not in it: those
// that are on their way, and those that could not be posted.

import type { Failure, UserMessage } from "../../events/types.ts";
import { ClientError, passing } from "../errors.ts";
import { backoff, sleep } from "../retry.ts";
import type { Backend } from "./backend.ts";
import type { SnapshotStore } from "./store.ts";
import type { Sending, UiMessage, WaitingMessage } from "./types.ts";

const POST_TRIES = 4;

export class QueueView {
  readonly #backend: Backend;
  readonly #store: SnapshotStore;
  #listed: UserMessage[] = [];
  readonly #own = new Map<string, { message: WaitingMessage; sending: Sending }>();
  /** One post at a time, which keeps the messages in their order. */
  #posts: Promise<void> = Promise.resolve();

  constructor(backend: Backend, store: SnapshotStore) {
    this.#backend = backend;
    this.#store = store;
  }

  get hasWaiting(): boolean {
    return this.#store.get().queued.some(({ error }) => !error);
  }

  /** Shows the message at once, and posts it. A failure becomes the message's error. */
  add(sending: Sending): Promise<void> {
    const message = this.#showOwn(sending);
    // The log may have shown meanwhile that the message arrived, even if the post's answer was lost.
    const isStillOwn = (): boolean => this.#own.has(message.id);
    this.#posts = this.#posts.then(async () => {
      try {
        await this.#post(sending);
        if (isStillOwn()) this.list(message);
      } catch (error) {
        if (isStillOwn()) this.keepUnsent(sending, error);
      }
    });
    return this.#posts;
  }

  keepUnsent(sending: Sending, cause: unknown): void {
    const { code, message } = passing("network", "The message was not sent", cause);
    this.#showOwn(sending, { code, message });
  }

  async resend(id: string): Promise<void> {
    const own = this.#own.get(id);
    if (own?.message.error) await this.add(own.sending);
  }

  discard(id: string): void {
    if (this.#own.get(id)?.message.error) this.#own.delete(id);
    this.#publish();
  }

  /** The relay has this message in its list. */
  list(message: UserMessage): void {
    const isListed = this.#listed.some(({ id }) => id === message.id);
    this.sync(isListed ? this.#listed : [...this.#listed, message], []);
  }

  /** Takes the list and the messages of one transcript, so that a message moves from one to the other in one step. */
  sync(listed: UserMessage[], started: UiMessage[]): void {
    this.#listed = listed;
    for (const [id, { sending }] of this.#own) if (isAmong(sending, [...listed, ...started])) this.#own.delete(id);
    this.#publish();
  }

  async #post(sending: Sending): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.#backend.enqueue(sending);
      } catch (error) {
        const mayPass = error instanceof ClientError && error.retryable;
        if (!mayPass || tries === POST_TRIES) throw error;
        await sleep(backoff(tries, error));
      }
    }
  }

  #showOwn(sending: Sending, error?: Failure): WaitingMessage {
    const message = { ...userMessageOf(sending.messages.at(-1)), ...(error && { error }) };
    this.#own.set(message.id, { message, sending });
    this.#publish();
    return message;
  }

  #publish(): void {
    const queued = [...this.#listed, ...[...this.#own.values()].map(({ message }) => message)];
    if (queued.length > 0 || this.#store.get().queued.length > 0) this.#store.update({ queued });
  }
}

/** Whether the message that was sent is one of these. An edit has its original's id, so the text counts too. */
export function isAmong({ messages }: Sending, others: (UserMessage | UiMessage)[]): boolean {
  const { id, text } = userMessageOf(messages.at(-1));
  return others.some((other) => other.id === id && ("parts" in other ? userMessageOf(other) : other).text === text);
}

function userMessageOf(message: UiMessage | undefined): UserMessage {
  const { id = "", parts = [] } = message ?? {};
  const text = parts.flatMap((part) => (part.type === "text" && part.text) || []).join("\n");
  const attached = parts.filter(({ type }) => type === "file");
  const files = attached.map(({ url, mediaType, filename }) => ({ url, mediaType, filename }));
  return { id, text, ...(files.length > 0 && { files }) };
}
