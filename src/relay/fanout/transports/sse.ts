import { KiB } from "../../../base/limits.ts";
import { joinBytes, toBytes } from "../../../base/text.ts";
import { atMost } from "../../../base/time.ts";
import type { TickLimiter } from "../tick-limiter.ts";
import type { Payload, SubscriberTransport } from "./transport.ts";

export const SSE_HEADERS = {
  "content-type": "text/event-stream; charset=utf-8",
  "cache-control": "no-cache, no-transform",
  "x-content-type-options": "nosniff",
};

export const HEARTBEAT_MS = 15_000;
/** A comment without a blank line after it. Python's readers take every block for an event, even one without data. */
export const HEARTBEAT = toBytes(":\n");

const WRITE_BYTES = 64 * KiB;

const ignore = (): void => {};

export interface SseOptions {
  headers: Record<string, string> | undefined;
  /** Shared by an object's streams. The runtime's cost for each write grows with the number that it has at once. */
  limiter: TickLimiter;
  /** How long a closing client has to read what is left. */
  drainMs: number;
}

/**
 * The runtime copies what it is given, so it gets one bounded write at a time. What waits here is only a reference
 * to bytes that the whole view shares, and whatever has gathered meanwhile leaves in one write.
 */
export class SseTransport implements SubscriberTransport {
  readonly name = "sse";
  readonly response: Response;
  /** Settles when the client has left or the stream is closed. */
  readonly closed: Promise<void>;
  unsent = 0;
  readonly #writer: WritableStreamDefaultWriter<Uint8Array>;
  readonly #options: SseOptions;
  #waiting: Uint8Array[] = [];
  #writing = 0;
  #isClosing = false;

  constructor(options: SseOptions) {
    // A native stream holds its writes back until storage has confirmed what came before them.
    const { readable, writable } = new IdentityTransformStream();
    this.#writer = writable.getWriter();
    this.#options = options;
    this.closed = this.#writer.closed.catch(ignore);
    this.response = new Response(readable, { headers: { ...SSE_HEADERS, ...options.headers } });
  }

  send(payload: Payload): void {
    const bytes = typeof payload === "string" ? toBytes(payload) : payload;
    const wasIdle = this.unsent === 0;
    this.#waiting.push(bytes);
    this.unsent += bytes.length;
    if (wasIdle) this.#options.limiter.admit(this.#write);
  }

  /** The runtime reports a closed connection only on the next write, so idle streams need heartbeats too. */
  heartbeat(): void {
    if (this.unsent === 0 && !this.#isClosing) this.send(HEARTBEAT);
  }

  close(): void {
    this.#isClosing = true;
    if (this.unsent === 0) this.#writer.close().catch(ignore);
    atMost(this.#options.drainMs, this.closed)
      .then(() => this.#writer.abort())
      .catch(ignore);
  }

  readonly #write = (): void => {
    const pieces: Uint8Array[] = [];
    for (let next = this.#waiting[0]; next && this.#writing < WRITE_BYTES; next = this.#waiting[0]) {
      const isWhole = next.length <= WRITE_BYTES;
      const piece = isWhole ? next : next.subarray(0, WRITE_BYTES);
      if (isWhole) this.#waiting.shift();
      else this.#waiting[0] = next.subarray(WRITE_BYTES);
      pieces.push(piece);
      this.#writing += piece.length;
    }
    this.#writer.write(joinBytes(pieces)).then(this.#written, ignore);
  };

  readonly #written = (): void => {
    this.unsent -= this.#writing;
    this.#writing = 0;
    if (this.unsent > 0) this.#options.limiter.admit(this.#write);
    else if (this.#isClosing) this.#writer.close().catch(ignore);
  };
}
