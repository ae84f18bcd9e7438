// Messages that a user has sent during an answer. Only a backend can build their requests, so the relay just keeps
// them in order, where every tab and every backend finds them. A message leaves when it is logged as `user.message`.

import { RelayError } from "../../base/errors.ts";
import { fromPortable } from "../../base/json.ts";
import { LIMITS, MiB } from "../../base/limits.ts";
import { exceedsBytes } from "../../base/text.ts";
import type { QueuedMessage } from "../../events/round.ts";
import type { UserMessage } from "../../events/types.ts";
import type { LogWriter } from "../log/writer.ts";

const DOCUMENT = "queue";
const MOST_QUEUED = 20;

/** Its changes are stored with the next write. */
export class MessageQueue {
  readonly #writer: LogWriter;
  #entries: QueuedMessage[] | undefined;

  constructor(writer: LogWriter) {
    this.#writer = writer;
  }

  /** Oldest first. */
  get entries(): QueuedMessage[] {
    this.#entries ??= fromPortable<QueuedMessage[]>(this.#writer.log.documentText(DOCUMENT) ?? []);
    return this.#entries;
  }

  get messages(): UserMessage[] {
    return this.entries.map(({ message }) => message);
  }

  find(id: string): UserMessage | undefined {
    return this.messages.find((message) => message.id === id);
  }

  add(entry: QueuedMessage): void {
    const entries = [...this.entries, entry];
    if (entries.length > MOST_QUEUED || exceedsBytes(JSON.stringify(entries), LIMITS.requestBytes)) {
      const message = `At most ${MOST_QUEUED} messages, of ${LIMITS.requestBytes / MiB} MiB in all, can wait for their turn. Send this one later.`;
      throw new RelayError("queue_full", message);
    }
    this.#set(entries);
  }

  remove(id: string): void {
    if (this.find(id)) this.#set(this.entries.filter(({ message }) => message.id !== id));
  }

  #set(entries: QueuedMessage[]): void {
    this.#entries = entries;
    this.#writer.stage(DOCUMENT, entries.length ? JSON.stringify(entries) : "");
  }
}
