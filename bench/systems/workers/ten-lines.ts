import { DurableObject } from "cloudflare:workers";

export class Room extends DurableObject {
  override fetch(): Response {
    return Response.json(this.ctx.storage.sql.exec("SELECT 1").toArray());
  }
}

export default {
  fetch: (request, env) =>
    request.url.endsWith("/health") ? Response.json({}) : env.ROOM.getByName("a").fetch(request),
} satisfies ExportedHandler<{ ROOM: DurableObjectNamespace<Room> }>;
