import { type Connection, routePartykitRequest, Server, type WSMessage } from "partyserver";

export class Room extends Server {
  override onMessage(sender: Connection, message: WSMessage): void {
    this.broadcast(message, [sender.id]);
  }
}

export default {
  async fetch(request: Request): Promise<Response> {
    return (await routePartykitRequest(request)) ?? new Response("Not found", { status: 404 });
  },
};
