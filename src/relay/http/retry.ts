import { obj } from "../../base/json.ts";
import { backoff, retry } from "../../base/time.ts";

/** Repeats a call that failed in passing. A stub breaks with its first error, so `call` must get a new one each time. */
export function withRetry<T>(call: () => Promise<T>): Promise<T> {
  return retry(call, (error, failures) => {
    const { retryable, overloaded } = obj(error);
    return retryable && !overloaded ? backoff(failures, 100, 1000) : undefined;
  });
}
