import type { ChatSnapshot } from "./types.ts";

/** Holds what a page shows besides the messages, in the shape that React's `useSyncExternalStore` reads. */
export class SnapshotStore {
  readonly #listeners = new Set<() => void>();
  #snapshot: ChatSnapshot = { isLoading: true, isReconnecting: false, hasOlder: false, queued: [] };

  readonly get = (): ChatSnapshot => this.#snapshot;

  readonly subscribe = (listener: () => void): (() => void) => {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  };

  update(change: Partial<ChatSnapshot>): void {
    const names = Object.keys(change) as (keyof ChatSnapshot)[];
    if (names.every((name) => change[name] === this.#snapshot[name])) return;
    this.#snapshot = { ...this.#snapshot, ...change };
    for (const listener of this.#listeners) listener();
  }
}
