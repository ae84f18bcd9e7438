import { DurableObject } from "cloudflare:workers";

/** On local workerd, the Worker and all its objects share one isolate, and so this count. */
let bytesRead = 0;

export class Room extends DurableObject {
  async read(upstream: string): Promise<void> {
    const { body } = await fetch(upstream);
    const count = async (): Promise<void> => {
      const reader = (body as ReadableStream<Uint8Array>).getReader();
      for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) bytesRead += chunk.value.length;
    };
    this.ctx.waitUntil(count());
  }
}

export default {
  async fetch(request, env): Promise<Response> {
    const upstream = new URL(request.url).searchParams.get("upstream");
    if (upstream) await env.ROOM.getByName(upstream).read(upstream);
    return Response.json(bytesRead);
  },
} satisfies ExportedHandler<{ ROOM: DurableObjectNamespace<Room> }>;
