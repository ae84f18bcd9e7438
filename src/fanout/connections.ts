import { RelayError } from "../base/errors.ts";
import { obj, parseJson } from "../base/json.ts";
import { LIMITS } from "../base/limits.ts";
import { exceedsBytes } from "../base/text.ts";
import { sleep } from "../base/time.ts";
import { parseFilter, termsOf, withinCeiling } from "../events/filter.ts";
import { FORMATS } from "../formats/registry.ts";
import { Fanout, type FanoutOptions } from "./fanout.ts";
import { hasNothingFor, openingOf } from "./opening.ts";
import { Subscriber } from "./subscriber.ts";
import type { Subscription } from "./subscription.ts";
import { acceptSocket, closeSocket, SocketTransport } from "./transports/socket.ts";
import { SseTransport } from "./transports/sse.ts";
import type { Memento } from "./transports/transport.ts";
import { Turnstile } from "./turnstile.ts";

const TAG = "subscriber";
const HEARTBEAT_MS = 15_000;
const WRITES_PER_TURN = 64;

interface Client {
  subscriber: Subscriber;
  /** When its messages of the last second came. */
  recent: number[];
}

/** Turns requests and sockets into an object's subscribers. Hub and Edge share it. */
export class Connections {
  readonly fanout: Fanout;
  readonly #state: DurableObjectState;
  readonly #options: FanoutOptions;
  readonly #clients = new WeakMap<WebSocket, Client>();
  readonly #turnstile = new Turnstile(WRITES_PER_TURN);
  #heartbeats: ReturnType<typeof setInterval> | null = null;
  #streams = 0;

  constructor(state: DurableObjectState, options: FanoutOptions) {
    this.fanout = new Fanout(options);
    this.#state = state;
    this.#options = options;
    state.setWebSocketAutoResponse(new WebSocketRequestResponsePair("ping", "pong"));
    for (const socket of state.getWebSockets(TAG)) {
      const memento: Memento | null = socket.deserializeAttachment();
      if (memento) this.fanout.add(this.#adopt(socket, memento.subscription), memento.cursor);
    }
  }

  get size(): number {
    return this.fanout.subscribers.size;
  }

  /** Resolves when what was sent so far has been handed to the runtime, and the runtime has had a turn. */
  async drained(): Promise<void> {
    await this.#turnstile.pass();
    await sleep(0);
  }

  hasNothingFor(subscription: Subscription): Promise<boolean> {
    return hasNothingFor(subscription, this.fanout.position, this.fanout.pages);
  }

  open(requested: Subscription): Response {
    const { subscription, seq, notices, bookmark } = openingOf(requested, this.fanout.position);
    const { view } = subscription;
    const isSocket = FORMATS[view.format].transport === "ws";
    const { subscriber, response } = isSocket ? this.#openSocket(subscription) : this.#openStream(subscription);

    for (const notice of notices) subscriber.notify(notice);
    if (bookmark) subscriber.bookmark(bookmark);
    this.fanout.add(subscriber, seq);
    this.#options.onChange();
    return response;
  }

  receive(socket: WebSocket, message: string | ArrayBuffer): void {
    const client = this.#clients.get(socket);
    if (!client || !this.fanout.has(client.subscriber)) return;
    const { subscriber } = client;
    const limit = LIMITS.socketMessageBytes;
    client.recent = [...client.recent.filter((at) => at > Date.now() - 1000), Date.now()];
    if (typeof message === "string" ? exceedsBytes(message, limit) : message.byteLength > limit) {
      this.fanout.end(subscriber, "message_too_large");
    } else if (client.recent.length > LIMITS.socketMessagesPerSecond) this.fanout.end(subscriber, "too_many_messages");
    // Answers would pile up for a client that sends without reading.
    else if (subscriber.transport.unsent > 32 * LIMITS.unsentBytes) this.fanout.end(subscriber, "too_slow");
    else this.#changeFilter(subscriber, typeof message === "string" ? message : "");
  }

  closed(socket: WebSocket): void {
    closeSocket(socket);
    const client = this.#clients.get(socket);
    if (client) this.fanout.remove(client.subscriber);
  }

  #changeFilter(subscriber: Subscriber, message: string): void {
    const { type, kinds } = obj(parseJson(message).value);
    if (type !== "filter" || !Array.isArray(kinds) || !kinds.every((kind) => typeof kind === "string")) {
      const data = { code: "bad_message", message: 'Send {"type":"filter","kinds":["…"]} or ping, as text.' };
      subscriber.notify({ kind: "relay.error", data });
      return;
    }
    try {
      this.fanout.setFilter(subscriber, withinCeiling(parseFilter(kinds), subscriber.subscription.ceiling));
    } catch (error) {
      if (!(error instanceof RelayError)) throw error;
      subscriber.notify({ kind: "relay.error", data: error.problem });
    }
    subscriber.notify({ kind: "relay.filter", data: { kinds: termsOf(subscriber.subscription.view.filter) } });
  }

  #adopt(socket: WebSocket, subscription: Subscription): Subscriber {
    const subscriber = new Subscriber(new SocketTransport(socket), subscription);
    this.#clients.set(socket, { subscriber, recent: [] });
    return subscriber;
  }

  #openSocket(subscription: Subscription): { subscriber: Subscriber; response: Response } {
    const { socket, response } = acceptSocket(this.#state, TAG);
    return { subscriber: this.#adopt(socket, subscription), response };
  }

  #openStream(subscription: Subscription): { subscriber: Subscriber; response: Response } {
    const { headers } = FORMATS[subscription.view.format];
    const transport = new SseTransport({ headers, turnstile: this.#turnstile, drainMs: this.#options.stallMs });
    const subscriber = new Subscriber(transport, subscription);
    // The first bytes flush the headers. The jitter spreads a crowd that reconnects after a deploy.
    transport.send(`retry: ${Math.round(1000 + Math.random() * 1000)}\n:\n\n`);
    // A timer keeps its object from hibernating, so it runs only while an SSE response does the same.
    this.#heartbeats ??= setInterval(() => this.#beat(), HEARTBEAT_MS);
    this.#streams++;
    void transport.closed.then(() => {
      this.fanout.remove(subscriber);
      if (--this.#streams > 0) return;
      clearInterval(this.#heartbeats);
      this.#heartbeats = null;
    });
    return { subscriber, response: transport.response };
  }

  #beat(): void {
    for (const { transport } of this.fanout.subscribers) transport.heartbeat?.();
  }
}
