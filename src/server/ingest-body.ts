import { ClientError } from "../client/errors.ts";
import type { Ingestible } from "./types.ts";

/** The bytes of an event stream. An object becomes one event, as the SDKs that yield objects have parsed one. */
export function bodyOf(source: Ingestible): ReadableStream<Uint8Array> | string {
  if (typeof source === "string") return source;
  if (source instanceof Uint8Array) return encoded([source].values());
  if ("getReader" in source || Symbol.asyncIterator in source) {
    return encoded((source as AsyncIterable<unknown>)[Symbol.asyncIterator]());
  }
  if (source.ok && source.body) return source.body;
  source.body?.cancel().catch(() => {});
  const message = `The response to ingest has the status ${source.status}, and is no event stream.`;
  throw new ClientError("upstream_error", message, { upstreamStatus: source.status });
}

function encoded(pieces: Iterator<unknown> | AsyncIterator<unknown>): ReadableStream<Uint8Array> {
  const encoder = new TextEncoder();
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await pieces.next();
      if (done) controller.close();
      else if (value instanceof Uint8Array) controller.enqueue(value);
      else controller.enqueue(encoder.encode(typeof value === "string" ? value : `data: ${JSON.stringify(value)}\n\n`));
    },
    async cancel() {
      await pieces.return?.();
    },
  });
}
