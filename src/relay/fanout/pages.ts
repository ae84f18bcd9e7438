import { MiB } from "../../base/limits.ts";
import { type Entry, sizeOfAll } from "../log/entry.ts";
import type { ReadPage } from "../reads/backlog.ts";
import type { Rendered } from "./render.ts";

const CACHE_BYTES = 4 * MiB;
/** The cache serves a crowd that is there at one time, and an idle object should hold nothing. */
const LIFETIME_MS = 5000;

export interface CachedPage {
  entries: Entry[];
  /** The page as one view shows it; `make` runs once for each key. */
  rendered(key: string, make: () => Rendered): Rendered;
}

interface Slot {
  page: Promise<CachedPage>;
  bytes: number;
  /** Set for a page that ends at the head: once the head moves, a longer page can be read. */
  head?: number;
}

/** The pages read lately, with their encodings, so that a crowd of late joiners shares the work. */
export class Pages {
  readonly #read: ReadPage;
  readonly #slots = new Map<string, Slot>();
  #bytes = 0;
  #timer: ReturnType<typeof setTimeout> | null = null;

  constructor(read: ReadPage) {
    this.#read = read;
  }

  get(after: number, pageBytes: number, head: number): Promise<CachedPage> {
    const key = `${after}/${pageBytes}`;
    const known = this.#slots.get(key);
    this.#timer ??= setTimeout(() => this.clear(), LIFETIME_MS);
    if (known && (known.head ?? head) === head) return known.page;
    this.#drop(key);
    const slot: Slot = { bytes: 0, page: Promise.resolve().then(() => this.#load(key, slot, after, pageBytes, head)) };
    this.#slots.set(key, slot);
    return slot.page;
  }

  clear(): void {
    clearTimeout(this.#timer);
    this.#timer = null;
    this.#slots.clear();
    this.#bytes = 0;
  }

  async #load(key: string, slot: Slot, after: number, pageBytes: number, head: number): Promise<CachedPage> {
    let entries: Entry[] = [];
    try {
      entries = await this.#read(after, pageBytes);
    } finally {
      if (entries.length === 0) this.#drop(key);
    }
    if ((entries.at(-1)?.seq ?? 0) >= head) slot.head = head;
    this.#grow(key, slot, sizeOfAll(entries));
    const encodings = new Map<string, Rendered>();
    const rendered = (view: string, make: () => Rendered): Rendered => {
      const result = encodings.get(view) ?? make();
      if (!encodings.has(view)) this.#grow(key, slot, result.payload.length);
      encodings.set(view, result);
      return result;
    };
    return { entries, rendered };
  }

  #grow(key: string, slot: Slot, bytes: number): void {
    if (this.#slots.get(key) !== slot) return;
    slot.bytes += bytes;
    this.#bytes += bytes;
    for (const oldest of this.#slots.keys()) {
      if (this.#bytes <= CACHE_BYTES) break;
      if (oldest !== key) this.#drop(oldest);
    }
  }

  #drop(key: string): void {
    this.#bytes -= this.#slots.get(key)?.bytes ?? 0;
    this.#slots.delete(key);
  }
}
