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
export function backoff(failures: number, first: number, ceiling: number): number {
  return Math.min(first * 2 ** (failures - 1), ceiling) * (0.5 + Math.random() / 2);
}

export function earliest(...times: (number | undefined)[]): number | undefined {
  const time = Math.min(...times.map((time) => time ?? Infinity));
  return time === Infinity ? undefined : time;
}
