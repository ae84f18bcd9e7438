// An open SSE response keeps its object awake, and a WebSocket does not. So the Worker holds a small audience's
// responses, each with a WebSocket to the Hub: its doorbell. A binary message on it is the next piece of the response.
// A text message is a ring: the ticket for an ordinary SSE response, which carries all that follows until it ends.
// The Worker's side is in http/doorbell.ts.

import { KiB } from "../../../base/limits.ts";
import { toBytes } from "../../../base/text.ts";
import type { EndReason } from "../../../events/types.ts";
import { SocketTransport } from "./socket.ts";
import type { SseTransport } from "./sse.ts";
import type { Payload, SocketAttachment, SubscriberTransport } from "./transport.ts";

/** A ring costs a request, which is worth about a second of being awake. */
const QUIET_MS = 5000;

/** The Worker holds a message in memory for as long as its client does not read. */
const MESSAGE_BYTES = 64 * KiB;

export interface Doorway {
  /** Opens a response, and keeps it until the Worker comes with the ticket. */
  open(ticket: string): SseTransport;
  /** The Worker has dropped the response. */
  onLost(): void;
}

/** SSE through a response while events flow, and through the doorbell in between. */
export class DoorbellTransport implements SubscriberTransport {
  readonly name = "sse";
  readonly #bell: SocketTransport;
  readonly #doorway: Doorway;
  #stream: SseTransport | undefined;
  #timer: ReturnType<typeof setTimeout> | null = null;
  #sentAt = 0;
  #isClosed = false;

  constructor(socket: WebSocket, doorway: Doorway) {
    this.#bell = new SocketTransport(socket);
    this.#doorway = doorway;
  }

  get unsent(): number {
    return this.#stream?.unsent ?? 0;
  }

  send(payload: Payload): void {
    this.#sentAt = Date.now();
    if (this.#stream) this.#stream.send(payload);
    // Only notices come as text, and they are no sign that more will follow.
    else if (typeof payload === "string") this.#bell.send(toBytes(payload));
    else if (payload.length > MESSAGE_BYTES) this.#ring().send(payload);
    else {
      // The first batch goes ahead of the ring, so that it does not wait for the Worker's round trip.
      this.#bell.send(payload);
      // The batch may be the last, and then the connection is closed right after it.
      queueMicrotask(() => this.#isClosed || this.#stream || this.#ring());
    }
  }

  remember(attachment: SocketAttachment): void {
    this.#bell.remember(attachment);
  }

  close(reason: EndReason): void {
    this.#isClosed = true;
    this.#endStream();
    this.#bell.close(reason);
  }

  #ring(): SseTransport {
    const ticket = crypto.randomUUID();
    const stream = this.#doorway.open(ticket);
    this.#stream = stream;
    void stream.closed.then(() => this.#stream === stream && this.#doorway.onLost());
    this.#bell.send(ticket);
    this.#restWhenQuiet();
    return stream;
  }

  #restWhenQuiet(): void {
    const waitMs = this.unsent > 0 ? QUIET_MS : this.#sentAt + QUIET_MS - Date.now();
    if (waitMs > 0) this.#timer = setTimeout(() => this.#restWhenQuiet(), waitMs);
    else this.#endStream();
  }

  #endStream(): void {
    clearTimeout(this.#timer);
    this.#stream?.close();
    this.#stream = undefined;
  }
}
