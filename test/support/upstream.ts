import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setImmediate } from "node:timers/promises";

/** A loopback server whose every test has a prefix, a handler and a record of requests of its own. */
export async function startUpstream() {
  const scenes = new Map();
  const server = createServer(async (request, response) => {
    const url = new URL(request.url, "http://upstream");
    const [, name, ...rest] = url.pathname.split("/");
    const sent = await text(request);
    const scene = scenes.get(name);
    if (!scene) return response.writeHead(404).end();
    const isJson = request.headers["content-type"]?.includes("json");
    const seen = {
      method: request.method,
      path: rest.map((segment) => `/${segment}`).join(""),
      query: Object.fromEntries(url.searchParams),
      headers: request.headers,
      text: sent,
      body: isJson && sent ? JSON.parse(sent) : sent,
      at: Date.now(),
      closed: false,
    };
    response.on("close", () => (seen.closed = true));
    scene.requests.push(seen);
    await scene.handle(seen, reply(response), scene.requests.length);
  });
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");

  return {
    url: `http://127.0.0.1:${server.address().port}`,
    scene(handle, name = crypto.randomUUID()) {
      const scene = { name, path: `/${name}`, handle, requests: [] as any[] };
      scenes.set(name, scene);
      return scene;
    },
    stop() {
      server.close().closeAllConnections();
    },
  };
}

function reply(response) {
  const open = () =>
    response.headersSent || response.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
  const write = async (piece) => {
    open();
    if (piece.length) await new Promise((written) => response.write(piece, written));
    await setImmediate();
  };
  return {
    write,
    async sse(...pieces) {
      open();
      for (const piece of pieces.flat()) await write(piece);
      response.end();
    },
    json: (status, body, headers = {}) =>
      response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body)),
    raw: (status, headers, body?) => response.writeHead(status, headers).end(body),
    cut: () => response.socket?.destroy(),
  };
}

/** A request body that a test writes piece by piece. */
export function pipe() {
  let controller: ReadableStreamDefaultController;
  const body = new ReadableStream({
    start(given) {
      controller = given;
    },
  });
  return {
    body,
    write: (...pieces) => controller.enqueue(new TextEncoder().encode(pieces.flat().join(""))),
    end: () => controller.close(),
    cut: () => controller.error(new Error("Cut by a test.")),
  };
}
