/** Lets only so many callers act in each turn of the event loop, in order, so that other work gets in between. */
export class TickLimiter {
  readonly #perTurn: number;
  readonly #waiting: (() => void)[] = [];
  #admitted = 0;

  constructor(perTurn: number) {
    this.#perTurn = perTurn;
  }

  /** The count starts again only when it has reached the limit, so a small audience seldom costs a timer. */
  admit(act: () => void): void {
    if (this.#admitted < this.#perTurn) {
      this.#admitted++;
      act();
    } else if (this.#waiting.push(act) === 1) setTimeout(() => this.#tick(), 0);
  }

  pass(): Promise<void> {
    return new Promise((resolve) => this.admit(resolve));
  }

  #tick(): void {
    const next = this.#waiting.splice(0, this.#perTurn);
    this.#admitted = next.length;
    if (this.#waiting.length > 0) setTimeout(() => this.#tick(), 0);
    for (const act of next) act();
  }
}
