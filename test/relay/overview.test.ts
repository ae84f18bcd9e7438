import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, it } from "vitest";
import { range } from "../support/events.ts";
import { azure, frame } from "../support/frames.ts";
import { startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream, overview;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } }, PUBLIC_STREAMS: "*" });
  overview = relay.stream("@overview");
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const a = azure();
const SLOWLY = { timeout: 20_000, interval: 100 };

const reportsOn = async ({ id }, server = relay) =>
  (await server.stream("@overview").history()).map(({ data }) => data).filter(({ stream }) => stream === id);
const statusesOn = async (stream, server?) => (await reportsOn(stream, server)).map(({ status }) => status);

async function withRelay(vars, work) {
  const own = await startRelay(vars);
  await work(own).finally(own.stop);
}

describe.concurrent("the overview", () => {
  it("tells when a run starts, waits, goes on and ends, and nothing of its content", async ({ expect }) => {
    const stream = relay.stream();
    const rest = [a.run("queued"), a.run("in_progress"), ...a.openMessage, a.delta("Sunny"), ...a.end("Sunny")];
    const scene = upstream.scene((_seen, reply, count) => reply.sse(count === 1 ? a.waiting() : rest));
    await stream.post("runs", { upstream: "mock", path: `${scene.path}/threads/runs`, body: {} });
    await expect.poll(() => statusesOn(stream), SLOWLY).toEqual(["in_progress", "requires_action"]);
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "x" }] });
    const run = { stream: stream.id, runId: "run_1", model: "model-1" };
    const spoken = { ...run, firstTokenMs: expect.any(Number) };
    await expect
      .poll(() => reportsOn(stream), SLOWLY)
      .toEqual([
        // The first delta may have been stored along with the start.
        expect.toBeOneOf([run, spoken].map((either) => ({ ...either, status: "in_progress" }))),
        { ...spoken, status: "requires_action" },
        { ...spoken, status: "in_progress" },
        {
          ...spoken,
          status: "completed",
          durationMs: expect.any(Number),
          usage: { inputTokens: 7, outputTokens: 3, totalTokens: 10 },
        },
      ]);
  });

  it("counts the time to the first token from the command, and gives none for a silent run", async ({ expect }) => {
    const [stream, second] = [relay.stream(), azure("run_2")];
    const scene = upstream.scene(async (_seen, reply, count) => {
      if (count === 2) return reply.sse(second.start, second.run("failed"));
      await sleep(400);
      await reply.write(a.opening.join(""));
      await sleep(200);
      await reply.write(a.delta("One"));
      await sleep(300);
      return reply.sse(a.delta("Two"), a.end("OneTwo"));
    });
    const start = () => stream.post("runs", { upstream: "mock", path: `${scene.path}/threads/runs`, body: {} });
    const askedAt = Date.now();
    await start();
    await expect.poll(() => statusesOn(stream), SLOWLY).toContain("completed");
    await start();
    await expect.poll(() => statusesOn(stream), SLOWLY).toContain("failed");

    const [, completed, , failed] = await reportsOn(stream);
    const spokeAt = (await stream.history()).find(({ kind }) => kind === "message.delta").ts;
    expect(completed.firstTokenMs).toBeGreaterThanOrEqual(590);
    expect(completed.firstTokenMs).toBeLessThanOrEqual(spokeAt - askedAt);
    expect(completed.durationMs).toBeGreaterThanOrEqual(completed.firstTokenMs);
    expect(failed).not.toHaveProperty("firstTokenMs");
  });

  it.for([
    ["The model's limit is reached.", "The model's limit is reached."],
    ["Invalid value: 'my diary'. Try another.", "Invalid value: …"],
    ['Bad arguments {"city":"Oslo"}', "Bad arguments …"],
    ["x".repeat(5000), `${"x".repeat(200)}…`],
  ])("cuts an error's message where it quotes or grows long: %#", async ([message, shown], { expect }) => {
    const stream = relay.stream();
    await stream.ingest([...a.start, a.run("failed", { last_error: { code: "server_error", message } })].join(""));
    await expect
      .poll(async () => (await reportsOn(stream))[1]?.error, SLOWLY)
      .toEqual({ code: "server_error", message: shown });
  });

  it("shows a run as ended when its stream is deleted or expires under it", async ({ expect }) => {
    await withRelay({ RETAIN_SECONDS: 2 }, async (brief) => {
      const listener = await brief.stream("@overview").ws();
      const [deleted, expired] = [brief.stream(), brief.stream()];
      await Promise.all([deleted, expired].map((stream) => stream.ingest(a.waiting().join(""))));
      await deleted.delete();
      // The overview itself expires two seconds after its last event.
      const ticking = setInterval(() => brief.stream().ingest(a.text([]).join("")).catch(Boolean), 400);
      const seen = ({ id }) => listener.all.filter(({ data }) => data.stream === id).map(({ data }) => data.status);
      const expected = ["cancelled", "expired"].map((ending) => ["in_progress", "requires_action", ending]);
      await expect.poll(() => [seen(deleted), seen(expired)], SLOWLY).toEqual(expected);
      clearInterval(ticking);
      expect([await deleted.inHub("dump"), await deleted.inHub("alarmTime")]).toEqual([[], null]);
    });
  });

  it("is read with the key or a token for exactly its name", async ({ expect }) => {
    const [exact, wildcard] = [await overview.token(), await overview.token({ stream: "*" })];
    for (const id of ["@overview", "%40overview"]) {
      for (const route of ["", "/history", "/transcript"]) {
        const get = async (query, headers?) =>
          (await relay.call("GET", `/v1/streams/${id}${route}?${query}`, undefined, headers)).status;
        const statuses = [get(""), get(`token=${exact}`, {}), get(`token=${wildcard}`, {}), get("", {})];
        expect(await Promise.all(statuses)).toEqual([200, 200, 403, 401]);
      }
    }
    const listener = await overview.sse(`token=${exact}`, {});
    await relay.stream().ingest(a.text([]).join(""));
    await listener.until("overview.run");
    expect((await relay.stream().get(`history?token=${exact}`, {})).status).toBe(403);
    expect((await relay.call("POST", "/v1/tokens", { stream: "@*" })).status).toBe(400);
    expect((await relay.stream("@other").get("history")).status).toBe(400);
  });

  it("takes nothing from outside", async ({ expect }) => {
    const routes = ["runs", "tool-outputs", "cancel", "publish", "ingest", "proxy/mock/responses"];
    for (const answer of [overview.delete(), ...routes.map((route) => overview.post(route, {}))]) {
      expect((await answer).body.error).toEqual({
        code: "forbidden",
        message: expect.stringContaining("Only the relay"),
      });
    }
  });

  it("follows no feed, even one for every stream", async ({ expect }) => {
    const scene = upstream.scene((_seen, reply) => reply.write(frame("tick", 1)));
    await withRelay({ UPSTREAMS: { feed: { url: upstream.url + scene.path, follow: "*" } } }, async (own) => {
      await own.stream("@overview").ws();
      await (await own.stream().ws()).until("unknown.tick");
      expect(scene.requests.length).toBe(1);
    });
  });

  it("stores nothing with OVERVIEW=false", async ({ expect }) => {
    await withRelay({ OVERVIEW: false }, async (own) => {
      const stream = own.stream();
      await stream.ingest(a.text([]).join(""));
      expect(await stream.inHub("sql", "SELECT name FROM documents")).toEqual([{ name: "header" }, { name: "state" }]);
      expect(await own.stream("@overview").inHub("dump")).toEqual([]);
    });
  });

  it("holds up no stream while it fails, catches up after, and drops a repeat", async ({ expect }) => {
    await withRelay({}, async (own) => {
      const [stream, broken] = [own.stream(), own.stream("@overview")];
      await stream.ingest(azure("run_0").text([]).join(""));
      await expect.poll(() => statusesOn(stream, own), SLOWLY).toHaveLength(2);
      await broken.inHub(
        "sql",
        "CREATE TRIGGER broken BEFORE INSERT ON batches BEGIN SELECT RAISE(ABORT, 'full'); END",
      );
      expect((await stream.ingest(a.text(["a"]).join(""))).status).toBe(200);
      await expect
        .poll(async () => (await stream.status()).overview, SLOWLY)
        .toMatchObject({ pending: 2, lastError: { code: "overview_failed" } });

      // The stream loses its cursor, as if it had died before the overview's answers, and the overview its memory.
      const fromStart = JSON.stringify({ after: 0, filter: { include: ["run.*"], exclude: [] } });
      await stream.inHub("sql", "UPDATE documents SET body = CAST(? AS BLOB) WHERE name = 'overview'", fromStart);
      await broken.inHub("sql", "DROP TRIGGER broken");
      await Promise.all([stream.abortHub(), broken.abortHub()]);
      await expect.poll(async () => (await stream.status()).overview, SLOWLY).toEqual({ pending: 0, failures: 0 });
      expect(await statusesOn(stream, own)).toEqual(["in_progress", "completed", "in_progress", "completed"]);
    });
  });
});

it("shows 1,000 runs on 200 streams, each with its last state", async ({ expect }) => {
  const ENDS = ["completed", "failed", "cancelled", "incomplete", "requires_action"];
  const body = ENDS.flatMap((end) => [azure(end).run("created"), azure(end).run(end)]).join("");
  const ids = range(1, 200).map((number) => `many-${number}`);
  const waiting = ids.values();
  const work = async () => {
    for (const id of waiting) await relay.stream(id).ingest(body);
  };
  await Promise.all(range(1, 10).map(work));
  const lastStates = async () => {
    const reports = (await overview.history())
      .map(({ data }) => data)
      .filter(({ stream }) => stream.startsWith("many-"));
    return [reports.length, Object.fromEntries(reports.map((run) => [`${run.stream} ${run.runId}`, run.status]))];
  };
  const expected = Object.fromEntries(ids.flatMap((id) => ENDS.map((end) => [`${id} ${end}`, end])));
  await expect.poll(lastStates, { timeout: 30_000, interval: 300 }).toEqual([2000, expected]);
});
