import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { subscribe } from "../../src/client/index.ts";
import { azure, words } from "../support/frames.ts";
import { type Relay, startRelay, TRANSPORTS } from "../support/relay.ts";
import { pipe } from "../support/upstream.ts";

let relay: Relay;
beforeAll(async () => {
  relay = await startRelay({ PUBLIC_STREAMS: "s-*" });
});
afterAll(() => relay.stop());

/** A TCP proxy in front of the relay. `pass` gets each piece from the relay with the client's socket. */
async function startLink(pass = (piece, client) => client.write(piece)) {
  const clients = new Set();
  const server = createServer((client) => {
    const onward = connect(new URL(relay.url).port, "127.0.0.1");
    clients.add(client);
    client.pipe(onward).on("data", (piece) => client.writable && pass(piece, client));
    client.on("error", () => {}).on("close", () => onward.destroy());
    onward.on("error", () => {}).on("close", () => client.end());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = () => {
    for (const client of clients) client.destroy();
  };
  onTestFinished(() => {
    cut();
    server.close();
  });
  return { url: `http://127.0.0.1:${server.address().port}`, cut };
}

describe.each(TRANSPORTS)("the client over %s, on a bad line", (transport) => {
  const a = azure();

  function read(stream, options = {}) {
    const [events, states, errors] = [[], [], []];
    const onState = (state) => states.push(state) && state.error && errors.push(state.error);
    const subscription = subscribe({ url: relay.url, stream: stream.id, transport, until: "run", onState, ...options });
    onTestFinished(() => subscription.close());
    const done = Array.fromAsync(subscription, (event) => events.push(event));
    const opened = () => expect.poll(() => states.at(-1)?.status).toBe("open");
    return { events, states, errors, done, opened };
  }

  it("neither loses nor repeats an event when every connection is cut in the middle of one", async () => {
    const budgets = new WeakMap();
    const link = await startLink((piece, client) => {
      const budget = budgets.get(client) ?? 6000;
      budgets.set(client, budget - piece.length);
      if (piece.length < budget) client.write(piece);
      else client.end(piece.subarray(0, budget));
    });
    const stream = relay.stream();
    const reader = read(stream, { url: link.url });
    const source = pipe();
    const ingesting = stream.ingest(source.body);
    // A WebSocket frame is all or nothing, so the writer never gets further ahead than one connection can carry.
    for (const [at, frame] of a
      .text(words(150).map((word) => `日本🛶${word}`))
      .slice(0, -4)
      .entries()) {
      source.write(frame);
      if (at % 10 === 9) await expect.poll(() => reader.events.length).toBeGreaterThanOrEqual(at);
    }
    source.write(a.end("The end"));
    source.end();
    await Promise.all([ingesting, reader.done]);
    expect(reader.events).toEqual(await stream.history("until=run"));
    expect(reader.errors.length).toBeGreaterThanOrEqual(4);
  });

  it("keeps its place when it began at `now` and is cut before its first event", async () => {
    let isUp = true;
    const link = await startLink((piece, client) => (isUp ? client.write(piece) : client.destroy()));
    const stream = relay.stream();
    await stream.ingest(azure("earlier").text(["Earlier"]).join(""));
    const reader = read(stream, { url: link.url, after: "now" });
    await reader.opened();
    isUp = false;
    link.cut();
    await stream.ingest(a.text(["Missed"]).join(""));
    isUp = true;
    await reader.done;
    expect(reader.events).toEqual(await stream.history("after=run&until=run"));
  });

  it("replaces a connection that has gone silent", async () => {
    const muted = new WeakSet();
    const link = await startLink((piece, client) => {
      if (!muted.has(client) && !(reader.errors.length === 0 && piece.includes("run.created"))) client.write(piece);
      else muted.add(client);
    });
    const stream = relay.stream();
    const reader = read(stream, { url: link.url, silenceMs: 3000 });
    await reader.opened();
    await stream.ingest(a.text(["Hello"]).join(""));
    await reader.done;
    expect(reader.errors[0].code).toBe("silent");
    expect(reader.events).toEqual(await stream.history("until=run"));
  });

  it("backs off while the relay is down, and resumes when it is back", async () => {
    const stream = relay.stream();
    await stream.ingest(a.waiting().join(""));
    const reader = read(stream);
    await expect.poll(() => reader.events.at(-1)?.kind).toBe("stream.done");
    await relay.kill();
    await expect.poll(() => reader.errors.length).toBeGreaterThanOrEqual(4);
    await relay.restart();
    await stream.ingest([...a.openMessage, ...a.end("Back")].join(""));
    await reader.done;

    expect(reader.events).toEqual(await stream.history("until=run"));
    expect(reader.errors[3].message).toMatch(/Cannot reach .*ECONNREFUSED/);
    const delays = reader.states.flatMap(({ delayMs }) => delayMs ?? []);
    expect(delays[3]).toBeGreaterThanOrEqual(delays[0] * 4);
  });

  it("does not take a slow consumer for a dead connection, nor lose what piles up meanwhile", async () => {
    const stream = relay.stream();
    const large = words(24).map((word) => word.repeat(150_000));
    await stream.ingest([...a.opening, ...large.map(a.delta), ...a.end("")].join(""));
    const codes = [];
    const options = { url: relay.url, stream: stream.id, transport, until: "run", kinds: ["message.delta"] };
    const texts = [];
    for await (const { data } of subscribe({
      ...options,
      silenceMs: 4000,
      onState: ({ error }) => codes.push(error?.code),
    })) {
      if (texts.push(data.text) === 1) await sleep(5000);
    }
    expect(texts.join("") === large.join("")).toBe(true);
    expect(codes).not.toContain("silent");
  });

  it("waits as long as a full stream asks it to", async () => {
    const small = await startRelay({ PUBLIC_STREAMS: "s-*", MAX_SUBSCRIBERS: 1 });
    onTestFinished(small.stop);
    const stream = small.stream();
    await stream.ws();
    const { states } = read(stream, { url: small.url });
    await expect.poll(() => states[1]).toMatchObject({ status: "reconnecting", error: { code: "stream_full" } });
    expect(states[1].error.retryAfter).toBeGreaterThan(1);
    expect(states[1].delayMs).toBeGreaterThanOrEqual(states[1].error.retryAfter * 1000);
  });
});

it("keeps an idle WebSocket alive with pings", async () => {
  let pongs = 0;
  const link = await startLink((piece, client) => client.write(piece, () => (pongs += piece.includes("pong"))));
  const statuses = [];
  const options = { url: link.url, stream: relay.stream().id, transport: "ws", silenceMs: 4000, onEvent() {} };
  onTestFinished(subscribe({ ...options, onState: ({ status }) => statuses.push(status) }).close);
  await expect.poll(() => pongs).toBeGreaterThanOrEqual(3);
  expect(statuses).toEqual(["connecting", "open"]);
});
