// A subscriber that notes when each event arrives. The client would reconnect after a fault and so hide it. Here the
// first fault ends the subscription, and fails whoever waits for it.

import { subscribe } from "../client/subscribe.ts";
import type { ConnectionState, SubscribeOptions } from "../client/types.ts";

/** What has not come after this long is being held back. */
export const PATIENCE_MS = 8000;

const POLL_MS = 20;

/** Asks until there is an answer, and gives up with none after `PATIENCE_MS`. */
export async function patiently<T>(ask: () => T | Promise<T>): Promise<T | undefined> {
  const deadline = Date.now() + PATIENCE_MS;
  while (Date.now() < deadline) {
    const answer = await ask();
    if (answer) return answer;
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
  return undefined;
}

export class Listener {
  readonly arrivals: { kind: string; at: number }[] = [];
  readonly close: () => void;
  #isOpen = false;
  #fault: Error | undefined;

  constructor(options: SubscribeOptions) {
    this.close = subscribe({
      ...options,
      // A warning is no event of the stream. It repeats what the check of the configuration reports.
      onEvent: ({ kind }) => kind !== "relay.error" && this.arrivals.push({ kind, at: performance.now() }),
      onState: (state) => this.#hear(state),
      onError: (error) => this.#fail(error),
    }).close;
  }

  /** Resolves with whether the relay's greeting has come in time. */
  async opens(): Promise<boolean> {
    return (await this.#until(() => this.#isOpen)) === true;
  }

  /** When the event `app.check.<name>` arrived, if it does so in time. */
  arrivalOf(name: string): Promise<number | undefined> {
    return this.#until(() => this.arrivals.find(({ kind }) => kind === `app.check.${name}`)?.at);
  }

  #until<T>(look: () => T): Promise<T | undefined> {
    return patiently(() => {
      if (this.#fault) throw this.#fault;
      return look();
    });
  }

  #hear(state: ConnectionState): void {
    if (state.status === "open") this.#isOpen = true;
    if (state.status === "reconnecting") this.#fail(state.error);
  }

  #fail(error: Error): void {
    this.#fault = error;
    this.close();
  }
}
