import type { Counts } from "../fanout.ts";
import { closeSocket, sendOn } from "../transports/socket.ts";
import { type Downward, FrameJoiner, type Upward } from "./wire.ts";

const TICK_MS = 250;
/** An outbound WebSocket can die without a close event, so a quiet link is pinged, and given up without a pong. */
const PING_AFTER_MS = 5000;
const DEAD_AFTER_MS = 15_000;

export interface EdgeSide {
  /** Called for every message, in order, before the read that it answers is resolved. */
  onMessage(message: Downward): void;
  onClose(): void;
  counts(): Counts;
}

/** One connection from an Edge to its Hub. A WebSocket, as a call for each batch would use up the Hub's subrequests. */
export class HubLink {
  /** Resolves with the Hub's first message. */
  readonly ready: Promise<Downward>;
  readonly #socket: WebSocket;
  readonly #edge: EdgeSide;
  readonly #reads = new Map<number, PromiseWithResolvers<Downward>>();
  readonly #ticker: ReturnType<typeof setInterval>;
  #lastRead = 0;
  #heardAt = Date.now();
  #pinged = false;
  #reported = "";
  #isClosed = false;

  constructor(socket: WebSocket, edge: EdgeSide) {
    this.#socket = socket;
    this.#edge = edge;
    this.ready = this.#expect(0);
    this.#ticker = setInterval(() => this.#tick(), TICK_MS);
    const joiner = new FrameJoiner();
    socket.binaryType = "arraybuffer";
    socket.accept();
    socket.addEventListener("message", ({ data }) => {
      this.#heardAt = Date.now();
      this.#pinged = false;
      const message = typeof data === "string" ? undefined : joiner.add(new Uint8Array(data));
      if (message && !this.#isClosed) this.#receive(message);
    });
    socket.addEventListener("close", () => this.close());
    socket.addEventListener("error", () => this.close());
  }

  read(after?: number, pageBytes?: number): Promise<Downward> {
    const id = ++this.#lastRead;
    this.#send({ type: "read", id, after, pageBytes });
    return this.#expect(id);
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    clearInterval(this.#ticker);
    this.#report();
    closeSocket(this.#socket);
    for (const read of this.#reads.values()) read.reject(new Error("The link to the Hub closed."));
    this.#edge.onClose();
  }

  #expect(id: number): Promise<Downward> {
    const read = Promise.withResolvers<Downward>();
    if (this.#isClosed) read.reject(new Error("The link to the Hub is closed."));
    else this.#reads.set(id, read);
    return read.promise;
  }

  #receive(message: Downward): void {
    const id = message.replyTo ?? 0;
    this.#edge.onMessage(message);
    this.#reads.get(id)?.resolve(message);
    this.#reads.delete(id);
  }

  #tick(): void {
    const quietMs = Date.now() - this.#heardAt;
    if (quietMs > DEAD_AFTER_MS && this.#pinged) this.close();
    else if (quietMs > PING_AFTER_MS && !this.#pinged) {
      // The runtime answers this without waking the Hub.
      sendOn(this.#socket, "ping");
      this.#pinged = true;
    } else this.#report();
  }

  /** Joins and leaves reach the Hub as one message for each tick, however many they are. */
  #report(): void {
    const counts = this.#edge.counts();
    if (JSON.stringify(counts) === this.#reported) return;
    this.#reported = JSON.stringify(counts);
    this.#send({ type: "counts", counts });
  }

  #send(message: Upward): void {
    sendOn(this.#socket, JSON.stringify(message));
  }
}
