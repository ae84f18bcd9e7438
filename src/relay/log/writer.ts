import { messageOf, RelayError } from "../../base/errors.ts";
import { logEvent } from "../../base/logger.ts";
import { newEpoch } from "../../events/cursor.ts";
import { type Entry, type Recorded, toEntry } from "./entry.ts";
import type { Log } from "./log.ts";

export interface WriterHooks {
  /** Entries wait for a `flush`. Returns whether they filled a batch. */
  onPending(entries: Entry[]): boolean;
  /** The entries are stored, and may be sent. */
  onStored(entries: Entry[]): void;
  onFailure(error: RelayError): void;
  /** Resolves when what was sent so far has left. */
  drained(): Promise<void>;
}

/** Numbers events, and stores them in batches together with the documents that changed. Once closed, it only throws. */
export class LogWriter {
  readonly log: Log;
  readonly epoch: string;
  /** The `seq` of the last appended event, stored or not yet. */
  head: number;
  readonly #hooks: WriterHooks;
  readonly #tracked = new Map<string, { read: () => string; stored: string | undefined }>();
  #pending: Entry[] = [];
  #staged: Record<string, string> = {};
  readonly #waiting: (() => void)[] = [];
  #isFlooded = false;
  #closedBy: RelayError | undefined;

  constructor(log: Log, hooks: WriterHooks) {
    this.log = log;
    this.#hooks = hooks;
    this.epoch = log.exists ? log.bounds.epoch : newEpoch();
    this.head = log.bounds.head;
  }

  /** Has a document stored with every write at which it differs from `stored`. */
  track(name: string, read: () => string, stored: string | undefined): void {
    this.#tracked.set(name, { read, stored });
  }

  /** Has a document stored with the next write. No text deletes it. */
  stage(name: string, json: string): void {
    this.#staged[name] = json;
  }

  /** The events are stored together, now or with the next batch. */
  append(records: Recorded[]): void {
    this.assertOpen();
    if (records.length === 0) return;
    const entries = records.map((record) => toEntry(record, this.epoch, ++this.head));
    for (const entry of entries) this.#pending.push(entry);
    if (this.#hooks.onPending(entries)) this.#isFlooded = true;
    this.assertOpen();
  }

  /** Stores all that is pending. With `renews`, the stream lives on as if it had had an event. */
  commit({ renews = false } = {}): void {
    this.#write(renews);
    this.assertOpen();
  }

  /** Stores the changed documents: with the batch that is gathering, or else now. */
  commitSoon(): void {
    if (this.#pending.length === 0) this.commit();
  }

  /** Resolves when all that was appended is stored, without hurrying the batch. */
  async stored(): Promise<void> {
    if (this.#pending.length && !this.#closedBy) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    this.assertOpen();
  }

  /** Stores and sends the pending events, if there are any. A failure goes to `onFailure`. */
  flush(): void {
    if (this.#pending.length) this.#write(false);
  }

  /** Compacts the next slice of the log's backlog, if it has one. A failure goes to `onFailure`. */
  compactBacklog(): void {
    try {
      this.log.compactBacklog();
    } catch (error) {
      this.#fail(error);
    }
  }

  /** After a full batch, its writes leave before more is read. */
  pace(): Promise<void> | undefined {
    if (!this.#isFlooded) return undefined;
    this.#isFlooded = false;
    return this.#hooks.drained();
  }

  close(reason: RelayError): void {
    this.#closedBy = reason;
    this.#release();
  }

  assertOpen(): void {
    if (this.#closedBy) throw this.#closedBy;
  }

  #fail(error: unknown): void {
    logEvent("error", "storage_failed", { cause: messageOf(error) });
    const message = `The stream could not be stored (${messageOf(error)}). It holds events up to ${this.log.bounds.head}; no later one was sent.`;
    this.#hooks.onFailure(new RelayError("storage_failed", message));
  }

  #release(): void {
    for (const resolve of this.#waiting.splice(0)) resolve();
  }

  #write(renews: boolean): void {
    const [entries, documents] = [this.#pending, this.#staged];
    [this.#pending, this.#staged] = [[], {}];
    for (const [name, document] of this.#tracked) {
      const json = document.read();
      if (json !== document.stored) documents[name] = document.stored = json;
    }
    if (this.#closedBy || entries.length + Object.keys(documents).length === 0) return;
    try {
      if (renews) this.log.renew();
      this.log.write(this.epoch, entries, documents);
    } catch (error) {
      this.#fail(error);
      return;
    }
    this.#hooks.onStored(entries);
    this.#release();
  }
}
