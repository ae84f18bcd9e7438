import { KiB } from "../../base/limits.ts";
import { splitBytes, toBytes } from "../../base/text.ts";
import { atMost } from "../../base/time.ts";
import type { Payload, Transport } from "./transport.ts";

export const SSE_HEADERS = {
  "content-type": "text/event-stream; charset=utf-8",
  "cache-control": "no-cache, no-transform",
  "x-content-type-options": "nosniff",
};

const HEARTBEAT = toBytes(":\n\n");

/** Progress shows only when a whole write has been taken, so a large one is cut up. */
const WRITE_BYTES = 256 * KiB;

const ignore = (): void => {};

export class SseTransport implements Transport {
  readonly name = "sse";
  readonly response: Response;
  /** Settles when the client has left or the stream is closed. */
  readonly closed: Promise<void>;
  readonly #writer: WritableStreamDefaultWriter<Uint8Array>;
  readonly #drainMs: number;

  constructor(headers: Record<string, string> | undefined, drainMs: number) {
    // A native stream holds its writes back until storage has confirmed them, and counts its backlog in bytes.
    const { readable, writable } = new IdentityTransformStream({ highWaterMark: 0 });
    this.#writer = writable.getWriter();
    this.#drainMs = drainMs;
    this.closed = this.#writer.closed.catch(ignore);
    this.response = new Response(readable, { headers: { ...SSE_HEADERS, ...headers } });
  }

  get unsent(): number {
    return -(this.#writer.desiredSize ?? 0);
  }

  send(payload: Payload): void {
    const bytes = typeof payload === "string" ? toBytes(payload) : payload;
    if (bytes.length <= WRITE_BYTES) this.#writer.write(bytes).catch(ignore);
    else for (const piece of splitBytes(bytes, WRITE_BYTES)) this.send(piece);
  }

  /** The runtime reports a closed connection only on the next write, so idle streams need heartbeats too. */
  heartbeat(): void {
    if (this.unsent === 0) this.send(HEARTBEAT);
  }

  /** The client gets some time to read the backlog, with its last notice. Then the backlog is freed. */
  close(): void {
    atMost(this.#drainMs, this.#writer.close())
      .then(() => this.#writer.abort())
      .catch(ignore);
  }
}
