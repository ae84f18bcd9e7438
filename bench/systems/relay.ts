import { randomUUID } from "node:crypto";
import { type Bundle, bundleRelay, startWorkerd } from "../../harness/workerd.ts";
import { Inspector } from "../inspector.ts";
import type { Server, System } from "./system.ts";
import { startUpstream } from "./upstream.ts";

const STREAM = "bench";
const ROUTES = { sse: "events", ws: "ws" };

export interface Status {
  log: { cursor: string; head: number };
  subscribers: { total: number; paused: number; dropped: number; edges: number };
  hub: { writes: number; joins: number };
}

export interface RelayServer extends Server {
  pid: number;
  status(): Promise<Status>;
  inspector: Inspector | undefined;
}

export const isRelay = (server: Server): server is RelayServer => "status" in server;

let bundle: Bundle | undefined;

/** The file that a line of the bundle comes from. The bundler names each in a comment before its code. */
export function sourceOf(line: number): string | undefined {
  const lines = bundle?.script.split("\n", line);
  return lines?.findLast((text) => /^\/\/ \S+\.\w+$/.test(text))?.slice("// ".length);
}

/** The relay with its default settings, in the middle of a run that it reads from an upstream. */
export async function startRelay({ inspector }: { inspector: boolean }): Promise<RelayServer> {
  bundle ??= await bundleRelay();
  await using parts = new AsyncDisposableStack();
  const upstream = parts.use(await startUpstream());
  const key = randomUUID();
  const vars = {
    RELAY_API_KEY: key,
    RELAY_TOKEN_SECRET: randomUUID(),
    PUBLIC_STREAMS: STREAM,
    UPSTREAMS: { agent: { url: upstream.url("sse"), dialect: "azure-agents" } },
  };
  const workerd = await startWorkerd(bundle, { vars, inspector });
  parts.defer(workerd.stop);
  const stream = `${workerd.url}/v1/streams/${STREAM}`;

  async function request(path: string, init?: RequestInit): Promise<unknown> {
    const headers = { Authorization: `Bearer ${key}`, "Content-Type": "application/json" };
    const response = await fetch(stream + path, { ...init, headers, signal: AbortSignal.timeout(10_000) });
    if (response.ok) return response.json();
    throw new Error(`The relay answered ${response.status}: ${await response.text()}\n${workerd.logs()}`);
  }

  const run = { upstream: "agent", path: "/threads/runs", body: { assistant_id: "asst_bench" } };
  await request("/runs", { method: "POST", body: JSON.stringify(run) });
  const devTools = await Inspector.attach(workerd);
  const running = parts.move();
  return {
    pid: workerd.pid,
    url: (transport, query) => `${stream}/${ROUTES[transport]}?${new URLSearchParams(query)}`,
    publish: upstream.publish,
    status: () => request("") as Promise<Status>,
    inspector: devTools,
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

export const relay: System = { label: "relay", transports: ["sse", "ws"], start: startRelay };
