// A stream's one log, kept at two resolutions. Recent events are kept one by one, in batches, for subscribers to resume
// from. The write that ends a run, or that fills a segment, also compacts the events so far (see `segments.ts`), and
// transcripts are read from those. No batch is deleted before it is compacted, so retention never shortens a transcript.

import { RelayError } from "../../base/errors.ts";
import { KiB, MiB } from "../../base/limits.ts";
import type { Settings } from "../../base/settings.ts";
import { toBytes, toText } from "../../base/text.ts";
import { NO_EPOCH } from "../../events/cursor.ts";
import { isTerminal } from "../../events/kinds.ts";
import { allDroppedThrough, type Dropped, withDropped } from "./dropped.ts";
import { type Entry, packForStorage, sizeOfAll, unpack } from "./entry.ts";
import { cutIntoSegments, Segments } from "./segments.ts";
import { FORMAT_VERSION, type Span, Tables } from "./tables.ts";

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

/** This much of the log is compacted even if no run has ended. It also bounds the work of one write. */
const SEGMENT_LOG_BYTES = 2 * MiB;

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
  /** The batches that hold `first` and `head`. */
  #oldest: Span | undefined;
  #newest: Span | undefined;
  #uncompactedBytes = 0;

  constructor(storage: DurableObjectStorage, settings: Settings) {
    this.#storage = storage;
    this.#tables = new Tables(storage.sql);
    this.#settings = settings;
    this.#segments = new Segments(this.#tables, { exist: false });
    this.#open();
  }

  get exists(): boolean {
    return this.#header !== NOTHING;
  }

  get bounds(): Bounds {
    const { epoch, first, dropped } = this.#header;
    return { epoch, first, dropped, head: this.#newest?.lastSeq ?? first - 1 };
  }

  get bytes(): number {
    return (this.#newest?.endByte ?? 0) - (this.#oldest?.startByte ?? 0);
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
    const { lastSeq = 0, endByte = 0 } = this.#newest ?? {};
    return seq < lastSeq ? endByte - (this.#tables.findSpan(seq)?.startByte ?? endByte) : 0;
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
      this.#append(entries);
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
    if (this.hasBacklog) this.#transact(() => this.#compact(this.bounds.head));
  }

  /** Frees the single events and the documents that go with them. What is not compacted yet is compacted first. */
  expireEvents(): void {
    if (!this.#hasBatches) return;
    const { head } = this.bounds;
    this.#transact(() => {
      while (this.compactedThrough < head) this.#compact(head);
      this.#tables.dropBatchesAndDocuments(LASTING_DOCUMENTS);
      this.#changeHeader({
        first: head + 1,
        dropped: allDroppedThrough(head),
        renewedAt: this.#usedAt,
        isCleared: true,
      });
      this.#oldest = this.#newest = undefined;
    });
  }

  /**
   * The entries that follow `after`. A page ends where the stream's bytes reach a multiple of `pageBytes`,
   * so readers who start at different places soon ask for the same pages.
   */
  read(after: number, pageBytes: number): Entry[] {
    return this.#readStored(Math.max(after, this.#header.first - 1), pageBytes);
  }

  entries(after: number, through = Infinity): Generator<Entry> {
    return this.#storedEntries(Math.max(after, this.#header.first - 1), through);
  }

  /** The entries after `after` that are not compacted yet, also those that retention hides from subscribers. */
  uncompacted(after: number, through = Infinity): Generator<Entry> {
    return this.#storedEntries(Math.max(after, this.compactedThrough), through);
  }

  /** The same, newest first. It reads only as far back as the caller goes. */
  *uncompactedBack(): Generator<Entry> {
    const { compactedThrough, bounds } = this;
    if (bounds.head <= compactedThrough) return;
    for (const { bytes, firstSeq } of this.#tables.batchesBackFrom(bounds.head, compactedThrough)) {
      yield* unpack(bytes, firstSeq)
        .filter(({ seq }) => seq > compactedThrough)
        .reverse();
    }
  }

  async erase(): Promise<void> {
    this.#load(undefined);
    await this.#storage.deleteAll();
  }

  get #hasBatches(): boolean {
    return this.exists && !this.#header.isCleared;
  }

  get #usedAt(): number {
    const { createdAt, renewedAt = createdAt, expiredThrough = 0 } = this.#header;
    const { lastSeq = 0, storedAt = 0 } = this.#newest ?? {};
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
    this.#oldest = this.#hasBatches ? this.#tables.findSpan(this.#header.first - 1) : undefined;
    this.#newest = this.#oldest && this.#tables.lastSpan();
    this.#uncompactedBytes = this.bytesAfter(this.compactedThrough);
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

  #readStored(after: number, pageBytes: number): Entry[] {
    const start = after < (this.#newest?.lastSeq ?? 0) ? this.#tables.findSpan(after) : undefined;
    if (!start) return [];
    const boundary = (Math.floor(start.startByte / pageBytes) + 1) * pageBytes;
    const end = this.#tables.findSpan(after, boundary) ?? this.#newest ?? start;
    const entries = this.#tables
      .getBatches(after, end.lastSeq)
      .flatMap(({ bytes, firstSeq }) => unpack(bytes, firstSeq));
    return entries.slice(after + 1 - start.firstSeq);
  }

  *#storedEntries(after: number, through: number): Generator<Entry> {
    for (let reached = after; reached < through; ) {
      const page = this.#readStored(reached, PAGE_BYTES);
      if (page.length === 0) return;
      yield* page.slice(0, through - reached);
      reached += page.length;
    }
  }

  #append(entries: Entry[]): void {
    const firstSeq = entries[0]?.seq;
    if (firstSeq === undefined) return;
    const bytes = packForStorage(entries);
    const startByte = this.#newest?.endByte ?? 0;
    const lastSeq = firstSeq + entries.length - 1;
    const span = { firstSeq, lastSeq, startByte, endByte: startByte + bytes.length, storedAt: Date.now() };
    this.#tables.putBatch(span, bytes);
    this.#oldest ??= span;
    this.#newest = span;
    this.#uncompactedBytes += bytes.length;
    this.#trim(span);
    if (this.hasBacklog) return;
    const lastEnding = entries.findLast(({ kind }) => isTerminal(kind));
    if (lastEnding) this.#compact(lastEnding.seq);
    else if (this.#uncompactedBytes >= SEGMENT_LOG_BYTES) this.#compact(lastSeq);
  }

  /** Compacts the events up to `through`, or a slice of them and leaves the rest as a backlog. */
  #compact(through: number): void {
    let done = 0;
    for (const entries of cutIntoSegments(this.uncompacted(0, through), 2 * SEGMENT_LOG_BYTES)) {
      this.#segments.add(entries);
      done += sizeOfAll(entries);
      if (done >= 2 * SEGMENT_LOG_BYTES) break;
    }
    const hasBacklog = this.compactedThrough < through;
    if (hasBacklog !== this.hasBacklog) this.#changeHeader({ hasBacklog: hasBacklog || undefined });
    const lost = this.#segments.trim(this.#settings.TRANSCRIPT_BYTES);
    if (lost) this.#changeHeader({ transcript: { first: lost + 1, dropped: allDroppedThrough(lost) } });
    this.#uncompactedBytes = this.bytesAfter(this.compactedThrough);
    this.#deleteDropped();
  }

  #trim(newest: Span): void {
    const { RETAIN_EVENTS, RETAIN_BYTES } = this.#settings;
    const { first, dropped } = this.#header;
    let through = 0;
    if (newest.lastSeq - first >= RETAIN_EVENTS) through = newest.lastSeq - Math.ceil(RETAIN_EVENTS * KEPT_SHARE);
    if (this.bytes > RETAIN_BYTES) {
      const excess = this.#tables.findSpan(first - 1, newest.endByte - Math.floor(RETAIN_BYTES * KEPT_SHARE));
      // The newest batch always stays: it holds the head.
      through = Math.max(through, Math.min(excess?.lastSeq ?? 0, newest.firstSeq - 1));
    }
    if (through < first) return;
    this.#changeHeader({ dropped: withDropped(dropped, this.entries(0, through)), first: through + 1 });
    this.#oldest = this.#tables.findSpan(through);
    this.#deleteDropped();
  }

  #deleteDropped(): void {
    const through = Math.min(this.#header.first - 1, this.compactedThrough);
    if (through > 0) this.#tables.deleteBatches(through);
  }
}
