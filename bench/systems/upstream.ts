import { once } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { azureFrame, OPENING } from "../events.ts";
import type { Server, System } from "./system.ts";

/** A server whose streams come from an agent service, so that a trial can play a whole run. */
export interface Agent extends Server {
  /** Resolves when the run's opening has been written. Without `frames`, that is what precedes the first word. */
  startRun(stream: number, frames?: () => string): Promise<void>;
  write(stream: number, frames: string): void;
  endRun(stream: number, frames: string): void;
}

export interface Upstream extends Omit<Agent, "startRun"> {
  origin: string;
  /** What a request for a stream is answered with first. */
  opening: (stream: number) => string;
  /** The bytes written to all responses. */
  readonly written: number;
}

/** An agent service. A request for `/<stream>` gets the opening of a run, then whatever is published to that stream. */
export async function startUpstream(): Promise<Upstream> {
  const responses: Set<ServerResponse>[] = [];
  let written = 0;
  const send = (response: ServerResponse, frames: string): void => {
    written += frames.length;
    response.write(frames);
  };
  const server = createServer((request, response) => {
    const stream = Number(request.url?.split("/")[1]);
    const open = responses[stream] ?? new Set();
    responses[stream] = open.add(response.on("close", () => open.delete(response)));
    request.resume();
    send(response.writeHead(200, { "Content-Type": "text/event-stream" }), upstream.opening(stream));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const upstream: Upstream = {
    pid: undefined,
    origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    opening: () => OPENING.join(""),
    get written() {
      return written;
    },
    url: (_transport, stream) => `${upstream.origin}/${stream}`,
    publish: (piece, stream) => upstream.write(stream, azureFrame(piece)),
    write(stream, frames) {
      for (const response of responses[stream] ?? []) send(response, frames);
    },
    endRun(stream, frames) {
      for (const response of responses[stream] ?? []) response.end(frames);
    },
    async [Symbol.asyncDispose]() {
      server.close().closeAllConnections();
    },
  };
  return upstream;
}

/** Its readers stay connected from one run to the next, as the relay's do. */
async function startDirect(): Promise<Agent> {
  const upstream = await startUpstream();
  return {
    ...upstream,
    startRun: async (stream, frames) => upstream.write(stream, frames?.() ?? OPENING.join("")),
    endRun: upstream.write,
  };
}

/** Subscribers read the upstream themselves: the least delay there can be. */
export const direct: System = { label: "upstream, read directly", transports: ["sse"], start: startDirect };
