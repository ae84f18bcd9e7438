import { KiB } from "../base/limits.ts";
import { type Entry, sizeOfAll } from "../log/entry.ts";

/** A batch this large leaves at once: more would save no work, and each subscriber holds a copy until it is sent. */
const BATCH_BYTES = 64 * KiB;

const WINDOW_MS = { most: 250, unwatched: 100 };

/** Two to three times the cost of one write, which is nearly the same whatever the write carries. */
const MS_PER_SUBSCRIBER = { sse: 0.16, ws: 0.1 };

export type Audience = Record<keyof typeof MS_PER_SUBSCRIBER, number>;

/** Above this many events a second the window doubles, up to `MOST_STRETCH` times; below, it halves again. */
const BUSY_RATE = 400;
const MOST_STRETCH = 4;

/** Decides when pending events leave. The first after a pause goes at once; those that follow share a window. */
export class Batcher {
  readonly #flush: () => void;
  readonly #audience: () => Audience;
  readonly #leastMs: number;
  #timer: ReturnType<typeof setTimeout> | null = null;
  #flushedAt = -Infinity;
  #pending = { events: 0, bytes: 0 };
  #stretch = 1;

  constructor(flush: () => void, audience: () => Audience, leastMs: number) {
    this.#leastMs = leastMs;
    this.#flush = flush;
    this.#audience = audience;
  }

  /** Returns whether the batch was full. */
  add(entries: Entry[]): boolean {
    this.#pending.events += entries.length;
    this.#pending.bytes += sizeOfAll(entries);
    const isFull = this.#pending.bytes >= BATCH_BYTES;
    if (isFull) this.#release();
    else if (this.#timer === null) this.#openWindow();
    return isFull;
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = null;
  }

  /**
   * An event opens a window, never a timer: in a timer's callback the clock shows when it was due, so timers in a
   * chain would fire back to back on a busy thread, each for a tiny batch. This way half a window always passes
   * between the end of one round of writes and the next, and batches grow with the time that writing takes.
   */
  #openWindow(): void {
    const { sse, ws } = this.#audience();
    const writingMs = sse * MS_PER_SUBSCRIBER.sse + ws * MS_PER_SUBSCRIBER.ws;
    const base = writingMs === 0 ? WINDOW_MS.unwatched : Math.max(this.#leastMs, writingMs);
    const window = Math.min(base * this.#stretch, WINDOW_MS.most);
    const quietMs = Date.now() - this.#flushedAt;
    if (quietMs >= window + writingMs) this.#release();
    else this.#timer = setTimeout(() => this.#release(), Math.max(window - quietMs, window / 2));
  }

  #release(): void {
    const isBusy = this.#pending.events * 1000 > BUSY_RATE * (Date.now() - this.#flushedAt);
    this.#stretch = isBusy ? Math.min(this.#stretch * 2, MOST_STRETCH) : Math.max(this.#stretch / 2, 1);
    this.#pending = { events: 0, bytes: 0 };
    this.#flushedAt = Date.now();
    this.stop();
    this.#flush();
  }
}
