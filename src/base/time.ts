const TRIES = 3;

/** Alarms this far apart keep a busy object from being evicted, and notice when it was. */
export const WATCHDOG_MS = 30_000;

/** Resolves after `ms`, or at once when the signal aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, signal?.aborted ? 0 : ms);
    signal?.addEventListener("abort", wake);
  });
}

/** Waits for `promise` to settle, but no longer than `ms`. */
export async function atMost(ms: number, promise: Promise<unknown>): Promise<void> {
  const settled = new AbortController();
  const stop = (): void => settled.abort();
  promise.then(stop, stop);
  await sleep(ms, settled.signal);
}

/** Milliseconds before the next try: doubling up to `ceiling`, with jitter so that callers spread out. */
export function backoff(failures: number, first: number, ceiling: number, luck = Math.random()): number {
  return Math.round(Math.min(first * 2 ** (failures - 1), ceiling) * (0.5 + luck / 2));
}

/** Makes a call up to `TRIES` times. `waitAfter` gives the milliseconds before the next try, or nothing to give up. */
export async function retry<T>(
  call: () => Promise<T>,
  waitAfter: (error: unknown, failures: number) => number | undefined,
): Promise<T> {
  for (let failures = 1; ; failures++) {
    try {
      return await call();
    } catch (error) {
      const wait = failures < TRIES ? waitAfter(error, failures) : undefined;
      if (wait === undefined) throw error;
      await sleep(wait);
    }
  }
}

export function earliest(...times: (number | undefined)[]): number | undefined {
  const time = Math.min(...times.map((time) => time ?? Infinity));
  return time === Infinity ? undefined : time;
}
