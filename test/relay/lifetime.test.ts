import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, it } from "vitest";
import { kindsOf, range, seqsOf, textOf } from "../support/events.ts";
import { azure, frame, words } from "../support/frames.ts";
import { startRelay, TRANSPORTS } from "../support/relay.ts";
import { pipe, startUpstream } from "../support/upstream.ts";

let relay, brief, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const vars = { UPSTREAMS: { mock: { url: upstream.url } }, SUBSCRIBERS_PER_OBJECT: 2 };
  [relay, brief] = await Promise.all([startRelay(vars), startRelay({ ...vars, RETAIN_SECONDS: 3 })]);
});
afterAll(() => Promise.all([relay.stop(), brief.stop(), upstream.stop()]));

const a = azure();
const start = (stream, scene) =>
  stream.post("runs", { upstream: "mock", path: `${scene.path}/threads/runs`, body: {} });

/** Two on the Hub, then two on an Edge. */
async function audience(stream) {
  const listeners = [];
  for (const transport of [...TRANSPORTS, ...TRANSPORTS]) listeners.push(await stream[transport]());
  return listeners;
}

describe.concurrent("over time", () => {
  it("keeps a socket's filter, ceiling and place, and a waiting run, across hibernation", async ({ expect }) => {
    const stream = relay.stream();
    const scene = upstream.scene((_seen, reply, count) =>
      reply.sse(count === 1 ? a.waiting() : [...a.openMessage, a.delta("a"), ...a.end("a")]),
    );
    const socket = await stream.ws(`token=${await stream.token({ kinds: ["run", "message"] })}&kinds=run.created`, {});
    socket.send({ type: "filter", kinds: ["run.requires_action", "message.delta"] });
    await socket.until("relay.filter");
    await start(stream, scene);
    await socket.until("run.requires_action");
    await sleep(6000);
    socket.send("ping");
    await sleep(7000);

    // A counter in memory that is back at zero shows that the object was evicted.
    expect(await stream.status()).toMatchObject({
      hub: { joins: 0 },
      subscribers: { ws: 1 },
      upstream: { state: "waiting" },
    });
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "x" }] });
    await socket.until("message.delta");
    socket.send({ type: "filter", kinds: ["step"] });
    await socket.until("relay.filter", 2);
    expect(socket.kinds).toEqual([
      "relay.filter",
      "run.requires_action",
      "pong",
      "message.delta",
      "relay.error",
      "relay.filter",
    ]);
  });

  it("sends SSE heartbeats, and frees a subscriber who left", async ({ expect }) => {
    const stream = relay.stream();
    const [staying, leaving] = [await stream.sse(), await stream.sse()];
    leaving.close();
    await expect
      .poll(async () => (await stream.status()).subscribers.total, { timeout: 50_000, interval: 500 })
      .toBe(1);
    await expect.poll(() => staying.text).toMatch(/^retry: \d+\n(:\n){2,}$/);
  });

  it("recovers a run after a reset by its alarm alone, and renews the alarm while a run streams", async ({
    expect,
  }) => {
    const [crashed, healthy] = [relay.stream(), relay.stream()];
    const handle = (seen, reply) =>
      seen.method === "POST"
        ? reply.write(a.opening.join(""))
        : reply.json(200, seen.path.endsWith("run_1") ? a.runObject("completed") : { data: [] });
    const scene = upstream.scene(handle);
    await Promise.all([start(crashed, scene), start(healthy, upstream.scene(handle))]);
    await (await crashed.ws()).until("message.created");
    await crashed.abortHub();
    const firstAlarm = await healthy.inHub("alarmTime");
    await expect.poll(() => scene.requests.length, { timeout: 45_000 }).toBe(4);
    await (await crashed.ws()).until("run.completed");
    await expect.poll(() => healthy.inHub("alarmTime")).toBeGreaterThan(firstAlarm + 20_000);
    expect((await healthy.status()).upstream.state).toBe("streaming");
  });

  it.for([
    [
      "stream_deleted",
      () => relay,
      (stream) => stream.delete(),
      (reply) => reply.write(a.opening.join("")),
      "message.created",
      [],
    ],
    [
      "stream_expired",
      () => brief,
      () => {},
      (reply) => reply.sse(a.waiting()),
      "stream.done",
      ["step.expired", "run.expired"],
    ],
  ])(
    "ends upstream, Edges and subscribers with %s, stores nothing, and knows an old cursor",
    async ([reason, server, end, answer, lastKind, endings], { expect }) => {
      const stream = server().stream();
      const scene = upstream.scene((seen, reply) =>
        seen.path.endsWith("/cancel") ? reply.json(200, {}) : answer(reply),
      );
      const listeners = await audience(stream);
      await start(stream, scene);
      const { id, seq } = await listeners[3].until(lastKind);
      await end(stream);
      for (const listener of listeners) {
        await listener.untilClosed();
        expect(listener.all.slice(seq)).toMatchObject([
          ...endings.map((kind) => ({ kind })),
          { kind: "relay.end", data: { reason } },
        ]);
      }
      await expect
        .poll(() => scene.requests)
        .toMatchObject([{ closed: true }, { path: "/threads/thread_1/runs/run_1/cancel" }]);
      expect(await stream.status()).toMatchObject({
        exists: false,
        subscribers: { total: 0, edges: 0 },
        upstream: { state: "idle" },
      });
      expect([await stream.inHub("dump"), await stream.inHub("alarmTime")]).toEqual([[], null]);

      const early = await stream.sse(`after=${id}`);
      await stream.ingest(a.text(["new"]).join(""));
      for (const listener of [early, await stream.ws(`after=${id}`)]) {
        await listener.until("stream.done");
        expect(listener.all[0]).toMatchObject({ kind: "relay.gap", data: { reason: "stream_reset" } });
        expect(seqsOf(listener.all.slice(1))).toEqual(range(1, 9));
      }
    },
  );

  it("sends nothing that it failed to store, reports it, and ends the run once storage is back", async ({ expect }) => {
    const [stream, source] = [relay.stream(), pipe()];
    const listeners = await audience(stream);
    const ingested = stream.ingest(source.body);
    source.write(a.opening, a.delta("stored"));
    await listeners[3].until("message.delta");
    await stream.inHub(
      "sql",
      "CREATE TRIGGER broken BEFORE INSERT ON batches BEGIN SELECT RAISE(ABORT, 'disk is full'); END",
    );
    await sleep(50);
    source.write(a.delta(" lost"));
    for (const listener of listeners) {
      await listener.untilClosed();
      expect([textOf(listener.all), listener.all.at(-1).data.reason]).toEqual(["stored", "storage_failed"]);
    }
    source.end();
    expect(await ingested).toMatchObject({
      status: 500,
      body: { error: { code: "storage_failed", message: expect.stringContaining("disk is full") } },
    });
    expect((await stream.status()).upstream.lastError.code).toBe("storage_failed");

    await stream.inHub("sql", "DROP TRIGGER broken");
    const resumed = await stream.sse(`after=${listeners[0].lastEventId}`);
    await resumed.untilRunEnds();
    expect(resumed.all).toMatchObject([
      { seq: 6, kind: "message.incomplete", data: { text: "stored" } },
      { seq: 7, kind: "step.failed" },
      { seq: 8, kind: "stream.error" },
      { seq: 9, kind: "run.failed" },
    ]);
  });

  it("does not expire under a run that is just starting", async ({ expect }) => {
    const stream = brief.stream();
    await stream.ingest(frame("old", 1));
    await sleep(2000);
    await start(
      stream,
      upstream.scene((_seen, reply) =>
        reply
          .write("")
          .then(() => sleep(1500))
          .then(() => reply.sse(a.text(["new"]))),
      ),
    );
    const listener = await stream.ws("after=run&until=run");
    expect((await listener.until("relay.end")).data.reason).toBe("run_ended");
  });

  it("keeps ids and events across SIGKILL", async ({ expect }) => {
    const own = await startRelay();
    try {
      const stream = own.stream();
      await stream.ingest(a.text(words(3)).join(""));
      const before = await stream.history("raw=true");
      await own.restart();
      await stream.ingest(frame("later", 1));
      const after = await stream.history("raw=true");
      expect([after.slice(0, -1), kindsOf(after).at(-1)]).toEqual([before, "unknown.later"]);
    } finally {
      await own.stop();
    }
  });
});
