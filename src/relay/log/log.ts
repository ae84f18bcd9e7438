import { RelayError } from "../../base/errors.ts";
import { KiB } from "../../base/limits.ts";
import type { Settings } from "../../base/settings.ts";
import { toBytes, toText } from "../../base/text.ts";
import { NO_EPOCH } from "../../events/cursor.ts";
import { type Dropped, withDropped } from "./dropped.ts";
import { type Entry, pack, unpack } from "./entry.ts";
import { FORMAT_VERSION, type Span, Tables } from "./tables.ts";

/** What the log holds: the events `first` to `head`. It is empty when `first` is past `head`. */
export interface Bounds {
  epoch: string;
  first: number;
  head: number;
  dropped: Dropped;
}

interface Header extends Omit<Bounds, "head"> {
  version: number;
  createdAt: number;
  renewedAt?: number;
}

export const PAGE_BYTES = 64 * KiB;

/** Retention drops a little more than it must, so that it does not run on every append. */
const KEPT_SHARE = 0.99;

const NOTHING: Header = { version: FORMAT_VERSION, createdAt: 0, epoch: NO_EPOCH, first: 1, dropped: {} };

/** A stream's events and documents in SQLite. Nothing is stored until the first `write`. */
export class Log {
  readonly #storage: DurableObjectStorage;
  readonly #tables: Tables;
  readonly #settings: Settings;
  #header = NOTHING;
  #oldest: Span | undefined;
  #newest: Span | undefined;

  constructor(storage: DurableObjectStorage, settings: Settings) {
    this.#storage = storage;
    this.#tables = new Tables(storage.sql);
    this.#settings = settings;
    this.#open();
  }

  get exists(): boolean {
    return this.#header !== NOTHING;
  }

  get bounds(): Bounds {
    const { epoch, first, dropped } = this.#header;
    return { epoch, first, dropped, head: this.#newest?.lastSeq ?? 0 };
  }

  get bytes(): number {
    return (this.#newest?.endByte ?? 0) - (this.#oldest?.startByte ?? 0);
  }

  get expiresAt(): number | undefined {
    const lastUsed = Math.max(this.#newest?.storedAt ?? 0, this.#header.renewedAt ?? this.#header.createdAt);
    return this.exists ? lastUsed + this.#settings.RETAIN_SECONDS * 1000 : undefined;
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
    try {
      this.#storage.transactionSync(() => {
        if (!this.exists) {
          this.#tables.create();
          this.#setHeader({ ...NOTHING, epoch, createdAt: Date.now() });
        }
        // Whoever reads an older document writes it in the current format, which an older relay must not open.
        if (this.#header.version < FORMAT_VERSION) this.#setHeader({ ...this.#header, version: FORMAT_VERSION });
        for (const [name, json] of Object.entries(documents)) this.#tables.putDocument(name, toBytes(json));
        this.#append(entries);
      });
    } catch (error) {
      this.#open();
      throw error;
    }
  }

  /** Puts off an expiry that is near, as an event would. */
  renew(): void {
    const isNear = (this.expiresAt ?? Infinity) - Date.now() < (this.#settings.RETAIN_SECONDS * 1000) / 2;
    if (isNear) this.#setHeader({ ...this.#header, renewedAt: Date.now() });
  }

  /**
   * The entries that follow `after`. A page ends where the stream's bytes reach a multiple of `pageBytes`,
   * so readers who start at different places soon ask for the same pages.
   */
  read(after: number, pageBytes: number): Entry[] {
    const from = Math.max(after, this.#header.first - 1);
    const start = this.exists ? this.#tables.findSpan(from) : undefined;
    if (!start) return [];
    const boundary = (Math.floor(start.startByte / pageBytes) + 1) * pageBytes;
    const end = this.#tables.findSpan(from, boundary) ?? this.#newest ?? start;
    const entries = this.#tables
      .getBatches(from, end.lastSeq)
      .flatMap(({ bytes, firstSeq }) => unpack(bytes, firstSeq));
    return entries.slice(from + 1 - start.firstSeq);
  }

  *entries(after: number, through = Infinity): Generator<Entry> {
    for (let page = this.read(after, PAGE_BYTES); page.length; page = this.read(page.at(-1)?.seq ?? 0, PAGE_BYTES)) {
      for (const entry of page) {
        if (entry.seq > through) return;
        yield entry;
      }
    }
  }

  /** The entries up to `through`, newest first. It reads only as far back as the caller goes. */
  *entriesBackFrom(through: number): Generator<Entry> {
    const { first } = this.#header;
    for (const { bytes, firstSeq } of this.exists ? this.#tables.batchesBackFrom(through) : []) {
      for (const entry of unpack(bytes, firstSeq).reverse()) {
        if (entry.seq < first) return;
        if (entry.seq <= through) yield entry;
      }
    }
  }

  async erase(): Promise<void> {
    this.#header = NOTHING;
    this.#oldest = this.#newest = undefined;
    await this.#storage.deleteAll();
  }

  #open(): void {
    const header = this.#tables.exist ? this.#readDocument<Header>("header") : undefined;
    if (header && header.version > FORMAT_VERSION) {
      const message = `This stream has storage format ${header.version}, and this relay reads up to ${FORMAT_VERSION}. Deploy the newer relay again.`;
      throw new RelayError("misconfigured", message);
    }
    this.#header = header ?? NOTHING;
    this.#oldest = header && this.#tables.findSpan(0);
    this.#newest = header && this.#tables.lastSpan();
  }

  #readDocument<T>(name: string): T | undefined {
    const bytes = this.#tables.getDocument(name);
    return bytes.length ? JSON.parse(toText(bytes)) : undefined;
  }

  #setHeader(header: Header): void {
    this.#tables.putDocument("header", toBytes(JSON.stringify(header)));
    this.#header = header;
  }

  #append(entries: Entry[]): void {
    const firstSeq = entries[0]?.seq;
    if (firstSeq === undefined) return;
    const bytes = pack(entries);
    const startByte = this.#newest?.endByte ?? 0;
    const lastSeq = firstSeq + entries.length - 1;
    const span = { firstSeq, lastSeq, startByte, endByte: startByte + bytes.length, storedAt: Date.now() };
    this.#tables.putBatch(span, bytes);
    this.#oldest ??= span;
    this.#newest = span;
    this.#trim(span);
  }

  #trim(newest: Span): void {
    const { RETAIN_EVENTS, RETAIN_BYTES } = this.#settings;
    const { first, dropped } = this.#header;
    let through = 0;
    if (newest.lastSeq - first >= RETAIN_EVENTS) through = newest.lastSeq - Math.ceil(RETAIN_EVENTS * KEPT_SHARE);
    if (this.bytes > RETAIN_BYTES) {
      const excess = this.#tables.findSpan(0, newest.endByte - Math.floor(RETAIN_BYTES * KEPT_SHARE));
      // The newest batch always stays: it holds the head.
      through = Math.max(through, Math.min(excess?.lastSeq ?? 0, newest.firstSeq - 1));
    }
    if (through < first) return;
    this.#setHeader({ ...this.#header, dropped: withDropped(dropped, this.entries(0, through)), first: through + 1 });
    this.#tables.deleteBatches(through);
    this.#oldest = this.#tables.findSpan(0);
  }
}
