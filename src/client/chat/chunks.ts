import { unlessAborted } from "../retry.ts";
import { dataOf, linesIn } from "../sse.ts";
import type { UiChunk } from "./types.ts";

/** `Chat` takes an error of this name as the end of a response that needs no report and no automatic request. */
export const quietEnd = (): Error => new DOMException("The response was left.", "AbortError");

interface Reading {
  /** Aborting it ends the response, and the response's end aborts it. */
  connection: AbortController;
  /** Sees each chunk before `Chat` does, and may change it. */
  inspect(chunk: UiChunk): void;
  /** The response ended before its last chunk, and not because it was aborted. */
  onBreak(): void;
}

/** Throws if the response ends before its last chunk. */
async function* readChunks(body: ReadableStream<Uint8Array>, signal: AbortSignal): AsyncGenerator<UiChunk, void> {
  const batches = linesIn(body, signal);
  for (;;) {
    const { value } = await unlessAborted(batches.next(), signal);
    if (!value) throw quietEnd();
    for (const data of dataOf(value)) {
      if (data.trim() === "[DONE]") return;
      const chunk: UiChunk = JSON.parse(data);
      if (chunk.type === "data-relay-end" && chunk.data?.reconnect) throw quietEnd();
      yield chunk;
    }
  }
}

/** A response as the stream of chunks that `Chat` reads. A break is no error, as the log still has the rest. */
export function chunksOf({ body }: Response, { connection, inspect, onBreak }: Reading): ReadableStream<UiChunk> {
  const chunks = readChunks(body ?? new ReadableStream(), connection.signal);
  return new ReadableStream({
    async pull(controller) {
      try {
        const { value } = await chunks.next();
        if (value) {
          inspect(value);
          return controller.enqueue(value);
        }
        controller.close();
      } catch {
        if (!connection.signal.aborted) onBreak();
        controller.error(quietEnd());
      }
      connection.abort();
    },
    cancel: () => connection.abort(),
  });
}

/** The only way to put a `Chat` into its error state from outside is a response that fails. */
export const failure = (errorText: string): ReadableStream<UiChunk> =>
  new ReadableStream({
    start(controller) {
      controller.enqueue({ type: "error", errorText });
      controller.close();
    },
  });
