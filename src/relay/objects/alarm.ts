/** How long an object that stores nothing stays awake for its timer. A brief visitor leaves no trace that way. */
const LONGEST_TIMER_MS = 5000;

/** The runtime refuses a time that is centuries ahead, as that of a transcript which is kept for ever. */
const LONGEST_ALARM_MS = 366 * 24 * 3600_000;

/** An object's one alarm. Setting it costs a row, so it is only ever moved earlier; an early ring just sets it again. */
export class Alarm {
  readonly #storage: DurableObjectStorage;
  readonly #ring: () => void;
  #storedAt = Infinity;
  #timer: ReturnType<typeof setTimeout> | null = null;
  #hasRung = false;

  constructor(storage: DurableObjectStorage, ring: () => void) {
    this.#storage = storage;
    this.#ring = ring;
  }

  /**
   * An object that is not `durable` has nothing stored. It begins with a timer, and stores an alarm only to sleep
   * through a longer wait. Once that has rung, its storage is emptied again.
   */
  ringBy(time: number | undefined, { durable }: { durable: boolean }): void {
    if (this.#timer !== null) clearTimeout(this.#timer);
    this.#timer = null;
    if (this.#hasRung && !durable) void this.#storage.deleteAll();
    this.#hasRung = false;
    if (time === undefined || time >= this.#storedAt) return;
    if (durable) this.#store(time);
    else if (time - Date.now() <= LONGEST_TIMER_MS) this.#timer = setTimeout(this.#ring, time - Date.now());
    else this.#timer = setTimeout(() => this.#store(time), LONGEST_TIMER_MS);
  }

  /** The stored alarm has rung, or was deleted with the storage. */
  forget(): void {
    this.#storedAt = Infinity;
    this.#hasRung = true;
  }

  #store(time: number): void {
    const now = Date.now();
    this.#storedAt = Math.min(time, now + LONGEST_ALARM_MS);
    // An alarm that is set for "now" while one rings can be taken for the same, and dropped (cloudflare/workerd#6866).
    void this.#storage.setAlarm(Math.max(Math.ceil(this.#storedAt), now + 1));
  }
}
