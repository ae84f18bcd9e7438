import { TickLimiter } from "../tick-limiter.ts";
import { HEARTBEAT_MS, SseTransport } from "./sse.ts";

const WRITES_PER_TURN = 64;

/** An object's open SSE responses. */
export class SseStreams {
  readonly limiter = new TickLimiter(WRITES_PER_TURN);
  readonly #drainMs: number;
  readonly #beating = new Set<SseTransport>();
  readonly #uncollected = new Map<string, Response>();
  #heartbeats: ReturnType<typeof setInterval> | null = null;

  constructor(drainMs: number) {
    this.#drainMs = drainMs;
  }

  /** A response that goes straight to its client. */
  open(headers: Record<string, string> | undefined): SseTransport {
    const stream = this.#create(headers);
    this.#beating.add(stream);
    // A timer keeps its object from hibernating, so it runs only while an SSE response does the same.
    this.#heartbeats ??= setInterval(() => {
      for (const each of this.#beating) each.heartbeat();
    }, HEARTBEAT_MS);
    void stream.closed.then(() => {
      this.#beating.delete(stream);
      if (this.#beating.size > 0) return;
      clearInterval(this.#heartbeats);
      this.#heartbeats = null;
    });
    return stream;
  }

  /** A response that a doorbell's Worker will come for. That Worker writes the heartbeats. */
  openFor(ticket: string): SseTransport {
    const stream = this.#create();
    this.#uncollected.set(ticket, stream.response);
    void stream.closed.then(() => this.#uncollected.delete(ticket));
    return stream;
  }

  collect(ticket: string): Response {
    const response = this.#uncollected.get(ticket);
    this.#uncollected.delete(ticket);
    return response ?? new Response(null, { status: 204 });
  }

  #create(headers?: Record<string, string>): SseTransport {
    return new SseTransport({ headers, limiter: this.limiter, drainMs: this.#drainMs });
  }
}
