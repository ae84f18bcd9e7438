// A network can drop a connection without telling either side, and `fetch` then waits for ever. So each wait for the
// other side has a limit. It counts silence and not the whole time, which lets a large body arrive over a slow line.

import { passing } from "./errors.ts";
import { unlessAborted } from "./retry.ts";
import type { Fetch } from "./types.ts";

/** The relay sends a heartbeat every 15 s. */
export const SILENCE_MS = 40_000;

/** Waits for `work`. If that takes too long, it aborts the connection and throws an error with the code `silent`. */
export function unlessSilent<T>(work: Promise<T>, connection: AbortController, ms: number): Promise<T> {
  const timer = setTimeout(() => connection.abort(passing("silent", `No answer for ${ms} ms`)), ms);
  return unlessAborted(work, connection.signal).finally(() => clearTimeout(timer));
}

/** A `fetch` that waits at most `headersMs` for a response, and at most `bodyMs` for each piece of its body. */
export function withTimeout(send: Fetch = fetch, headersMs: number, bodyMs = headersMs): Fetch {
  return async (url, { signal, ...init }) => {
    const connection = new AbortController();
    const abort = (): void => connection.abort(signal?.reason);
    signal?.throwIfAborted();
    signal?.addEventListener("abort", abort);
    const release = (): void => signal?.removeEventListener("abort", abort);
    const fail = (error: unknown): never => {
      release();
      throw error;
    };

    const sent = send(url, { ...init, signal: connection.signal });
    const response = await unlessSilent(sent, connection, headersMs).catch(fail);
    // A browser gives these statuses an empty body, which `new Response` refuses.
    const reader = [204, 205, 304].includes(response.status) ? undefined : response.body?.getReader();
    if (!reader) {
      release();
      return response;
    }
    // Not every `fetch` ties the body to its signal.
    connection.signal.addEventListener("abort", () => reader.cancel().catch(() => {}));
    const body = new ReadableStream({
      async pull(controller) {
        const { done, value } = await unlessSilent(reader.read(), connection, bodyMs).catch(fail);
        if (!done) return controller.enqueue(value);
        release();
        controller.close();
      },
      cancel() {
        release();
        connection.abort();
      },
    });
    return new Response(body, response);
  };
}
