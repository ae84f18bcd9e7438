import { get } from "node:http";
import { createParser } from "eventsource-parser";
import { WebSocket } from "ws";
import type { Notice, RelayEvent } from "../../src/events/types.ts";
import type { Witness } from "./check.ts";

const RECONNECT_MS = 150;

/** Each filter, and what it must let through, stated without the relay's own filter code. */
const FILTERS: [kinds: string, wanted: RegExp][] = [
  ["*", /^/],
  ["message.delta", /^message\.delta$/],
  ["run.*", /^run\./],
  ["-message.delta", /^(?!message\.delta$)/],
  ["thread.run.step.*,stream", /^(step|stream)\./],
];

interface Connection {
  pause(): void;
  resume(): void;
  /** Closes the socket without a goodbye. */
  destroy(): void;
}

interface Handlers {
  opened(connection: Connection): void;
  received(message: RelayEvent | Notice): void;
  moved(cursor: string): void;
  closed(): void;
}

type Transport = (url: string, kinds: string, cursor: string | undefined, on: Handlers) => void;

const TRANSPORTS = {
  sse(url, kinds, cursor, on) {
    const headers = { accept: "text/event-stream", ...(cursor && { "last-event-id": cursor }) };
    get(`${url}/events?${new URLSearchParams({ kinds })}`, { headers, agent: false }, (response) => {
      const parser = createParser({ onEvent: ({ data }) => on.received(JSON.parse(data)), onId: on.moved });
      response.setEncoding("utf8").on("data", (chunk: string) => parser.feed(chunk));
      on.opened(response);
    })
      .on("error", () => {})
      .on("close", on.closed);
  },
  ws(url, kinds, cursor, on) {
    const socket = new WebSocket(`${url}/ws?${new URLSearchParams({ kinds, ...(cursor && { after: cursor }) })}`);
    socket
      .on("open", () =>
        on.opened({ pause: () => socket.pause(), resume: () => socket.resume(), destroy: () => socket.terminate() }),
      )
      .on("message", (frame) => {
        for (const message of JSON.parse(String(frame))) {
          on.received(message);
          if (message.id) on.moved(message.id);
        }
      })
      .on("error", () => {})
      .on("close", on.closed);
  },
} satisfies Record<string, Transport>;

/** Writes down all that arrives and reconnects from its last cursor. It mends nothing, so that every fault shows. */
export class Subscriber implements Witness {
  readonly name: string;
  readonly wanted: RegExp;
  readonly events: RelayEvent[] = [];
  readonly notices: Notice[] = [];
  connection?: Connection;

  readonly #open: (on: Handlers) => void;
  #cursor?: string;
  #attempt?: symbol;
  #retry?: NodeJS.Timeout;

  /** The number picks the transport and the filter; ten in a row have every pairing. */
  constructor(streamUrl: string, number: number) {
    const transport = number % 2 ? "ws" : "sse";
    const [kinds, wanted] = FILTERS[number % FILTERS.length] as [string, RegExp];
    this.name = `subscriber ${number} (${transport}, ${kinds})`;
    this.wanted = wanted;
    this.#open = (on) => TRANSPORTS[transport](streamUrl, kinds, this.#cursor, on);
  }

  join(): void {
    const attempt = Symbol();
    this.#attempt = attempt;
    // A paused response can still hold data when its socket closes. A client that has moved on never reads it.
    const isCurrent = () => this.#attempt === attempt;
    this.#open({
      opened: (connection) => {
        if (isCurrent()) this.connection = connection;
        else connection.destroy();
      },
      received: (message) => isCurrent() && ("seq" in message ? this.events.push(message) : this.notices.push(message)),
      moved: (cursor) => {
        if (isCurrent()) this.#cursor = cursor;
      },
      closed: () => {
        if (!isCurrent()) return;
        this.leave();
        this.#retry = setTimeout(() => this.join(), RECONNECT_MS);
      },
    });
  }

  leave(): void {
    clearTimeout(this.#retry);
    this.#attempt = undefined;
    this.connection?.destroy();
    this.connection = undefined;
  }
}
