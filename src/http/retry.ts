import { obj } from "../base/json.ts";
import { backoff, sleep } from "../base/time.ts";

const TRIES = 3;

/** Repeats a call that failed in passing. A stub breaks with its first error, so `call` must get a new one each time. */
export async function withRetry<T>(call: () => Promise<T>): Promise<T> {
  for (let failures = 1; ; failures++) {
    try {
      return await call();
    } catch (error) {
      const { retryable, overloaded } = obj(error);
      if (!retryable || overloaded || failures >= TRIES) throw error;
      await sleep(backoff(failures, 100, 1000));
    }
  }
}
