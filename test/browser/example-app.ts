// The example's page before a backend on Node, whose tools a test can watch and whose relay it can kill. The page is
// React's development build, so its StrictMode is at work. The model is a mock of Chat Completions.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { build } from "esbuild";
import { ROOT } from "../../harness/workerd.ts";
import { createChat, createRelay } from "../../src/server/index.ts";
import { forward, tunnel } from "../support/front.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const PAGE = join(ROOT, "examples/chat/page");

async function buildPage() {
  const { outputFiles } = await build({
    entryPoints: [join(PAGE, "main.tsx")],
    alias: { "agent-stream-relay/client": join(ROOT, "src/client/index.ts") },
    define: { "process.env.NODE_ENV": '"development"' },
    ...{ bundle: true, minify: true, format: "esm", outdir: "/", write: false },
  });
  const [script, style] = ["/main.js", "/main.css"].map((name) => outputFiles.find(({ path }) => path === name).text);
  return {
    "/": ["text/html", readFileSync(join(PAGE, "index.html"))],
    "/main.js": ["text/javascript", script],
    "/main.css": ["text/css", style],
  };
}

async function answerWith(handle, incoming, outgoing) {
  const { method, headers, url } = incoming;
  const body = method === "POST" ? Readable.toWeb(incoming) : undefined;
  const response = await handle(new Request(`http://${headers.host}${url}`, { method, headers, body, duplex: "half" }));
  outgoing.writeHead(response.status, Object.fromEntries(response.headers)).flushHeaders();
  await pipeline(response.body ? Readable.fromWeb(response.body) : [], outgoing).catch(() => {});
}

export async function startChatApp() {
  const [files, upstream] = await Promise.all([buildPage(), startUpstream()]);
  const worker = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
  const relay = createRelay({ url: worker.url, key: API_KEY });
  const servers = [];

  /** A site with a user of its own. `model` answers the requests to the upstream, and `options` go to `createChat`. */
  async function site(model, options = {}) {
    const [userId, scene, errors] = [crypto.randomUUID(), upstream.scene(model), []];
    const backend = createChat(relay, {
      user: () => userId,
      run: ({ messages }) => ({ upstream: "mock", path: `${scene.path}/chat/completions`, body: { messages } }),
      relayUrl: "/",
      onError: (error) => errors.push(error),
      ...options,
    });
    const sockets = new Set();
    const server = createServer((incoming, outgoing) => {
      const [type, content] = files[incoming.url.replace(/\?.*/, "")] ?? [];
      if (type) outgoing.writeHead(200, { "content-type": type }).end(content);
      else if (incoming.url.startsWith("/v1/")) forward(incoming, outgoing, worker.url);
      else void answerWith(backend.fetch, incoming, outgoing);
    });
    server.on("upgrade", (incoming, socket) => {
      sockets.add(socket.on("close", () => sockets.delete(socket)));
      tunnel(incoming, socket, worker.url);
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    servers.push(server);
    const url = `http://127.0.0.1:${server.address().port}`;
    return {
      ...{ url, errors, sockets, requests: scene.requests },
      streamOf: async (chat) => worker.stream(await backend.streamOf(userId, chat)),
      /** One turn without a page. With the id of an earlier message, it is an edit. */
      async turn(chat, id, text, messageId?) {
        const messages = [{ id, role: "user", parts: [{ type: "text", text }] }];
        const body = JSON.stringify({ id: chat, trigger: "submit-message", messageId, messages });
        const init = { method: "POST", headers: { "content-type": "application/json" }, body };
        await (await backend.fetch(new Request(`${url}/api/chat`, init))).text();
      },
    };
  }

  async function stop() {
    for (const server of servers) server.close().closeAllConnections();
    await Promise.all([worker.stop(), upstream.stop()]);
  }
  return { site, worker, stop };
}
