const TURNS_AT_ONCE = 64;

/** Lets a few callers through for each turn of the event loop, in order, so that live batches get in between. */
export class Turnstile {
  readonly #waiting: (() => void)[] = [];
  #isTurning = false;

  pass(): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push(resolve);
      if (!this.#isTurning) this.#turn();
    });
  }

  #turn(): void {
    const admitted = this.#waiting.splice(0, TURNS_AT_ONCE);
    this.#isTurning = admitted.length > 0;
    for (const resolve of admitted) resolve();
    if (this.#isTurning) setTimeout(() => this.#turn(), 0);
  }
}
