import { KiB } from "../../base/limits.ts";
import { isTerminal } from "../../events/kinds.ts";
import { type Entry, sizeOfAll } from "../log/entry.ts";

/** A batch this large leaves at once: more would save no work, and each subscriber holds a copy until it is sent. */
const BATCH_BYTES = 64 * KiB;

/** The bounds of the window that an audience needs. `BATCH_MS` can ask for a longer one. */
const WINDOW_MS = { most: 250, unwatched: 100 };

/** Two to three times the cost of one write, which is nearly the same whatever the write carries. */
const MS_PER_SUBSCRIBER = { sse: 0.16, ws: 0.1 };

export type Audience = Record<keyof typeof MS_PER_SUBSCRIBER, number>;

/** Above this many events a second the audience's window doubles, up to `MOST_STRETCH` times; below, it halves again. */
const BUSY_RATE = 400;
const MOST_STRETCH = 4;

const isDelta = ({ kind }: Entry): boolean => kind.endsWith(".delta");
const endsTurn = ({ kind }: Entry): boolean => kind === "run.requires_action" || isTerminal(kind);

/** When events of some sort last came, and when they last left. */
interface Traffic {
  cameAt: number;
  leftAt: number;
}

const silence = (): Traffic => ({ cameAt: -Infinity, leftAt: -Infinity });

/**
 * Decides when pending events leave. The first after a pause goes at once, and so does a run's end or wait; the others
 * share a window. Deltas have a pause of their own, so a run's opening events do not hold up its first word.
 */
export class Batcher {
  readonly #flush: () => void;
  readonly #audience: () => Audience;
  readonly #leastMs: number;
  readonly #events = silence();
  #deltas = silence();
  #timer: ReturnType<typeof setTimeout> | null = null;
  #pending = { events: 0, bytes: 0, hasDelta: false };
  #stretch = 1;

  constructor(flush: () => void, audience: () => Audience, leastMs: number) {
    this.#leastMs = leastMs;
    this.#flush = flush;
    this.#audience = audience;
  }

  /** Returns whether the batch was full. */
  add(entries: Entry[]): boolean {
    const pending = this.#pending;
    const isFirstDelta = !pending.hasDelta && entries.some(isDelta);
    pending.events += entries.length;
    pending.bytes += sizeOfAll(entries);
    pending.hasDelta ||= isFirstDelta;
    const isFull = pending.bytes >= BATCH_BYTES;
    const isLast = entries.some(endsTurn);
    if (isFull || isLast) this.#release();
    else if (isFirstDelta || this.#timer === null) this.#schedule(isFirstDelta ? this.#deltas : this.#events);
    this.#events.cameAt = Date.now();
    if (isLast) this.#deltas = silence();
    else if (pending.hasDelta) this.#deltas.cameAt = this.#events.cameAt;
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
  #schedule({ cameAt, leftAt }: Traffic): void {
    const now = Date.now();
    const { sse, ws } = this.#audience();
    const writingMs = sse * MS_PER_SUBSCRIBER.sse + ws * MS_PER_SUBSCRIBER.ws;
    // Even with `BATCH_MS=0`, a flood is stored sooner in batches than a row at a time.
    const floodMs = this.#stretch > 1 ? 1000 / BUSY_RATE : 0;
    const base = sse + ws === 0 ? WINDOW_MS.unwatched : Math.max(writingMs, floodMs);
    const window = Math.min(base * this.#stretch, WINDOW_MS.most);
    if (now - cameAt >= this.#leastMs && now - leftAt >= window + writingMs) this.#release();
    else {
      const waitMs = Math.max(Math.max(this.#leastMs, window) - (now - this.#events.leftAt), window / 2);
      this.#timer ??= setTimeout(() => this.#release(), waitMs);
    }
  }

  #release(): void {
    const now = Date.now();
    const isBusy = this.#pending.events * 1000 > BUSY_RATE * (now - this.#events.leftAt);
    this.#stretch = isBusy ? Math.min(this.#stretch * 2, MOST_STRETCH) : Math.max(this.#stretch / 2, 1);
    this.#events.leftAt = now;
    if (this.#pending.hasDelta) this.#deltas.leftAt = now;
    this.#pending = { events: 0, bytes: 0, hasDelta: false };
    this.stop();
    this.#flush();
  }
}
