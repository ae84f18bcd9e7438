import { DurableObject } from "cloudflare:workers";
import { Hono } from "hono";
import { type SSEStreamingApi, streamSSE } from "hono/streaming";

export class Room extends DurableObject {
  #subscribers = new Set<SSEStreamingApi>();
  #lastId = 0;
  #sent: Promise<unknown> = Promise.resolve();

  #app = new Hono()
    .get("/events", (c) =>
      streamSSE(c, async (stream) => {
        this.#subscribers.add(stream);
        await stream.write(": open\n\n");
        await new Promise<void>((resolve) => stream.onAbort(resolve));
        this.#subscribers.delete(stream);
      }),
    )
    .get("/publish", () => {
      const { 0: client, 1: server } = new WebSocketPair();
      server.accept();
      server.addEventListener("message", ({ data }) => this.#broadcast(String(data)));
      return new Response(null, { status: 101, webSocket: client });
    });

  override async fetch(request: Request): Promise<Response> {
    return this.#app.fetch(request);
  }

  /** Each event waits for the one before. Writes that nobody awaits pile up until the object delivers nothing at all. */
  #broadcast(data: string): void {
    const id = String(++this.#lastId);
    const writeAll = () => Promise.all([...this.#subscribers].map((stream) => stream.writeSSE({ id, data })));
    this.#sent = this.#sent.then(writeAll);
  }
}

export default {
  fetch: (request, env) => env.ROOM.getByName(new URL(request.url).search).fetch(request),
} satisfies ExportedHandler<{ ROOM: DurableObjectNamespace<Room> }>;
