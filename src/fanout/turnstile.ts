/** Lets only so many callers act in each turn of the event loop, in order, so that other work gets in between. */
export class Turnstile {
  readonly #perTurn: number;
  readonly #waiting: (() => void)[] = [];
  #admitted = 0;

  constructor(perTurn: number) {
    this.#perTurn = perTurn;
  }

  admit(act: () => void): void {
    if (this.#admitted === this.#perTurn) {
      this.#waiting.push(act);
      return;
    }
    if (this.#admitted++ === 0) setTimeout(() => this.#turn(), 0);
    act();
  }

  pass(): Promise<void> {
    return new Promise((resolve) => this.admit(resolve));
  }

  #turn(): void {
    this.#admitted = 0;
    for (const act of this.#waiting.splice(0, this.#perTurn)) this.admit(act);
  }
}
