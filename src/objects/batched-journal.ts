import { messageOf, RelayError } from "../base/errors.ts";
import { logEvent } from "../base/logger.ts";
import { newEpoch } from "../events/cursor.ts";
import type { RelayEvent } from "../events/types.ts";
import type { Position } from "../fanout/backlog.ts";
import { type Audience, Batcher } from "../fanout/batcher.ts";
import { type Entry, toEntry, toEvent } from "../log/entry.ts";
import type { Log } from "../log/log.ts";
import type { Journal, Recorded, SourceState } from "../upstream/journal.ts";

export interface JournalHooks {
  audience(): Audience;
  drained(): Promise<void>;
  /** The entries are stored, and may be sent. */
  onStored(position: Position, entries: Entry[]): void;
  onFailure(error: RelayError): void;
}

/** A response's sequence number changes with every event. The events keep it, so the state's row need not. */
const serialize = (state: SourceState): string =>
  JSON.stringify(state, (key, value) => (key === "sequence" ? undefined : value));

/** Joins intake, log and fan-out, by one rule: stored before sent. */
export class BatchedJournal implements Journal {
  readonly state: SourceState;
  readonly epoch: string;
  /** As of the last write. */
  position: Position;
  readonly #log: Log;
  readonly #hooks: JournalHooks;
  readonly #batcher: Batcher;
  #pending: Entry[] = [];
  #storedState: string;
  #isFlooded = false;
  #closedBy: RelayError | undefined;

  constructor(log: Log, hooks: JournalHooks) {
    this.#log = log;
    this.#hooks = hooks;
    this.epoch = log.exists ? log.bounds.epoch : newEpoch();
    this.state = log.document<SourceState>("state") ?? { phase: "idle", turns: [] };
    this.#storedState = serialize(this.state);
    this.position = this.#measure();
    this.#batcher = new Batcher(() => this.flush(), hooks.audience, 10);
  }

  get head(): number {
    return this.position.head + this.#pending.length;
  }

  *replay(seq: number): Iterable<{ event: RelayEvent; mark?: string }> {
    for (const entry of this.#log.entries(seq)) {
      yield { event: toEvent(entry), mark: entry.mark ? JSON.parse(entry.mark) : undefined };
    }
  }

  retains(seq: number): boolean {
    return seq >= this.position.first;
  }

  append(records: Recorded[]): void {
    this.#assertOpen();
    if (records.length === 0) return;
    const entries = records.map((record, index) => toEntry(record, this.epoch, this.head + index + 1));
    for (const entry of entries) this.#pending.push(entry);
    if (this.#batcher.add(entries)) this.#isFlooded = true;
    this.#assertOpen();
  }

  commit(): void {
    this.#write({});
    this.#assertOpen();
  }

  /** Stores and sends the pending events, if there are any. A failure goes to `onFailure`. */
  flush(): void {
    if (this.#pending.length) this.#write({});
  }

  /** After a full batch, its writes leave before more is read. */
  pace(): Promise<void> | undefined {
    if (!this.#isFlooded) return undefined;
    this.#isFlooded = false;
    return this.#hooks.drained();
  }

  load(name: string): unknown {
    return this.#log.document(name);
  }

  save(name: string, value: unknown): void {
    this.#write({ [name]: JSON.stringify(value) });
    this.#assertOpen();
  }

  /** Whoever still writes gets `reason`. */
  close(reason: RelayError): void {
    this.#closedBy = reason;
    this.#batcher.stop();
  }

  #assertOpen(): void {
    if (this.#closedBy) throw this.#closedBy;
  }

  #measure(): Position {
    const { run } = this.state;
    return { ...this.#log.bounds, run: run && { after: run.after, active: run.active } };
  }

  #write(documents: Record<string, string>): void {
    const entries = this.#pending.splice(0);
    const state = serialize(this.state);
    const changed = state === this.#storedState ? documents : { ...documents, state };
    if (this.#closedBy || entries.length + Object.keys(changed).length === 0) return;
    try {
      // A run that is starting must not expire before its first event.
      if (this.state.phase === "starting") this.#log.renew();
      this.#log.write(this.epoch, entries, changed);
    } catch (error) {
      logEvent("error", "storage_failed", { cause: messageOf(error) });
      const message = `The stream could not be stored (${messageOf(error)}). It holds events up to ${this.position.head}; no later one was sent.`;
      this.#hooks.onFailure(new RelayError("storage_failed", message));
      return;
    }
    this.#storedState = state;
    this.position = this.#measure();
    this.#hooks.onStored(this.position, entries);
  }
}
