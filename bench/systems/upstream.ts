import { once } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { azureFrame, OPENING } from "../events.ts";
import type { Server, System } from "./system.ts";

/** An agent service: every request gets the opening of a run, then whatever is published. */
export async function startUpstream(): Promise<Server> {
  const responses = new Set<ServerResponse>();
  const server = createServer((request, response) => {
    request.resume();
    response.writeHead(200, { "Content-Type": "text/event-stream" }).write(OPENING.join(""));
    responses.add(response.on("close", () => responses.delete(response)));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    pid: undefined,
    url: () => `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    publish(piece) {
      const frame = azureFrame(piece);
      for (const response of responses) response.write(frame);
    },
    async [Symbol.asyncDispose]() {
      server.close().closeAllConnections();
    },
  };
}

/** Subscribers read the upstream themselves: the least delay there can be. */
export const direct: System = { label: "upstream, read directly", transports: ["sse"], start: startUpstream };
