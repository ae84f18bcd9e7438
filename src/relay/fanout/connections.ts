import { RelayError } from "../../base/errors.ts";
import { obj, parseJson } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";
import { exceedsBytes } from "../../base/text.ts";
import { sleep } from "../../base/time.ts";
import { parseFilter, termsOf, withinCeiling } from "../../events/filter.ts";
import { FORMATS } from "../formats/registry.ts";
import type { AuthorizedRead, SubscribeRequest } from "../reads/subscription.ts";
import { Fanout, type FanoutOptions } from "./fanout.ts";
import { hasNothingFor, openingOf } from "./opening.ts";
import { Subscriber } from "./subscriber.ts";
import { DoorbellTransport } from "./transports/doorbell.ts";
import { acceptSocket, closeSocket, SocketTransport } from "./transports/socket.ts";
import { SseStreams } from "./transports/sse-streams.ts";
import type { SocketAttachment } from "./transports/transport.ts";

const TAG = "subscriber";

/** Only a stream's first few subscribers get a doorbell. It takes a second connection, and a request for each ring. */
const MOST_DOORBELLS = 32;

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
  readonly #streams: SseStreams;

  constructor(state: DurableObjectState, options: FanoutOptions) {
    this.fanout = new Fanout(options);
    this.#streams = new SseStreams(options.stallMs);
    this.#state = state;
    this.#options = options;
    state.setWebSocketAutoResponse(new WebSocketRequestResponsePair("ping", "pong"));
    for (const socket of state.getWebSockets(TAG)) {
      const attachment: SocketAttachment | null = socket.deserializeAttachment();
      if (attachment) this.fanout.add(this.#adopt(socket, attachment.subscription), attachment.cursor);
    }
  }

  get size(): number {
    return this.fanout.subscribers.size;
  }

  /** Resolves when what was sent so far has been handed to the runtime, and the runtime has had a turn. */
  async drained(): Promise<void> {
    await this.#streams.limiter.pass();
    await sleep(0);
  }

  hasNothingFor(subscription: AuthorizedRead): Promise<boolean> {
    return hasNothingFor(subscription, this.fanout.position, this.fanout.pages);
  }

  /** The response that a doorbell has rung for. */
  collect(ticket: string): Response {
    return this.#streams.collect(ticket);
  }

  open({ offersDoorbell, needsData, ...requested }: SubscribeRequest): Response {
    const { subscription, seq, notices, bookmark } = openingOf(requested, this.fanout.position);
    const isSse = FORMATS[subscription.view.format].transport === "sse";
    const takesSocket = !isSse || (offersDoorbell && this.size < MOST_DOORBELLS);
    const { subscriber, response } = takesSocket ? this.#openSocket(subscription) : this.#openStream(subscription);

    // The first bytes flush the headers. The jitter spreads a crowd that reconnects after a deploy.
    if (isSse) subscriber.transport.send(`retry: ${Math.round(1000 + Math.random() * 1000)}\n`);
    for (const notice of notices) subscriber.notify(notice);
    if (bookmark) subscriber.bookmark(bookmark, needsData);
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
    // A doorbell may have a response open, which has to end with it.
    if (client) this.fanout.close(client.subscriber, "unavailable");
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

  #adopt(socket: WebSocket, subscription: AuthorizedRead): Subscriber {
    const transport =
      FORMATS[subscription.view.format].transport === "ws"
        ? new SocketTransport(socket)
        : new DoorbellTransport(socket, {
            open: (ticket) => this.#streams.openFor(ticket),
            onLost: () => this.closed(socket),
          });
    const subscriber = new Subscriber(transport, subscription);
    this.#clients.set(socket, { subscriber, recent: [] });
    return subscriber;
  }

  #openSocket(subscription: AuthorizedRead): { subscriber: Subscriber; response: Response } {
    const { socket, response } = acceptSocket(this.#state, TAG);
    return { subscriber: this.#adopt(socket, subscription), response };
  }

  #openStream(subscription: AuthorizedRead): { subscriber: Subscriber; response: Response } {
    const transport = this.#streams.open(FORMATS[subscription.view.format].headers);
    const subscriber = new Subscriber(transport, subscription);
    void transport.closed.then(() => this.fanout.remove(subscriber));
    return { subscriber, response: transport.response };
  }
}
