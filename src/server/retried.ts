import { ClientError } from "../client/errors.ts";
import { backoff, sleep } from "../client/retry.ts";

const TRIES = 4;

/** For work that no user waits for and that should outlast a restart of the relay: about two minutes. */
export const PATIENTLY = { tries: 12 };

/** Faults between the caller and the stream. What an upstream answered is the caller's to judge. */
const TRANSIENT = ["network", "silent", "unavailable", "bad_response"];

export const isTransient = (error: unknown): error is ClientError =>
  error instanceof ClientError && error.retryable && TRANSIENT.includes(error.code);

/** Repeats a call to the relay while that cannot be reached, with growing pauses. */
export async function retried<T>(
  attempt: () => Promise<T>,
  { signal, tries = TRIES }: { signal?: AbortSignal; tries?: number } = {},
): Promise<T> {
  for (let tried = 1; ; tried++) {
    signal?.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      if (!isTransient(error) || tried === tries) throw error;
      await sleep(backoff(tried - 1, error), signal);
    }
  }
}
