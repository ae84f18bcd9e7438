// The `check` command against a real relay, and behind fronts that each have one fault.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { forward, tunnel } from "../support/front.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream, provider;
const stops = [];
beforeAll(async () => {
  upstream = await startUpstream();
  provider = upstream.scene((_seen, reply) => reply.json(500, {}));
  relay = await startRelay({ UPSTREAMS: upstreams(), MODEL_KEY: "model-key-0123456789" });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop(), ...stops.map((stop) => stop())]));

const upstreams = (more = {}) => ({
  model: { url: upstream.url + provider.path, auth: { type: "bearer", secret: "MODEL_KEY" }, ...more },
});

async function relayWith(vars) {
  const other = await startRelay(vars);
  stops.push(other.stop);
  return other;
}

function start(args, key = API_KEY) {
  const child = spawn(process.execPath, ["src/cli/main.ts", ...args], { env: { ...process.env, RELAY_API_KEY: key } });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
  const result = once(child, "close").then(([code]) => {
    if (key) expect(output).not.toContain(key);
    const named = (verdict) => [...output.matchAll(new RegExp(`^${verdict} +(.{22})`, "gm"))].map(([, n]) => n.trim());
    return { code, output, passed: named("ok"), failed: named("FAILED"), skipped: named("skipped") };
  });
  return { child, result };
}

const check = (url, key?) => start(["check", url, "--quick"], key).result;

/** A reverse proxy before the relay. It notes the streams that were asked for. */
async function front({ holdsRequests, holdsResponses, refusesSockets, idleMs, headers = {} }: any = {}) {
  const seen = { streams: new Set(), paths: [] };
  const server = createServer(async (incoming, outgoing) => {
    seen.paths.push(incoming.url);
    for (const id of incoming.url.match(/relay-check-[\w-]+/) ?? []) seen.streams.add(id);
    const sent = Object.fromEntries(Object.entries({ ...incoming.headers, ...headers }).filter(([, value]) => value));
    const body = holdsRequests && (await buffer(incoming));
    if (idleMs) outgoing.setTimeout(idleMs, () => outgoing.destroy());
    forward(incoming, outgoing, relay.url, { headers: sent, body, holdsResponses });
  });
  server.on("upgrade", (incoming, socket) =>
    refusesSockets ? socket.end("HTTP/1.1 400 Bad Request\r\n\r\n") : tunnel(incoming, socket, relay.url),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  stops.push(() => server.close().closeAllConnections());
  async function expectNothingLeft() {
    expect(seen.streams.size).toBeGreaterThan(0);
    for (const id of seen.streams) expect((await relay.stream(id).status()).exists).toBe(false);
  }
  return { url: `http://127.0.0.1:${server.address().port}`, seen, expectNothingLeft };
}

describe.concurrent("check", () => {
  it("passes a sound relay with measured delays, calls no provider and leaves nothing", async () => {
    const { url, expectNothingLeft } = await front();
    const { code, output } = await start(["check", url]).result;
    expect([code, output]).toEqual([0, expect.stringContaining("11 passed, 0 failed, 0 skipped.")]);
    expect(output).toMatch(/^ok +SSE +Events arrived \d+ ms after they were sent/m);
    expect(output).toMatch(/^ok +Waking from sleep +The stream slept/m);
    expect(provider.requests).toEqual([]);
    await expectNothingLeft();
  });

  it("names a front that cuts idle connections", async () => {
    const { url } = await front({ idleMs: 12_000 });
    const { failed, output } = await start(["check", url]).result;
    expect([failed, output]).toEqual([["Waking from sleep"], expect.stringContaining("keep an idle connection open")]);
  });

  it("skips only the sleep with --quick, and takes the first of several keys", async () => {
    const { code, skipped } = await check(relay.url, `${API_KEY}, ${"o".repeat(40)}`);
    expect([code, skipped]).toEqual([0, ["Waking from sleep"]]);
  });

  it.each([
    ["buffers responses", { holdsResponses: true }, "SSE", /responses are buffered.*\n.*Fix: Turn off response/],
    ["buffers requests", { holdsRequests: true }, "Slow ingest", /request bodies are buffered.*\n.*Fix: Turn off req/],
    ["refuses WebSockets", { refusesSockets: true }, "WebSocket", /did not open.*\n.*Fix: Allow WebSockets/],
    ["drops Last-Event-ID", { headers: { "last-event-id": "" } }, "Resuming", /Fix: Let the request header/],
    ["adds the key", { headers: { authorization: `Bearer ${API_KEY}` } }, "A token's ceiling", /adds the API key/],
  ])("names a front that %s, and still deletes its stream", async (_fault, options, name, cause) => {
    const { url, expectNothingLeft } = await front(options);
    const { code, failed, output } = await check(url);
    expect([code, failed, output]).toEqual([1, [name], expect.stringMatching(cause)]);
    await expectNothingLeft();
  });

  it("names a wrong key", async () => {
    const { code, passed, failed, output } = await check(relay.url, "w".repeat(40));
    expect([code, passed, failed]).toEqual([1, ["Address"], ["Key and secrets"]]);
    expect(output).toContain("The relay does not accept this key.");
  });

  it.each([
    [() => ({ RELAY_TOKEN_SECRET: undefined }), "Key and secrets", "wrangler secret put RELAY_TOKEN_SECRET"],
    [() => ({ UPSTREAMS: upstreams() }), "Upstreams, webhook", "wrangler secret put MODEL_KEY"],
    [() => ({ UPSTREAMS: { model: { url: "nowhere" } } }), "Upstreams, webhook", "expected an http(s) URL"],
    [() => ({ WEBHOOK_URL: `${upstream.url}/hook` }), "Upstreams, webhook", "wrangler secret put WEBHOOK_SECRET"],
  ])("names a mistake in the configuration (%#)", async (vars, name, cause) => {
    const { code, failed, output } = await check((await relayWith(vars())).url);
    expect([code, failed, output], output).toEqual([1, [name], expect.stringContaining(cause)]);
  });

  it("makes no stream that an upstream would follow", async () => {
    const following = await relayWith({ UPSTREAMS: upstreams({ follow: "*", auth: undefined }) });
    const { skipped } = await check(following.url);
    expect([skipped, provider.requests]).toEqual([expect.arrayContaining(["Storage", "SSE"]), []]);
  });

  it("does not print a key or a terminal's codes that a server sends back", async () => {
    const echo = upstream.scene(({ path, headers }, reply) => {
      if (path === "/health") reply.json(200, { ok: true });
      else reply.json(500, { error: { code: "echo", message: `\x1b[2JGot ${headers.authorization}` } });
    });
    const { output } = await check(upstream.url + echo.path);
    expect([output.includes("Got Bearer [redacted]"), output.includes("\x1b")]).toEqual([true, false]);
  });

  it("sends no key to an address that is not a relay", async () => {
    const site = upstream.scene((_seen, reply) => reply.raw(302, { location: "/sign-in" }));
    const { failed, output } = await check(upstream.url + site.path);
    expect([failed, output]).toEqual([["Address"], expect.stringContaining("answered 302")]);
    expect(site.requests.map(({ headers }) => headers.authorization)).toEqual([undefined]);
  });

  it("deletes its stream after Ctrl-C, though a front still holds a body that would make it anew", async () => {
    const { url, seen, expectNothingLeft } = await front({ holdsRequests: true });
    const { child, result } = start(["check", url]);
    await expect.poll(() => seen.paths.join()).toContain("/ingest");
    child.kill("SIGINT");
    const { code, passed, output } = await result;
    expect([code, passed.at(-1), output]).toEqual([130, "Clean-up", expect.stringContaining("Interrupted")]);
    await expectNothingLeft();
  });

  it.each([
    [[], API_KEY, "Usage: agent-stream-relay check <url>"],
    [["check", "http://127.0.0.1:9", "--fast"], API_KEY, "Usage:"],
    [["check", "localhost"], API_KEY, "must begin with https://"],
    [["check", "http://127.0.0.1:9"], "", "RELAY_API_KEY is not set"],
  ])("explains the arguments %j", async (args, key, advice) => {
    const { code, output } = await start(args, key).result;
    expect([code, output]).toEqual([1, expect.stringContaining(advice)]);
  });
});
