import { randomUUID } from "node:crypto";
import { type Bundle, bundleRelay, startWorkerd } from "../../harness/workerd.ts";
import { OPENING } from "../events.ts";
import { Inspector } from "../inspector.ts";
import { bundledOnce, bundleVersion, withMeter } from "./bundles.ts";
import { forEachStream, type Launch, type Server, type System } from "./system.ts";
import { type Agent, startUpstream } from "./upstream.ts";

const ROUTES = { sse: "events", ws: "ws" };
const ANSWER_SECONDS = 30;

export const SECRETS = { RELAY_API_KEY: randomUUID(), RELAY_TOKEN_SECRET: randomUUID() };
export const WITH_KEY = { Authorization: `Bearer ${SECRETS.RELAY_API_KEY}` };

export interface Status {
  log: { cursor: string; head: number; events: number };
  subscribers: { total: number; paused: number; dropped: number; edges: number };
  hub: { writes: number; joins: number };
}

export interface Meter {
  rows: number;
  /** Of the values in the statements that wrote those rows. */
  bytes: number;
  requests: number;
  /** How often each stream's Hub was constructed. */
  wakes: Record<string, number>;
}

export interface RelayServer extends Agent {
  pid: number;
  /** The JSON answer to a path under `/v1/streams/`. With a body, it is a POST. */
  request<Answer>(path: string, body?: string): Promise<Answer>;
  status(): Promise<Status>;
  meter(): Promise<Meter>;
  inspector: Inspector | undefined;
}

export interface RelaySystem extends System {
  /** A profile needs a `readable` bundle, with its names. */
  bundle(readable?: boolean): Promise<Bundle>;
  start(launch: Launch): Promise<RelayServer>;
}

export const isRelay = (server: Server): server is RelayServer => "status" in server;

export const streamId = (stream: number): string => `bench-${stream}`;

async function startRelay(bundle: Bundle, launch: Launch): Promise<RelayServer> {
  const { streams, profile, inspector = profile, metered, vars, storageIn } = launch;
  await using parts = new AsyncDisposableStack();
  const upstream = parts.use(await startUpstream());
  const UPSTREAMS = { agent: { url: upstream.origin, dialect: "azure-agents" } };
  const workerd = await startWorkerd(metered ? await withMeter(bundle) : bundle, {
    vars: { ...SECRETS, PUBLIC_STREAMS: "bench-*", UPSTREAMS, ...vars },
    inspector,
    storageIn,
  });
  parts.defer(workerd.stop);
  const base = `${workerd.url}/v1/streams`;

  async function request<Answer>(path: string, body?: string): Promise<Answer> {
    const signal = AbortSignal.timeout(ANSWER_SECONDS * 1000);
    const response = await fetch(`${base}/${path}`, { method: body ? "POST" : "GET", headers: WITH_KEY, body, signal });
    if (response.ok) return response.json() as Promise<Answer>;
    throw new Error(`The relay answered ${response.status}: ${await response.text()}\n${workerd.logs()}`);
  }

  const openings: ((() => string) | undefined)[] = [];
  upstream.opening = (stream) => openings[stream]?.() ?? OPENING.join("");
  async function startRun(stream: number, frames?: () => string): Promise<void> {
    openings[stream] = frames;
    const run = { upstream: "agent", path: `/${stream}/threads/runs`, body: { assistant_id: "asst_bench" } };
    await request(`${streamId(stream)}/runs`, JSON.stringify(run));
  }

  await forEachStream(streams, startRun);
  const devTools = await Inspector.attach(workerd);
  const running = parts.move();
  return {
    ...{ publish: upstream.publish, write: upstream.write, endRun: upstream.endRun, startRun, request },
    pid: workerd.pid,
    url: (transport, stream, query) => `${base}/${streamId(stream)}/${ROUTES[transport]}?${new URLSearchParams(query)}`,
    status: () => request(streamId(0)),
    meter: async () => (await fetch(`${workerd.url}/meter`)).json() as Promise<Meter>,
    inspector: devTools,
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

function relaySystem(label: string, bundle: RelaySystem["bundle"], vars = {}): RelaySystem {
  return {
    label,
    transports: ["sse", "ws"],
    bundle,
    start: async (launch) => startRelay(await bundle(launch.profile), { ...launch, vars: { ...vars, ...launch.vars } }),
  };
}

let against: Bundle | undefined;

export const relay = relaySystem(
  "relay",
  bundledOnce((readable) => bundleRelay(undefined, { readable })),
);

export const unbatched = relaySystem("relay, `BATCH_MS=0`", relay.bundle, { BATCH_MS: 0 });

export const earlier: RelaySystem = {
  ...relaySystem("an earlier relay", async () => against as Bundle),
  missing: () => (against ? undefined : "it needs --against"),
};

/** Makes a git revision or a folder the `earlier` system. */
export async function measureAgainst(version: string): Promise<void> {
  against = await bundleVersion(version);
  earlier.label = `relay at \`${version}\``;
}
