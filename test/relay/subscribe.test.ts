import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import {
  captures,
  cutAtRandom,
  kindsOf,
  normalize,
  ofKind,
  payloadsOf,
  range,
  seqsOf,
  textOf,
  transcriptOf,
} from "../support/events.ts";
import { azure, azureTurn, frame, INSTRUCTIONS, words } from "../support/frames.ts";
import { startRelay, TRANSPORTS, WITH_KEY } from "../support/relay.ts";
import { readAsPython } from "../support/strict-sse.ts";
import { pipe, startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const start = (stream, scene) => stream.post("runs", { upstream: "mock", path: scene.path, body: {} });

describe("a recorded Azure stream, cut at arbitrary bytes", () => {
  const own = azureTurn({ say: ["Grüße ", "😀", "\n"], calls: [{ id: "c", name: "f", arguments: '{"ü":1}' }] });
  const recordings = [{ name: "own fixture", bytes: Buffer.from(own.join("")) }, ...captures("azure-agents")];

  it.each(recordings)(
    "reaches both transports in order, without the agent's configuration: $name",
    async ({ bytes }) => {
      const stream = relay.stream();
      const listeners = [await stream.sse(), await stream.ws()];
      const scene = upstream.scene((seen, reply) =>
        seen.method === "POST" ? reply.sse(cutAtRandom(bytes, bytes.length)) : reply.json(404, {}),
      );
      expect((await start(stream, scene)).status).toBe(202);

      const expected = normalize([bytes]);
      const payloads = payloadsOf(bytes);
      const finalText = payloads
        .filter((data) => data.role)
        .flatMap((message) => message.content.map((part) => part.text.value));
      for (const listener of listeners) {
        await listener.untilSeq(expected.length);
        expect(listener.events.slice(0, expected.length)).toMatchObject(expected.map(({ id: _id, ...event }) => event));
        expect(textOf(listener.events)).toBe(finalText.join(""));
        for (const { instructions } of payloads.filter((data) => data.instructions)) {
          expect(listener.text).not.toContain(JSON.stringify(instructions).slice(1, -1));
        }
        expect(listener.text).not.toMatch(/wrong-connection-id|"tools"|"parameters"/);
      }
    },
  );
});

it("gives 200 subscribers with mixed filters, joining before, during and after a run, exactly their events", async () => {
  const filters = [
    ["", () => true],
    ["kinds=message.delta", (kind) => kind === "message.delta"],
    ["kinds=run.*&kinds=done", (kind) => kind.startsWith("run.") || kind === "stream.done"],
    ["kinds=-message.delta", (kind) => kind !== "message.delta"],
    ["kinds=ThreadMessageDelta,%20thread.run.step.*", (kind) => kind === "message.delta" || kind.startsWith("step.")],
  ];
  const stream = relay.stream();
  const join = (index) => stream[TRANSPORTS[index % 2]](filters[index % 5][0]);
  const listeners = await Promise.all(range(0, 69).map(join));
  const scene = upstream.scene(async (_seen, reply) => {
    for (const [index, piece] of azure().text(words(120)).entries()) {
      await reply.write(piece);
      if (index % 2 && listeners.length < 130) listeners.push(await join(listeners.length));
    }
    await reply.sse();
  });
  await start(stream, scene);
  await listeners[0].until("stream.done");
  listeners.push(...(await Promise.all(range(130, 199).map(join))));

  const log = await stream.history();
  expect(seqsOf(log)).toEqual(range(1, 128));
  expect(listeners).toHaveLength(200);
  for (const [index, listener] of listeners.entries()) {
    const expected = log.filter((event) => filters[index % 5][1](event.kind));
    await listener.untilSeq(expected.at(-1).seq);
    expect(listener.all).toEqual(expected);
  }
  expect(scene.requests).toHaveLength(1);
  expect((await stream.status()).subscribers).toMatchObject({ total: 200, sse: 100, ws: 100, edges: 0 });
});

describe.each(TRANSPORTS)("over %s", (transport) => {
  it("resumes after every event with none lost or repeated, also after the Hub was reset", async () => {
    const stream = relay.stream();
    await stream.ingest(azure().text(words(6)).join(""));
    const log = await stream.history();
    await stream.abortHub();
    await stream.ingest(frame("later", "x"));
    for (const [index, { id }] of log.entries()) {
      const listener = await stream[transport](`after=${id}`);
      await listener.until("unknown.later");
      expect(listener.all.slice(0, -1)).toEqual(log.slice(index + 1));
    }
  });

  it("joins replay to the live stream exactly, for a reader who keeps dropping", async () => {
    const stream = relay.stream();
    const source = pipe();
    const ingested = stream.ingest(source.body);
    const writing = (async () => {
      for (const piece of azure().text(words(300))) await sleep(2, source.write(piece));
      source.end();
    })();
    const seen = [];
    while (seen.at(-1)?.kind !== "stream.done") {
      const listener = await stream[transport](`after=${seen.at(-1)?.id ?? ""}`);
      await sleep(20);
      listener.close();
      seen.push(...listener.events);
    }
    await Promise.all([writing, ingested]);
    expect(seqsOf(seen)).toEqual(range(1, 308));
  });

  it("starts at now, or at the latest run", async () => {
    const stream = relay.stream();
    await stream.ingest([...azure("run_a").text(["a"]), ...azure("run_b").text(["b"])].join(""));
    const [now, run] = [await stream[transport]("after=now"), await stream[transport]("after=run")];
    await stream.ingest(frame("later", "x"));
    await Promise.all([now.until("unknown.later"), run.until("unknown.later")]);
    expect(seqsOf(now.all)).toEqual([19]);
    expect(seqsOf(run.all)).toEqual(range(10, 19));
  });

  it("gives the same transcript with compact=true, and live deltas as they come", async () => {
    const stream = relay.stream();
    await stream.ingest(azureTurn({ say: words(500), calls: [{ id: "c", name: "f", arguments: '{"a":1}' }] }).join(""));
    const log = await stream.history();
    const listener = await stream[transport]("compact=true");
    await listener.until("stream.done");
    expect(transcriptOf(listener.all)).toEqual(transcriptOf(log));
    expect(ofKind(listener.all, "message.delta")).toMatchObject([
      { id: log[503].id, data: { text: words(500).join("") } },
    ]);
    expect(await stream.history("compact=true")).toEqual(listener.all);

    await stream.ingest(azure("run_2").text(words(3)).join(""));
    await listener.until("stream.done", 2);
    expect(ofKind(listener.all, "message.delta")).toHaveLength(4);
  });

  it("ends with until=run at the terminal event, also one that is filtered out", async () => {
    const stream = relay.stream();
    const live = await stream[transport]("until=run&kinds=message.delta");
    await stream.ingest([...azure("run_a").text(["a"]), ...azure("run_b").text(["b"])].join(""));
    for (const listener of [live, await stream[transport]("until=run&kinds=message.delta")]) {
      await listener.untilClosed();
      expect(listener.all).toMatchObject([
        { data: { text: "a" } },
        { kind: "relay.end", data: { reason: "run_ended", reconnect: false } },
      ]);
    }
  });

  it("adds the upstream's frame with raw=true", async () => {
    const stream = relay.stream();
    await stream.ingest(azure().text(["a"]).join(""));
    const { raw } = await (await stream[transport]("raw=true")).until("run.created");
    expect(frame(raw.event, raw.data)).toBe(azure().run("created"));
    expect(raw.data).toContain(INSTRUCTIONS);
  });

  it("tells where it starts with hello=true, in a cursor that holds before the stream exists", async () => {
    const stream = relay.stream();
    const { data } = await (await stream[transport]("hello=true&after=now")).until("relay.open");
    await stream.ingest(frame("first", "x"));
    expect(kindsOf(await stream.history(`after=${data.cursor}`))).toEqual(["unknown.first"]);
  });
});

describe("SSE", () => {
  it("frames each event as an id and one data line, and names it on request", async () => {
    const stream = relay.stream();
    await stream.ingest(frame("note", '"a\\nb"'));
    const [event] = await stream.history();
    for (const [query, name] of [
      ["", ""],
      ["named=true", "event: unknown.note\n"],
    ]) {
      const listener = await stream.sse(query);
      await listener.until("unknown.note");
      expect(listener.text.replace(/^retry: \d+\n/, "")).toBe(
        `id: ${event.id}\n${name}data: ${JSON.stringify(event)}\n\n`,
      );
      expect(listener.headers["cache-control"]).toBe("no-cache, no-transform");
    }
  });

  it.each([{ "user-agent": "python-httpx/0.28.1" }, { "user-agent": "OpenAI/Go", "x-stainless-lang": "go" }])(
    "ends no block without data for a reader that would throw on it: $user-agent",
    async (headers) => {
      const stream = relay.stream();
      await stream.ingest(azure().text(["a"]).join(""));
      const queries = ["", "after=now", "after=run", "after=gone-1", "after=now&hello=true&named=true"];
      const listeners = await Promise.all(queries.map((query) => stream.sse(query, { ...WITH_KEY, ...headers })));
      await stream.ingest(frame("last", 1));
      for (const listener of listeners) {
        await listener.until("unknown.last");
        expect(readAsPython(listener.text)).toEqual(listener.all);
      }
    },
  );

  it("ends the block of the starting cursor for any other reader, so that an EventSource adopts it", async () => {
    const stream = relay.stream();
    const listener = await stream.sse("after=now");
    await expect.poll(() => listener.text).toMatch(/^retry: \d+\nid: 0-0b\n\n$/);
    expect(() => readAsPython(listener.text)).toThrow(SyntaxError);
  });

  it("prefers Last-Event-ID to after", async () => {
    const stream = relay.stream();
    await stream.ingest(azure().text(["a"]).join(""));
    const log = await stream.history();
    const listener = await stream.sse("after=run", { ...WITH_KEY, "last-event-id": log[6].id });
    await listener.until("stream.done");
    expect(listener.all).toEqual(log.slice(7));
  });

  it("answers 204 only to the reconnect of a reader who saw its run end", async () => {
    const stream = relay.stream();
    await stream.ingest(azure().text(["a"]).slice(0, -1).join(""));
    const reconnect = (from) => stream.sse("until=run", { ...WITH_KEY, "last-event-id": from.lastEventId });
    const ended = await stream.sse("until=run&kinds=message.delta");
    await ended.untilClosed();
    expect((await reconnect(ended)).status).toBe(204);

    const waiting = await stream.sse("until=run&after=now");
    await expect.poll(() => waiting.lastEventId).toBeDefined();
    const next = [await reconnect(waiting), await stream.sse(`until=run&after=${ended.lastEventId}`)];
    await stream.ingest(azure("run_2").text(["b"]).join(""));
    for (const listener of next) expect((await listener.untilRunEnds()).runId).toBe("run_2");
  });
});

describe("a WebSocket", () => {
  it("answers ping, changes its filter, and keeps it after a bad one", async () => {
    const stream = relay.stream();
    const socket = await stream.ws("kinds=run.*");
    socket.send("ping");
    await socket.until("pong");
    for (const message of [
      { type: "filter", kinds: [" ThreadMessageDelta"] },
      { type: "filter", kinds: ["mesage"] },
      "{",
      new Uint8Array(2),
    ]) {
      socket.send(message);
    }
    await socket.until("relay.error", 3);
    await stream.ingest(azure().text(["a"]).join(""));
    await socket.until("message.delta");
    expect(socket.all.slice(1)).toMatchObject([
      { kind: "relay.filter", data: { kinds: ["message.delta"] } },
      {
        kind: "relay.error",
        data: { code: "bad_filter", message: expect.stringContaining('Did you mean "message"?') },
      },
      { kind: "relay.filter", data: { kinds: ["message.delta"] } },
      { kind: "relay.error", data: { code: "bad_message" } },
      { kind: "relay.error", data: { code: "bad_message" } },
      { kind: "message.delta" },
    ]);
  });
});

describe("history", () => {
  it("pages through the log, with next null at the head", async () => {
    const stream = relay.stream();
    await stream.ingest(azure().text(words(4)).join(""));
    const first = (await stream.get("history?limit=2&kinds=message.delta")).body;
    const second = (await stream.get(`history?limit=2&kinds=message.delta&after=${first.next}`)).body;
    expect([textOf(first.events), textOf(second.events), second.next]).toEqual(["w0 w1 ", "w2 w3 ", null]);
    expect(kindsOf(await stream.history("until=run")).at(-1)).toBe("run.completed");
  });
});

it("stores nothing for readers of a stream that does not exist", async () => {
  const stream = relay.stream();
  const token = await stream.token();
  await Promise.all([
    stream.sse(),
    stream.ws(`token=${token}`, {}),
    stream.ui(),
    stream.post("cancel"),
    stream.ingest(""),
  ]);
  expect((await stream.get("history")).body).toEqual({ events: [], next: null });
  expect(await stream.status()).toMatchObject({ exists: false, log: { events: 0 }, subscribers: { total: 2 } });
  expect([await stream.inHub("dump"), await stream.inHub("alarmTime")]).toEqual([[], null]);
});
