// The single events, stored as a row for each batch. Rows that retention has dropped may stay until they are compacted,
// so this holds more than subscribers may read: `first` is where their part begins.

import { KiB } from "../../base/limits.ts";
import { type Entry, packForStorage, unpack } from "./entry.ts";
import type { Span, Tables } from "./tables.ts";

/** A long read holds this much in memory at a time. */
const READ_BYTES = 64 * KiB;

export class Batches {
  readonly #tables: Tables;
  /** The batch that holds `first`. */
  #oldest: Span | undefined;
  #newest: Span | undefined;

  /** Without `first` there is no table yet, and nothing is read. */
  constructor(tables: Tables, first?: number) {
    this.#tables = tables;
    this.#oldest = first === undefined ? undefined : tables.findSpan(first - 1);
    this.#newest = this.#oldest && tables.lastSpan();
  }

  get newest(): Span | undefined {
    return this.#newest;
  }

  /** The size of the batches from `first` on. */
  get bytes(): number {
    return (this.#newest?.endByte ?? 0) - (this.#oldest?.startByte ?? 0);
  }

  /** The size of the batches that end after `seq`. */
  bytesAfter(seq: number): number {
    const { lastSeq = 0, endByte = 0 } = this.#newest ?? {};
    return seq < lastSeq ? endByte - (this.#tables.findSpan(seq)?.startByte ?? endByte) : 0;
  }

  /** Stores one or more entries as a batch. */
  add(entries: Entry[]): Span {
    const bytes = packForStorage(entries);
    const firstSeq = entries[0]?.seq ?? 0;
    const lastSeq = firstSeq + entries.length - 1;
    const startByte = this.#newest?.endByte ?? 0;
    const span = { firstSeq, lastSeq, startByte, endByte: startByte + bytes.length, storedAt: Date.now() };
    this.#tables.putBatch(span, bytes);
    this.#oldest ??= span;
    this.#newest = span;
    return span;
  }

  /** The `seq` through which events have to go so that `bytes` are left. The newest batch stays: it holds the head. */
  cutFor(bytes: number): number {
    if (!this.#oldest || !this.#newest) return 0;
    const excess = this.#tables.findSpan(this.#oldest.firstSeq - 1, this.#newest.endByte - bytes);
    return Math.min(excess?.lastSeq ?? 0, this.#newest.firstSeq - 1);
  }

  moveFirst(first: number): void {
    this.#oldest = this.#tables.findSpan(first - 1);
  }

  /**
   * The entries that follow `after`. A page ends where the stream's bytes reach a multiple of `pageBytes`,
   * so readers who start at different places soon ask for the same pages.
   */
  read(after: number, pageBytes: number): Entry[] {
    const start = after < (this.#newest?.lastSeq ?? 0) ? this.#tables.findSpan(after) : undefined;
    if (!start) return [];
    const boundary = (Math.floor(start.startByte / pageBytes) + 1) * pageBytes;
    const end = this.#tables.findSpan(after, boundary) ?? this.#newest ?? start;
    const entries = this.#tables
      .getBatches(after, end.lastSeq)
      .flatMap(({ bytes, firstSeq }) => unpack(bytes, firstSeq));
    return entries.slice(after + 1 - start.firstSeq);
  }

  *entries(after: number, through: number): Generator<Entry> {
    for (let reached = after; reached < through; ) {
      const page = this.read(reached, READ_BYTES);
      if (page.length === 0) return;
      yield* page.slice(0, through - reached);
      reached += page.length;
    }
  }

  /** The entries after `after`, newest first. It reads only as far back as the caller goes. */
  *entriesBack(after: number): Generator<Entry> {
    for (const { bytes, firstSeq } of this.#tables.batchesBackFrom(this.#newest?.lastSeq ?? 0, after)) {
      yield* unpack(bytes, firstSeq)
        .filter(({ seq }) => seq > after)
        .reverse();
    }
  }
}
