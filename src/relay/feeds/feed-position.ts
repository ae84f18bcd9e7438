import { KiB } from "../../base/limits.ts";
import type { RawFrame } from "../../events/types.ts";

export const IDS_REMEMBERED = 10_000;
const LONGEST_ID = KiB;
const TRAIL_CHARS = 256 * KiB;

/** How far a feed has been read, to resume it and to know what it sends a second time. */
export class FeedPosition {
  lastId: string | undefined;
  readonly #seen = new Set<string>();
  /** The feed numbers its events 1, 2, 3. */
  #counts = false;
  /** The events without an id since the last id. Resuming from that id may bring them again. */
  #trail: string[] = [];
  #trailChars = 0;
  #repeats: string[] = [];

  /** A new connection begins. Returns the id that must come next, if the feed counts. */
  resume(): number | undefined {
    this.#repeats = this.lastId ? [...this.#trail] : [];
    return this.#counts ? Number(this.lastId) + 1 : undefined;
  }

  /** Returns whether the id is new. */
  takeId(id: string): boolean {
    if (this.#seen.has(id)) return false;
    if (id.length > LONGEST_ID) return true;
    // A copy, since a slice would keep its whole chunk in memory.
    this.#seen.add(structuredClone(id));
    if (this.#seen.size > IDS_REMEMBERED) this.#seen.delete(this.#seen.values().next().value ?? "");
    this.#counts = Number(id) === Number(this.lastId ?? Number(id) - 1) + 1;
    this.lastId = id;
    this.#trail = [];
    this.#trailChars = 0;
    this.#repeats = [];
    return true;
  }

  /** Returns whether this event without an id is new. */
  takeUnnumbered(frame: RawFrame): boolean {
    if (!this.lastId) return true;
    const text = JSON.stringify(frame);
    if (this.#repeats.shift() === text) return false;
    this.#repeats = [];
    this.#trailChars += text.length;
    if (this.#trailChars <= TRAIL_CHARS) this.#trail.push(text);
    return true;
  }
}
