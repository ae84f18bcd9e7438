import { MiB } from "../../../base/limits.ts";
import { type Entry, sizeOf, sizeOfAll } from "../../log/entry.ts";

const RECENT_BYTES = 2 * MiB;
const TYPICAL_ENTRY_BYTES = 512;

/** The unbroken run of entries up to the head that an Edge keeps, to serve replay without asking the Hub. */
export class Recent {
  #entries: Entry[] = [];
  #bytes = 0;
  /** The `seq` before the first entry. */
  #after = 0;

  /** Takes the entries that end at `head`, which is all that stays if they do not follow on. */
  advance(head: number, entries: Entry[]): void {
    if (this.#after + this.#entries.length + entries.length !== head) this.clear(head - entries.length);
    for (const entry of entries) this.#entries.push(entry);
    this.#bytes += sizeOfAll(entries);
    let dropped = 0;
    for (const entry of this.#entries) {
      if (this.#bytes <= RECENT_BYTES) break;
      this.#bytes -= sizeOf(entry);
      dropped++;
    }
    this.#entries.splice(0, dropped);
    this.#after += dropped;
  }

  /** Keeps a page from the Hub if it reaches what is here, and there is room. */
  extendBack(page: Entry[]): void {
    const older = page.filter((entry) => entry.seq <= this.#after);
    if (older.at(-1)?.seq !== this.#after || this.#bytes + sizeOfAll(older) > RECENT_BYTES) return;
    this.#entries = [...older, ...this.#entries];
    this.#bytes += sizeOfAll(older);
    this.#after -= older.length;
  }

  /** A page that ends at a round `seq`, so that readers soon ask for the same pages. Undefined if it is not here. */
  read(after: number, pageBytes: number): Entry[] | undefined {
    if (after < this.#after) return undefined;
    const length = pageBytes / TYPICAL_ENTRY_BYTES;
    const end = (Math.floor(after / length) + 1) * length;
    const entries = this.#entries.slice(after - this.#after, end - this.#after);
    let bytes = 0;
    const overflow = entries.findIndex((entry) => {
      bytes += sizeOf(entry);
      return bytes > 2 * pageBytes;
    });
    return overflow < 0 ? entries : entries.slice(0, overflow + 1);
  }

  clear(after = 0): void {
    this.#entries = [];
    this.#bytes = 0;
    this.#after = after;
  }
}
