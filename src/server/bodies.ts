// The streamed bodies that the library hands on: to `ingest`, and from the relay to the caller.

import { ClientError } from "../client/errors.ts";
import type { Ingestible, IngestSource } from "./types.ts";

const responsesByBody = new WeakMap<object, Response>();

/** Node cancels an unread body when its `Response` is collected, so the response has to live as long as the body. */
export function keptAlive(response: Response): Response["body"] {
  if (response.body) responsesByBody.set(response.body, response);
  return response.body;
}

/** A Worker has a stream that pipes bytes without running code for each piece. */
const { IdentityTransformStream: BytePipe = TransformStream } = globalThis as {
  IdentityTransformStream?: typeof TransformStream;
};

/** Gives `send` the bytes of an event stream. When `unread` aborts, they end and their source is cancelled. */
export function sendSource<T>(
  source: IngestSource,
  unread: AbortSignal,
  send: (body: ReadableStream<Uint8Array>) => Promise<T>,
): Promise<T> {
  if (typeof source !== "function") return send(bodyOf(source, unread));
  const body = (async () => bodyOf(await source(unread), unread))();
  const sent = send(startedEarly(body, unread));
  // If the source cannot be opened, the caller gets that error, and not the broken request that follows from it.
  return Promise.race([body.then(() => sent), sent]);
}

function bodyOf(source: Ingestible, unread: AbortSignal): ReadableStream<Uint8Array> {
  if (typeof source === "string" || source instanceof Uint8Array) return new Blob([source]).stream();
  if ("getReader" in source) return encoded(source, unread);
  if (Symbol.asyncIterator in source) return encoded(readableOf(source), unread);
  if (source.ok && source.body) return source.body.pipeThrough(new BytePipe(), { signal: unread });
  source.body?.cancel().catch(() => {});
  const message = `The response to ingest has the status ${source.status}, and is no event stream.`;
  throw new ClientError("upstream_error", message, { upstreamStatus: source.status });
}

/**
 * A body that begins before its source is there. Node sends a request with the first byte of its body, and a run
 * cannot be cancelled before the relay knows of it, so the first byte is a line break.
 */
function startedEarly(body: Promise<ReadableStream<Uint8Array>>, unread: AbortSignal): ReadableStream<Uint8Array> {
  async function* pieces(): AsyncGenerator<unknown> {
    yield "\n";
    yield* await body;
  }
  return encoded(readableOf(pieces()), unread);
}

function readableOf(source: AsyncIterable<unknown>): ReadableStream<unknown> {
  const pieces = source[Symbol.asyncIterator]();
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await pieces.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
    // A generator returns only after its pending step, which may never end.
    cancel: () => void pieces.return?.().catch(() => {}),
  });
}

function encoded(source: ReadableStream<unknown>, signal: AbortSignal): ReadableStream<Uint8Array> {
  const encoding = new TransformStream<unknown, Uint8Array>({
    transform: (piece, controller) => controller.enqueue(bytesOf(piece)),
  });
  return source.pipeThrough(encoding, { signal });
}

const encoder = new TextEncoder();

/** An object becomes one event, as the SDKs that yield objects have parsed one. */
function bytesOf(piece: unknown): Uint8Array {
  if (piece instanceof Uint8Array) return piece;
  return encoder.encode(typeof piece === "string" ? piece : `data: ${JSON.stringify(piece)}\n\n`);
}
