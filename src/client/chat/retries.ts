// What has failed and is being tried again. For as long as there is any such task, the page is reconnecting.

import type { ClientError } from "../errors.ts";
import { backoff, sleep } from "../retry.ts";
import type { SnapshotStore } from "./store.ts";

export type RetriedTask = "subscription" | "news" | "older";

export class ChatRetries {
  readonly #store: SnapshotStore;
  readonly #signal: AbortSignal;
  readonly #broken = new Set<RetriedTask>();
  /** Responses in a row that broke, and requests that failed. */
  #failures = 0;

  constructor(store: SnapshotStore, signal: AbortSignal) {
    this.#store = store;
    this.#signal = signal;
    signal.addEventListener("abort", () => store.update({ isReconnecting: false }));
  }

  isBroken(task: RetriedTask): boolean {
    return this.#broken.has(task);
  }

  setBroken(task: RetriedTask, isBroken: boolean): void {
    if (this.#signal.aborted) return;
    if (isBroken) this.#broken.add(task);
    else this.#broken.delete(task);
    this.#store.update({ isReconnecting: this.#broken.size > 0 });
  }

  resetBackoff(): void {
    this.#failures = 0;
  }

  /** A silence has been pause enough, and a browser may hold several dead connections that each cost one. */
  async backOff(error: ClientError): Promise<void> {
    if (error.code !== "silent") await sleep(backoff(this.#failures++, error), this.#signal);
  }
}
