import { hash } from "node:crypto";

/** Seeded dice. Each user forks its own, so that timing does not change who draws which number. */
export class Random {
  readonly #seed: string;
  #drawn = 0;

  constructor(seed: string) {
    this.#seed = seed;
  }

  fork(name: string): Random {
    return new Random(`${this.#seed}/${name}`);
  }

  /** From `min` to `max`, both included. */
  int(min: number, max: number): number {
    return min + (hash("sha256", `${this.#seed}#${this.#drawn++}`, "buffer").readUInt32BE() % (max - min + 1));
  }

  oneIn(times: number): boolean {
    return this.int(1, times) === 1;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.int(0, items.length - 1)] as T;
  }

  some<T>(min: number, max: number, make: (index: number) => T): T[] {
    return Array.from({ length: this.int(min, max) }, (_, index) => make(index));
  }
}
