const LONGEST_TIMER_MS = 3_600_000;

/** An object's one alarm. Setting it costs a row, so it is only ever moved earlier; an early ring just sets it again. */
export class Alarm {
  readonly #storage: DurableObjectStorage;
  readonly #ring: () => void;
  #storedAt = Infinity;
  #timer: ReturnType<typeof setTimeout> | null = null;

  constructor(storage: DurableObjectStorage, ring: () => void) {
    this.#storage = storage;
    this.#ring = ring;
  }

  /** An object that must store nothing uses a timer, and stays awake for it. */
  ringBy(time: number | undefined, { durable }: { durable: boolean }): void {
    clearTimeout(this.#timer);
    this.#timer = null;
    if (time === undefined) return;
    if (!durable) this.#timer = setTimeout(this.#ring, Math.min(time - Date.now(), LONGEST_TIMER_MS));
    else if (time < this.#storedAt) {
      this.#storedAt = time;
      void this.#storage.setAlarm(Math.ceil(time));
    }
  }

  /** The stored alarm has rung, or was deleted with the storage. */
  forget(): void {
    this.#storedAt = Infinity;
  }
}
