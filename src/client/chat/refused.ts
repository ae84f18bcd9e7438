// A question whose post has failed is in no log. It stays at the end of the messages, where `regenerate` sends it
// again, until the conversation moves on without it. Then the queue keeps it, with its error.

import type { UserMessage } from "../../events/types.ts";
import { isAmong, type QueueView } from "./queue.ts";
import type { Sending, UiChat, UiMessage } from "./types.ts";

export class RefusedQuestion {
  readonly #chat: UiChat;
  readonly #queue: QueueView;
  #held: { sending: Sending; error: unknown } | undefined;

  constructor(chat: UiChat, queue: QueueView) {
    this.#chat = chat;
    this.#queue = queue;
  }

  get isHeld(): boolean {
    return this.#held !== undefined;
  }

  hold(sending: Sending, error: unknown): void {
    this.#held = { sending, error };
  }

  /** The question, if it still belongs after these messages of the log. */
  after(logged: UiMessage[]): UiMessage[] {
    const sent = this.#held?.sending.messages ?? [];
    const isNext = this.#chat.status === "error" && sent.at(-2)?.id === logged.at(-1)?.id;
    return isNext ? sent.slice(-1) : [];
  }

  /** This tab sends something else, or the question again, perhaps edited. */
  giveWayTo({ messages }: Sending): void {
    if (messages.at(-1)?.id === this.#held?.sending.messages.at(-1)?.id) this.#held = undefined;
    else this.settle([]);
  }

  /** The conversation moves on. If the question is among `taken`, it has arrived after all. */
  settle(taken: (UserMessage | UiMessage)[]): void {
    if (!this.#held) return;
    const { sending, error } = this.#held;
    this.#held = undefined;
    if (isAmong(sending, taken)) return;
    this.#queue.keepUnsent(sending, error);
    this.#chat.messages = this.#chat.messages.filter((message) => !isAmong(sending, [message]));
    this.#chat.clearError();
  }
}
