// A stream's one log, kept at two resolutions. Recent events are kept one by one, in batches, for subscribers to resume
// from. They are also compacted into segments, from which transcripts are read. A segment is stored by the write that
// ends a run or fills it. No batch is deleted before its segment is stored, so retention never shortens a transcript.

import { RelayError } from "../../base/errors.ts";
import { KiB, MiB } from "../../base/limits.ts";
import type { Settings } from "../../base/settings.ts";
import { toBytes, toText } from "../../base/text.ts";
import { NO_EPOCH } from "../../events/cursor.ts";
import { isTerminal } from "../../events/kinds.ts";
import { Batches } from "./batches.ts";
import { allDroppedThrough, type Dropped, withDropped } from "./dropped.ts";
import { type Entry, sizeOf } from "./entry.ts";
import { SEGMENT_LOG_BYTES, Segments } from "./segments.ts";
import { FORMAT_VERSION, Tables } from "./tables.ts";

/** The oldest `seq` that is kept, and what was dropped before it. */
export interface Horizon {
  first: number;
  dropped: Dropped;
}

/** What the log holds one by one: the events `first` to `head`. That is none when `first` is past `head`. */
export interface Bounds extends Horizon {
  epoch: string;
  head: number;
}

interface Header extends Omit<Bounds, "head"> {
  version: number;
  createdAt: number;
  renewedAt?: number;
  /** Where the compacted log begins. */
  transcript: Horizon;
  /** More waits to be compacted than one write takes on, as in a stream of an older format. */
  hasBacklog?: true;
  /** The events through this `seq` do not put off the expiry. */
  expiredThrough?: number;
  /** The single events have expired, and their table is gone until the next write. */
  isCleared?: true;
}

export const PAGE_BYTES = 64 * KiB;

/** After a sleep, a write first catches up on this little of the log, so that its own events need not be read back. */
const SMALL_LAG_BYTES = 16 * KiB;

/** One write or alarm compacts about this much of the log at most. */
const SLICE_BYTES = 4 * MiB;

/** Retention drops a little more than it must, so that it does not run on every append. */
const KEPT_SHARE = 0.99;

/** Every other document can hold a request or an answer, and expires with the single events. */
const LASTING_DOCUMENTS = ["header", "notes"];

const START: Horizon = { first: 1, dropped: {} };
const NOTHING: Header = { version: FORMAT_VERSION, createdAt: 0, epoch: NO_EPOCH, ...START, transcript: START };

/** A stream's events and documents in SQLite. Nothing is stored until the first `write`. */
export class Log {
  readonly #storage: DurableObjectStorage;
  readonly #tables: Tables;
  readonly #settings: Settings;
  #header = NOTHING;
  #segments: Segments;
  #batches: Batches;

  constructor(storage: DurableObjectStorage, settings: Settings) {
    this.#storage = storage;
    this.#tables = new Tables(storage.sql);
    this.#settings = settings;
    this.#segments = new Segments(this.#tables, { exist: false });
    this.#batches = new Batches(this.#tables);
    this.#open();
  }

  get exists(): boolean {
    return this.#header !== NOTHING;
  }

  get bounds(): Bounds {
    const { epoch, first, dropped } = this.#header;
    return { epoch, first, dropped, head: this.#batches.newest?.lastSeq ?? first - 1 };
  }

  get bytes(): number {
    return this.#batches.bytes;
  }

  get segments(): Segments {
    return this.#segments;
  }

  get transcriptHorizon(): Horizon {
    return this.#header.transcript;
  }

  get compactedThrough(): number {
    return this.#segments.through ?? this.#header.transcript.first - 1;
  }

  get hasBacklog(): boolean {
    return this.#header.hasBacklog === true;
  }

  /** When the single events expire, if they have not. */
  get eventsExpireAt(): number | undefined {
    return this.#hasBatches ? this.#usedAt + this.#settings.RETAIN_SECONDS * 1000 : undefined;
  }

  /** When the whole stream expires. */
  get expiresAt(): number | undefined {
    return this.exists ? this.#usedAt + this.#settings.TRANSCRIPT_SECONDS * 1000 : undefined;
  }

  /** The size of the batches that end after `seq`. */
  bytesAfter(seq: number): number {
    return this.#batches.bytesAfter(seq);
  }

  document<T>(name: string): T | undefined {
    return this.exists ? this.#readDocument(name) : undefined;
  }

  documentText(name: string): string | undefined {
    return (this.exists && toText(this.#tables.getDocument(name))) || undefined;
  }

  /** Stores entries and documents (as JSON, by name), all or nothing. A new log takes `epoch` as its own. */
  write(epoch: string, entries: Entry[], documents: Record<string, string>): void {
    this.#transact(() => {
      if (!this.#hasBatches) {
        this.#tables.create();
        const now = Date.now();
        this.#changeHeader(this.exists ? { isCleared: undefined, renewedAt: now } : { epoch, createdAt: now });
      }
      for (const [name, json] of Object.entries(documents)) this.#tables.putDocument(name, toBytes(json));
      if (entries.length) this.#append(entries);
    });
  }

  /** Puts off an expiry that is near, as an event would. */
  renew(): void {
    const isNear = (this.eventsExpireAt ?? Infinity) - Date.now() < (this.#settings.RETAIN_SECONDS * 1000) / 2;
    if (isNear) this.#changeHeader({ renewedAt: Date.now() });
  }

  /** The events that `work` stores do not put off the expiry. */
  withoutRenewing(work: () => void): void {
    const [renewedAt, { head }] = [this.#usedAt, this.bounds];
    work();
    if (this.bounds.head > head) this.#changeHeader({ renewedAt, expiredThrough: this.bounds.head });
  }

  /** Compacts the next slice of the backlog. */
  compactBacklog(): void {
    if (this.hasBacklog) this.#transact(() => this.#catchUp());
  }

  /** Frees the single events and the documents that go with them. What is not compacted yet is compacted first. */
  expireEvents(): void {
    if (!this.#hasBatches) return;
    const { head } = this.bounds;
    this.#transact(() => {
      while (this.#gatheredThrough < head) this.#catchUp();
      this.#segments.close();
      this.#trimSegments();
      this.#tables.dropBatchesAndDocuments(LASTING_DOCUMENTS);
      this.#changeHeader({
        first: head + 1,
        dropped: allDroppedThrough(head),
        renewedAt: this.#usedAt,
        isCleared: true,
      });
      this.#batches = new Batches(this.#tables);
    });
  }

  /** About `pageBytes` of the single events that follow `after`. */
  read(after: number, pageBytes: number): Entry[] {
    return this.#batches.read(Math.max(after, this.#header.first - 1), pageBytes);
  }

  entries(after: number, through = Infinity): Generator<Entry> {
    return this.#batches.entries(Math.max(after, this.#header.first - 1), through);
  }

  /** The entries after `after` that are not compacted yet, also those that retention hides from subscribers. */
  uncompacted(after: number, through = Infinity): Generator<Entry> {
    return this.#batches.entries(Math.max(after, this.compactedThrough), through);
  }

  /** The same, newest first. */
  uncompactedBack(): Generator<Entry> {
    return this.#batches.entriesBack(this.compactedThrough);
  }

  async erase(): Promise<void> {
    this.#load(undefined);
    await this.#storage.deleteAll();
  }

  get #hasBatches(): boolean {
    return this.exists && !this.#header.isCleared;
  }

  /** The `seq` through which the log is compacted, in storage or in the open segment. */
  get #gatheredThrough(): number {
    return this.#segments.openThrough ?? this.compactedThrough;
  }

  get #usedAt(): number {
    const { createdAt, renewedAt = createdAt, expiredThrough = 0 } = this.#header;
    const { lastSeq = 0, storedAt = 0 } = this.#batches.newest ?? {};
    return lastSeq > expiredThrough ? Math.max(storedAt, renewedAt) : renewedAt;
  }

  #open(): void {
    let header = this.#tables.exist ? this.#readDocument<Header>("header") : undefined;
    if (header && header.version > FORMAT_VERSION) {
      const message = `This stream has storage format ${header.version}, and this relay reads up to ${FORMAT_VERSION}. Deploy the newer relay again.`;
      throw new RelayError("misconfigured", message);
    }
    if (header && header.version < FORMAT_VERSION) header = this.#upgrade(header);
    this.#load(header);
  }

  /** Formats 1 and 2 have no segments. Their transcript begins with the oldest event that they still hold. */
  #upgrade(old: Omit<Header, "transcript">): Header {
    const { first, dropped } = old;
    const header: Header = { ...old, version: FORMAT_VERSION, transcript: { first, dropped }, hasBacklog: true };
    this.#storage.transactionSync(() => {
      this.#tables.create();
      this.#changeHeader(header);
    });
    return header;
  }

  #load(header: Header | undefined): void {
    this.#header = header ?? NOTHING;
    this.#segments = new Segments(this.#tables, { exist: this.exists });
    this.#batches = new Batches(this.#tables, this.#hasBatches ? this.#header.first : undefined);
  }

  /** After a failure, what is held in memory is read from storage again. */
  #transact(work: () => void): void {
    try {
      this.#storage.transactionSync(work);
    } catch (error) {
      this.#open();
      throw error;
    }
  }

  #readDocument<T>(name: string): T | undefined {
    const bytes = this.#tables.getDocument(name);
    return bytes.length ? JSON.parse(toText(bytes)) : undefined;
  }

  #changeHeader(change: Partial<Header>): void {
    const header = { ...this.#header, ...change };
    this.#tables.putDocument("header", toBytes(JSON.stringify(header)));
    this.#header = header;
  }

  #append(entries: Entry[]): void {
    const { firstSeq, lastSeq, startByte, endByte } = this.#batches.add(entries);
    this.#trim(lastSeq);
    if (this.hasBacklog) return;
    if (this.#gatheredThrough === firstSeq - 1) {
      this.#compact(entries);
      return;
    }
    // The open segment was lost with the object's memory.
    const lag = this.bytesAfter(this.#gatheredThrough);
    const isDue = lag >= SEGMENT_LOG_BYTES || entries.some(({ kind }) => isTerminal(kind));
    if (isDue || lag - (endByte - startByte) <= SMALL_LAG_BYTES) this.#catchUp();
  }

  /** Compacts a slice of the stored batches, and leaves any more as a backlog. */
  #catchUp(): void {
    const slice: Entry[] = [];
    let bytes = 0;
    for (const entry of this.uncompacted(this.#gatheredThrough)) {
      slice.push(entry);
      bytes += sizeOf(entry);
      if (bytes >= SLICE_BYTES) break;
    }
    this.#compact(slice);
    const hasBacklog = this.#gatheredThrough < this.bounds.head;
    if (hasBacklog !== this.hasBacklog) this.#changeHeader({ hasBacklog: hasBacklog || undefined });
  }

  #compact(entries: Entry[]): void {
    const before = this.compactedThrough;
    for (const entry of entries) this.#segments.add(entry);
    if (this.compactedThrough === before) return;
    this.#trimSegments();
    this.#deleteDropped();
  }

  #trimSegments(): void {
    const lost = this.#segments.trim(this.#settings.TRANSCRIPT_BYTES);
    if (lost) this.#changeHeader({ transcript: { first: lost + 1, dropped: allDroppedThrough(lost) } });
  }

  #trim(head: number): void {
    const { RETAIN_EVENTS, RETAIN_BYTES } = this.#settings;
    const { first, dropped } = this.#header;
    const byCount = head - first >= RETAIN_EVENTS ? head - Math.ceil(RETAIN_EVENTS * KEPT_SHARE) : 0;
    const bySize = this.bytes > RETAIN_BYTES ? this.#batches.cutFor(Math.floor(RETAIN_BYTES * KEPT_SHARE)) : 0;
    const through = Math.max(byCount, bySize);
    if (through < first) return;
    this.#changeHeader({ dropped: withDropped(dropped, this.entries(0, through)), first: through + 1 });
    this.#batches.moveFirst(through + 1);
    this.#deleteDropped();
  }

  #deleteDropped(): void {
    const through = Math.min(this.#header.first - 1, this.compactedThrough);
    if (through > 0) this.#tables.deleteBatches(through);
  }
}
