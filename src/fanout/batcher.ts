import { KiB } from "../base/limits.ts";

/** A batch this large leaves at once: more would save no work, and each subscriber holds a copy until it is sent. */
const BATCH_BYTES = 64 * KiB;

const WINDOW_MS = { least: 10, most: 250, unwatched: 100 };

/** A write costs 20 to 50 µs whatever it carries, so this keeps writing to about a third of an object's time. */
const MS_PER_SUBSCRIBER = 0.1;

/** Above this many events a second the window doubles, up to `MOST_STRETCH` times; below, it halves again. */
const BUSY_RATE = 400;
const MOST_STRETCH = 4;

export function windowMs(audience: number, stretch: number): number {
  const base = audience === 0 ? WINDOW_MS.unwatched : Math.max(WINDOW_MS.least, audience * MS_PER_SUBSCRIBER);
  return Math.min(base * stretch, WINDOW_MS.most);
}

/** Decides when pending events leave. The first after a pause goes at once; those that follow share a window. */
export class Batcher {
  readonly #flush: () => void;
  readonly #audience: () => number;
  #timer: ReturnType<typeof setTimeout> | null = null;
  #pendingBytes = 0;
  #eventsInWindow = 0;
  #stretch = 1;

  constructor(flush: () => void, audience: () => number) {
    this.#flush = flush;
    this.#audience = audience;
  }

  /** Returns whether the batch was full. */
  add(events: number, bytes: number): boolean {
    this.#pendingBytes += bytes;
    this.#eventsInWindow += events;
    const isFull = this.#pendingBytes >= BATCH_BYTES;
    if (isFull || this.#timer === null) this.#release();
    return isFull;
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  #release(): void {
    this.#pendingBytes = 0;
    const window = windowMs(this.#audience(), this.#stretch);
    this.#timer ??= setTimeout(() => this.#closeWindow(window), window);
    this.#flush();
  }

  #closeWindow(window: number): void {
    const isBusy = (this.#eventsInWindow * 1000) / window > BUSY_RATE;
    this.#stretch = isBusy ? Math.min(this.#stretch * 2, MOST_STRETCH) : Math.max(this.#stretch / 2, 1);
    this.#eventsInWindow = 0;
    this.#timer = null;
    if (this.#pendingBytes > 0) this.#release();
    else this.#stretch = 1;
  }
}
