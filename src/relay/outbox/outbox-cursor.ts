import { KiB } from "../../base/limits.ts";
import { allows, type Filter } from "../../events/filter.ts";
import { survivesCompaction } from "../log/compaction.ts";
import { missedAny } from "../log/dropped.ts";
import { type Entry, sizeOfAll } from "../log/entry.ts";
import { keptEntries } from "../log/kept.ts";
import type { LogWriter } from "../log/writer.ts";
import type { Destination } from "./destination.ts";

/** The document that an outbox stores. Its fields are part of the storage format. */
export interface Progress<Memo> {
  /** Every event up to this `seq` was delivered, given up or not wanted. */
  after: number;
  filter: Filter;
  memo?: Memo;
  /** Absent while the last try has succeeded. */
  trouble?: { cause: string; at: number; failures: number; retryAt: number; hasGivenUp?: boolean };
}

export interface Due<Item, Memo> {
  entry: Entry;
  item: Item;
  memo?: Memo;
}

/** The undelivered entries of a stretch of the log that pass the filter. They spare reading back the deltas between. */
interface Held {
  after: number;
  through: number;
  entries: Entry[];
}

const nothingHeld = (head: number): Held => ({ after: head, through: head, entries: [] });

/** An object that wakes reads the log from the stored cursor on, which therefore trails by no more than this. */
const MOST_UNSAVED_BYTES = 512 * KiB;

/** A destination that is further behind than this, in the events that it wants, reads them from the log. */
const MOST_HELD_BYTES = 64 * KiB;

/** A destination's place in the log. It moves past unwanted events in memory, and is stored only when that matters. */
export class OutboxCursor<Item, Memo> {
  progress: Progress<Memo>;
  readonly #writer: LogWriter;
  readonly #destination: Destination<Item, Memo>;
  #toStore: string | undefined;
  #unsavedBytes = 0;
  #held: Held;

  constructor(name: string, writer: LogWriter, destination: Destination<Item, Memo>) {
    this.#writer = writer;
    this.#destination = destination;
    const { filter } = destination;
    const { head } = writer;
    this.#held = nothingHeld(head);
    const stored = writer.log.documentText(name) ?? "";
    // A new destination gets no event from before its time, and a new filter none that the old one passed over.
    this.progress = stored ? JSON.parse(stored) : { after: head, filter };
    const storedAfter = this.progress.after;
    this.skipUnwanted();
    // What earlier instances passed over counts too, or a stream that often sleeps would never store its cursor.
    this.#unsavedBytes = writer.log.bytesAfter(storedAfter);
    const isNew = !stored || JSON.stringify(this.progress.filter) !== JSON.stringify(filter);
    this.progress.filter = filter;
    if (isNew) this.skipUnwanted();
    // The starting point is stored with the first event, so a stream without events still stores nothing.
    const withFirstEvent = isNew ? JSON.stringify(this.progress) : stored;
    writer.track(name, () => this.#toStore ?? (writer.head > head ? withFirstEvent : stored), stored);
  }

  get isBehind(): boolean {
    return this.progress.after < this.#writer.log.bounds.head;
  }

  /** Whether retention has dropped events that were still to be delivered, and that the compacted log does not have. */
  get isOvertaken(): boolean {
    const { bounds, transcriptHorizon } = this.#writer.log;
    const { filter, after } = this.progress;
    if (!missedAny(bounds.dropped, filter, after)) return false;
    const gone = Object.entries(bounds.dropped).filter(([kind]) => !survivesCompaction(kind));
    return missedAny(Object.fromEntries(gone), filter, after) || after + 1 < transcriptHorizon.first;
  }

  /** What is still to be delivered, in order. */
  *due(entries: Iterable<Entry> = this.#unread()): Generator<Due<Item, Memo>> {
    let { memo, filter } = this.progress;
    for (const entry of entries) {
      const made = allows(filter, entry.kind) && this.#destination.itemFor(entry, memo);
      if (!made) continue;
      memo = made.memo;
      yield { entry, ...made };
    }
  }

  /** Takes the entries of each write. */
  follow(fresh: Entry[]): void {
    const { after, filter } = this.progress;
    const wanted = fresh.filter(({ kind }) => allows(filter, kind));
    this.#hold(wanted, fresh.length);
    if (fresh[0]?.seq !== after + 1) return;
    this.#unsavedBytes += sizeOfAll(fresh);
    this.#skipToFirstOf(wanted);
  }

  /** Moves up to the next wanted event. */
  skipUnwanted(): void {
    if (!this.isOvertaken) this.#skipToFirstOf(this.#unread());
  }

  /** Has the progress stored with the next write. */
  keep(): void {
    this.#toStore = JSON.stringify(this.progress);
    this.#unsavedBytes = 0;
  }

  #skipToFirstOf(entries: Iterable<Entry>): void {
    const [next] = this.due(entries);
    this.progress.after = next ? next.entry.seq - 1 : this.#writer.log.bounds.head;
    if (this.#unsavedBytes > MOST_UNSAVED_BYTES) this.keep();
  }

  #hold(wanted: Entry[], freshCount: number): void {
    const { head } = this.#writer.log.bounds;
    const { after, through, entries: earlier } = this.#held;
    const entries = [...earlier.filter(({ seq }) => seq > this.progress.after), ...wanted];
    const canHold = through + freshCount === head && sizeOfAll(entries) <= MOST_HELD_BYTES;
    this.#held = canHold ? { after, through: head, entries } : nothingHeld(head);
  }

  *#unread(): Generator<Entry> {
    const { log } = this.#writer;
    const { filter, after } = this.progress;
    const { dropped, first, head } = log.bounds;
    const held = this.#held;
    if (after >= held.after && held.through === head) return yield* held.entries.filter(({ seq }) => seq > after);
    if (missedAny(dropped, filter, after)) {
      yield* keptEntries(log, after, first - 1).filter(({ kind }) => survivesCompaction(kind));
    }
    yield* log.entries(after);
  }
}
