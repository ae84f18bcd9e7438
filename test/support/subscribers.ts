import { once } from "node:events";
import { request } from "node:http";
import { createParser } from "eventsource-parser";
import { expect, vi } from "vitest";
import { WebSocket } from "ws";
import { isTerminal } from "../../src/events/kinds.ts";

/** What one connection has received. */
export class Listener {
  status = 0;
  headers: any = {};
  /** Events and notices, in order. */
  all: any[] = [];
  text = "";
  /** What an EventSource would send as Last-Event-ID. */
  lastEventId?: string;
  closeCode?: number;
  closed = false;
  close = () => {};
  pause = () => {};
  resume = () => {};
  send = (_message: unknown) => {};

  get events() {
    return this.all.filter((event) => event.seq);
  }
  get notices() {
    return this.all.filter((event) => !event.seq);
  }
  get kinds() {
    return this.all.map((event) => event.kind);
  }

  until(kind: string, count = 1) {
    return this.#waitFor(`${kind} number ${count}`, () => this.all.filter((event) => event.kind === kind)[count - 1]);
  }
  untilSeq(seq: number) {
    return this.#waitFor(`seq ${seq}`, () => this.all.findLast((event) => event.seq)?.seq >= seq);
  }
  untilRunEnds() {
    return this.#waitFor("a terminal event", () => this.all.find((event) => isTerminal(event.kind)));
  }
  untilClosed() {
    return this.#waitFor("the end of the connection", () => this.closed);
  }

  #waitFor(what: string, find: () => any): Promise<any> {
    const found = () =>
      find() || expect.unreachable(`Waited for ${what}; the last events were ${this.kinds.slice(-5)}.`);
    return vi.waitFor(found, { timeout: 60_000, interval: 20 });
  }
}

export async function openSse(url: string, headers = {}): Promise<Listener> {
  const listener = new Listener();
  const outgoing = request(url, { headers, agent: false }).end();
  const [response] = await once(outgoing, "response");
  const parser = createParser({
    onId: (lastEventId) => Object.assign(listener, { lastEventId }),
    onEvent: ({ data }) => listener.all.push(data === "[DONE]" ? { type: data } : JSON.parse(data)),
  });
  outgoing.on("error", () => {});
  response.setEncoding("utf8").on("error", () => {});
  response.on("close", () => (listener.closed = true));
  response.on("data", (chunk) => {
    if (listener.text.length < 2 ** 22) listener.text += chunk;
    parser.feed(chunk);
  });
  if (response.statusCode !== 200) await once(response, "close");
  return Object.assign(listener, {
    status: response.statusCode,
    headers: response.headers,
    close: () => outgoing.destroy(),
    pause: () => response.pause(),
    resume: () => response.resume(),
  });
}

export function openSocket(url: string, headers = {}): Promise<Listener> {
  const listener = new Listener();
  // After its close frame, workerd keeps the TCP connection of a client that never spoke until the object hibernates.
  const socket = new WebSocket(url.replace(/^http/, "ws"), { headers, perMessageDeflate: false, closeTimeout: 200 });
  Object.assign(listener, {
    close: () => socket.close(),
    pause: () => socket.pause(),
    resume: () => socket.resume(),
    send: (message) =>
      socket.send(typeof message === "string" || message instanceof Uint8Array ? message : JSON.stringify(message)),
  });
  socket.on("message", (data) => {
    const text = data.toString();
    if (listener.text.length < 2 ** 22) listener.text += text;
    for (const event of text === "pong" ? [{ kind: "pong" }] : JSON.parse(text)) listener.all.push(event);
  });
  socket.on("close", (closeCode) => Object.assign(listener, { closed: true, closeCode }));
  return new Promise((resolve, reject) => {
    socket.on("open", () => resolve(Object.assign(listener, { status: 101 })));
    socket.on("error", reject);
    socket.on("unexpected-response", async (_request, response) => {
      for await (const chunk of response) listener.text += chunk;
      resolve(Object.assign(listener, { status: response.statusCode, headers: response.headers, closed: true }));
    });
  });
}
