import { inject } from "vitest";
import { startWorkerd } from "../../harness/workerd.ts";
import { type Listener, openSocket, openSse } from "./subscribers.ts";

export const API_KEY = "test-api-key-0123456789abcdefghijklmnop";
export const TOKEN_SECRET = "test-token-secret-0123456789abcdefghijk";
export const WITH_KEY = { authorization: `Bearer ${API_KEY}` };
export const TRANSPORTS = ["sse", "ws"] as const;

/**
 * Runs the relay on bare workerd, with storage on disk. Call `stop` when done.
 *
 *     const relay = await startRelay({ UPSTREAMS: { azure: standIn.upstream } });
 *     const stream = relay.stream();
 *     const listener = await stream.sse("kinds=message.*");
 *     await stream.post("runs", { upstream: "azure", body: {} });
 */
export async function startRelay(vars = {}) {
  const given = Object.entries({ RELAY_API_KEY: API_KEY, RELAY_TOKEN_SECRET: TOKEN_SECRET, ...vars });
  const server = await startWorkerd(inject("bundle"), {
    vars: Object.fromEntries(given.filter(([, value]) => value !== undefined)),
  });
  const listeners: Listener[] = [];

  /** With the key, unless `headers` are given. The answer's body is parsed if it is JSON. */
  async function call(method, path, body?, headers: any = WITH_KEY) {
    const isRaw =
      body === undefined || typeof body === "string" || body instanceof Uint8Array || body instanceof ReadableStream;
    const response = await fetch(server.url + path, {
      method,
      headers,
      body: isRaw ? body : JSON.stringify(body),
      duplex: "half",
    });
    const text = await response.text();
    const isJson = response.headers.get("content-type")?.includes("json");
    return { status: response.status, headers: response.headers, text, body: isJson ? JSON.parse(text) : undefined };
  }

  /** Calls a method of test/support/worker.ts in an object. */
  async function inside(binding, name, method, ...args) {
    const { status, body, text } = await call("POST", "/_test", { binding, name, method, args });
    if (status !== 200) throw new Error(`${method} failed: ${text}\n${server.logs()}`);
    return body;
  }

  function stream(id = `s-${crypto.randomUUID()}`) {
    const path = `/v1/streams/${id}`;
    const listen =
      (open, route) =>
      async (query = "", headers: any = WITH_KEY): Promise<Listener> => {
        listeners.push(await open(`${server.url}${path}/${route}?${query}`, headers));
        return listeners.at(-1);
      };
    const get = (route, headers?) => call("GET", `${path}/${route}`, undefined, headers);
    return {
      id,
      url: server.url + path,
      get,
      post: (route, body?, headers?) => call("POST", `${path}/${route}`, body, headers),
      ingest: (body, query = "") => call("POST", `${path}/ingest?${query}`, body),
      status: async () => (await call("GET", path)).body,
      delete: () => call("DELETE", path),
      token: async (grant = {}) => (await call("POST", "/v1/tokens", { stream: id, ...grant })).body.token,
      sse: listen(openSse, "events"),
      ws: listen(openSocket, "ws"),
      ui: listen(openSse, "stream"),
      /** All pages. */
      async history(query = "") {
        const events: any[] = [];
        for (let after = ""; after !== null; ) {
          const { body } = await get(`history?${query}${after && `&after=${after}`}`);
          events.push(...body.events);
          after = body.next;
        }
        return events;
      },
      /** Resets the Hub as a crash or a deploy does. */
      abortHub: () => inside("HUB", id, "crash"),
      abortEdge: (number = 0) => inside("EDGE", `${id}/enam/${number}`, "crash"),
      inHub: (method, ...args) => inside("HUB", id, method, ...args),
    };
  }

  return {
    url: server.url,
    call,
    stream,
    logs: server.logs,
    kill: server.kill,
    /** SIGKILL, then the same port and storage. */
    restart: server.restart,
    async stop() {
      for (const listener of listeners) listener.close();
      await server.stop();
    },
  };
}

export type Relay = Awaited<ReturnType<typeof startRelay>>;
