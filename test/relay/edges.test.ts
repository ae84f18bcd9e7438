import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, it } from "vitest";
import { kindsOf, range, seqsOf, textOf, transcriptOf } from "../support/events.ts";
import { azure, frame, responsesTurn, words } from "../support/frames.ts";
import { startRelay, TRANSPORTS, WITH_KEY } from "../support/relay.ts";
import { readAsPython } from "../support/strict-sse.ts";
import { startUpstream } from "../support/upstream.ts";

const SEATS = 10;

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({
    SUBSCRIBERS_PER_OBJECT: SEATS,
    MAX_SUBSCRIBERS: 205,
    UPSTREAMS: { mock: { url: upstream.url } },
  });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const crowd = (stream, count, query = "") =>
  Promise.all(range(1, count).map((index) => stream[TRANSPORTS[index % 2]](query)));
const audienceOf = async (stream) => (await stream.status()).subscribers;

/** A stream whose Hub has no seat left. */
async function crowded() {
  const stream = relay.stream();
  await crowd(stream, SEATS, "kinds=stream.error");
  expect((await audienceOf(stream)).edges).toBe(0);
  return stream;
}

it("spreads a storm of joins over Edges without a request each to the Hub, and counts them all", async () => {
  const stream = relay.stream();
  const listeners = await crowd(stream, 160);
  await expect.poll(() => audienceOf(stream)).toMatchObject({ total: 160, sse: 80, ws: 80 });
  await stream.ingest(azure().text(words(20)).join(""));
  const log = await stream.history();
  for (const listener of listeners) {
    await listener.untilSeq(log.length);
    expect(listener.all).toEqual(log);
  }
  const { hub, subscribers, log: counters } = await stream.status();
  expect(subscribers.edges).toBeGreaterThanOrEqual(15);
  expect(hub.joins).toBeLessThan(60);
  expect(hub.writes).toBeLessThanOrEqual((SEATS + subscribers.edges) * (counters.batches + 3));
});

it.each(TRANSPORTS)("serves cursors, filters, compaction, raw and tokens on an Edge, over %s", async (transport) => {
  const stream = await crowded();
  await stream.ingest([...azure("run_a").text(words(8000)), ...azure("run_b").text(["b"])].join(""));
  const log = await stream.history();
  const read = async (query, headers?) => {
    const listener = await stream[transport](`${query}&until=run`, headers);
    await listener.until("relay.end");
    return listener.events;
  };
  expect(await read("")).toEqual(log.slice(0, 8007));
  expect(await read(`after=${log[7990].id}`)).toEqual(log.slice(7991, 8007));
  expect(textOf(await read("after=run"))).toBe("b");
  expect(transcriptOf(await read("compact=true"))).toEqual(transcriptOf(log.slice(0, 8007)));
  expect((await read("raw=true&kinds=run.created"))[0].raw.event).toBe("thread.run.created");
  expect(kindsOf(await read(`token=${await stream.token({ kinds: ["step"] })}`, {}))).toEqual([
    "step.created",
    "step.completed",
  ]);
  expect((await stream.sse("until=run", { ...WITH_KEY, "last-event-id": log[8006].id })).status).toBe(204);
  expect((await stream.status()).hub.joins).toBeLessThan(SEATS + 4);
});

it.each([
  ["the Edge is reset", (stream) => stream.abortEdge()],
  ["the Hub is reset", (stream) => stream.abortHub()],
  ["the link breaks", (stream) => stream.inHub("cutLinks")],
])("costs no subscriber an event when %s in mid-run", async (name, fault) => {
  const stream = await crowded();
  const frames = responsesTurn({ say: words(150), response: { background: true } });
  const scene = upstream.scene(async (seen, reply) => {
    for (const piece of frames.slice(Number(seen.query.starting_after ?? -1) + 1))
      if (!seen.closed) await reply.write(piece).then(() => sleep(10));
    await reply.sse();
  });
  const readers = await Promise.all(
    TRANSPORTS.map(async (transport) => ({ transport, connections: [await stream[transport]()] })),
  );
  await stream.post("runs", { upstream: "mock", path: scene.path, body: {} });
  await readers[0].connections[0].untilSeq(30);
  await fault(stream);

  for (const { transport, connections } of readers) {
    const seen = () => connections.flatMap((connection) => connection.events);
    while (seen().at(-1).kind !== "stream.done") {
      // A client resumes when its connection closes, or when it stays silent for too long.
      const count = seen().length;
      await sleep(connections.at(-1).closed ? 0 : 3000);
      if (seen().length > count) continue;
      connections.at(-1).close();
      connections.push(await stream[transport](`after=${seen().at(-1).id}`));
      await sleep(200);
    }
    expect(seen()).toEqual(await stream.history());
    expect(textOf(seen())).toBe(words(150).join(""));
    if (name !== "the Edge is reset") expect(connections).toHaveLength(1);
  }
});

it("closes an Edge that is empty", async () => {
  const stream = await crowded();
  const listener = await stream.ws();
  expect((await audienceOf(stream)).edges).toBe(1);
  listener.close();
  await expect.poll(() => audienceOf(stream)).toMatchObject({ total: SEATS, edges: 0 });

  await stream.ingest(frame("a", 1) + frame("b", 2));
  const next = await stream.sse();
  await next.until("unknown.b");
  expect(seqsOf(next.all)).toEqual([1, 2]);
});

it("admits MAX_SUBSCRIBERS and no more, and tells each kind of client how to come back", async () => {
  const stream = relay.stream();
  const listeners = await Promise.all(range(1, 215).map(() => stream.ws()));
  const admitted = listeners.filter(({ status }) => status === 101);
  expect(admitted).toHaveLength(205);

  for (const refused of [await stream.sse(), await stream.ws()]) {
    expect([refused.status, refused.headers["retry-after"], JSON.parse(refused.text).error.code]).toEqual([
      503,
      "10",
      "stream_full",
    ]);
  }
  const eventSource = await stream.sse("", { ...WITH_KEY, accept: "text/event-stream" });
  await eventSource.untilClosed();
  expect([eventSource.status, eventSource.text]).toEqual([200, expect.stringMatching(/^retry: \d{5}\n/)]);
  expect(eventSource.all).toMatchObject([{ kind: "relay.end", data: { reason: "stream_full", reconnect: true } }]);
  expect(readAsPython(eventSource.text)).toEqual(eventSource.all);

  admitted.at(-1).close();
  await expect.poll(async () => (await stream.ws()).status, { interval: 300 }).toBe(101);
});
