import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, it } from "vitest";
import { range, transcriptOf } from "../support/events.ts";
import { azure, frame } from "../support/frames.ts";
import { startRelay, TRANSPORTS } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const feed = { url: `${upstream.url}/{stream}/events?v=1`, follow: "feed-*" };
  relay = await startRelay({ UPSTREAMS: { feed }, FOLLOW_LINGER_SECONDS: 1, SUBSCRIBERS_PER_OBJECT: 60 });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

function follow(handle) {
  const id = `feed-${crypto.randomUUID()}`;
  return { stream: relay.stream(id), requests: upstream.scene(handle, id).requests };
}

const ticks = (...numbers) => numbers.map((number) => `id: ${number}\n${frame("tick", number)}`).join("");
const told = (listener) => listener.all.map(({ data }) => data.code ?? data);
const resumedFrom = (requests) => requests.map(({ headers }) => headers["last-event-id"]);

it("opens one GET for 100 subscribers who arrive at once, and takes no commands", async () => {
  const { stream, requests } = follow((_seen, reply) => reply.write(frame("", "plain text") + frame("tick", { n: 1 })));
  const listeners = await Promise.all(range(1, 100).map((index) => stream[TRANSPORTS[index % 2]]()));
  for (const listener of listeners) {
    await listener.until("unknown.tick");
    expect(listener.all).toMatchObject([{ kind: "unknown.message", data: "plain text" }, { data: { n: 1 } }]);
  }
  expect(requests).toMatchObject([
    { method: "GET", path: "/events", query: { v: "1" }, headers: { accept: "text/event-stream" } },
  ]);
  expect((await stream.status()).upstream).toMatchObject({ state: "following", name: "feed" });
  expect((await stream.ingest(frame("a", 1))).body.error.code).toBe("stream_followed");
});

it("reconnects with Last-Event-ID after `retry`, drops repeats, tells of a jump, and stops on 204", async () => {
  const legs = [`retry: 1200\n${ticks(1, 2)}`, `retry: 100\n${ticks(1, 2, 3)}`, ticks(6)];
  const { stream, requests } = follow((_seen, reply, count) =>
    count > 3 ? reply.raw(204, {}) : reply.sse(legs[count - 1]),
  );
  const listener = await stream.ws();
  await expect.poll(() => requests).toHaveLength(4);
  await stream.sse();
  await sleep(500);
  expect(told(listener)).toEqual([1, 2, 3, "upstream_gap", 6]);
  expect(resumedFrom(requests)).toEqual([undefined, "2", "3", "6"]);
  expect(requests[1].at - requests[0].at).toBeGreaterThanOrEqual(1200);
  expect((await stream.status()).upstream.state).toBe("idle");
});

it("says that it may have missed events of a feed without ids, and tells of an outage once", async () => {
  const { stream } = follow((_seen, reply, count) => {
    if (count === 1) return reply.sse(`retry: 100\n${frame("tick", 1)}`);
    return count < 4 ? reply.json(503, {}) : reply.write(frame("tick", 2));
  });
  const listener = await stream.sse();
  await listener.until("unknown.tick", 2);
  expect(told(listener)).toEqual([1, "upstream_error", "upstream_gap", 2]);
});

it("warns in the status of a line that it had to drop", async () => {
  const { stream } = follow((_seen, reply) => reply.write(`  data: 1\n\n${frame("tick", 2)}`));
  const listener = await stream.sse();
  await listener.until("unknown.tick");
  expect(told(listener)).toEqual([2]);
  expect((await stream.status()).upstream.warnings).toEqual([expect.stringContaining("was dropped")]);
});

it("lets go after the last subscriber left, and resumes from the stored id after a reset", async () => {
  const { stream, requests } = follow((_seen, reply, count) => reply.write(ticks(...range(1, count))));
  const first = await stream.ws();
  await first.until("unknown.tick");
  first.close();
  const leftAt = Date.now();
  await expect.poll(() => requests[0].closed).toBe(true);
  expect(Date.now() - leftAt).toBeGreaterThanOrEqual(1000);

  await stream.abortHub();
  const second = await stream.ws();
  await second.until("unknown.tick", 2);
  expect([told(second), resumedFrom(requests)]).toEqual([
    [1, 2],
    [undefined, "1"],
  ]);
});

it("keeps interleaved runs apart, and fails the one that the feed's end leaves open", async () => {
  const [one, two] = [azure("one").text(["a", "b"]), azure("two").text(["x", "y"]).slice(0, 6)];
  const mixed = one.flatMap((piece, index) => [piece, two[index] ?? ""]);
  const { stream } = follow((_seen, reply, count) =>
    count === 1 ? reply.sse("retry: 100\n", mixed) : reply.raw(204, {}),
  );
  const listener = await stream.ws();
  await listener.until("run.failed");
  expect(transcriptOf(listener.all)).toMatchObject([
    { id: "one", status: "completed", parts: [{ text: "ab" }] },
    { id: "two", status: "failed", parts: [{ text: "xy" }] },
  ]);
});

it("resumes from an id that came alone, and drops the events without an id that it brings again", async () => {
  const [b, c] = [frame("tick", '"b"'), frame("tick", '"c"')];
  const legs = [`retry: 100\n${frame("tick", '"a"')}id: 7\n\n${b}`, b, b + c];
  const { stream, requests } = follow((_seen, reply, count) =>
    count > 3 ? reply.raw(204, {}) : reply.sse(legs[count - 1]),
  );
  const listener = await stream.ws();
  await listener.until("unknown.tick", 3);
  expect([told(listener), resumedFrom(requests.slice(0, 3))]).toEqual([
    ["a", "b", "c"],
    [undefined, "7", "7"],
  ]);
});

it("remembers a 204 across a reset, until its audience has left", async () => {
  const { stream, requests } = follow((_seen, reply) => reply.raw(204, {}));
  await stream.ws();
  await expect.poll(async () => [requests.length, (await stream.status()).upstream.state]).toEqual([1, "idle"]);
  await stream.abortHub();
  const listener = await stream.ws();
  await sleep(300);
  expect(requests).toHaveLength(1);
  listener.close();
  await sleep(2500);
  await stream.ws();
  await expect.poll(() => requests).toHaveLength(2);
});

it("lets go at the stored time, although it was reset meanwhile", async () => {
  const { stream } = follow((_seen, reply) => reply.write(azure().opening.join("")));
  const listener = await stream.ws();
  await listener.until("message.created");
  listener.close();
  await expect.poll(async () => (await stream.status()).subscribers.total).toBe(0);
  await stream.abortHub();
  await expect.poll(async () => (await stream.history()).at(-1).kind, { timeout: 15_000 }).toBe("run.failed");
  expect((await stream.status()).upstream.state).toBe("idle");
});

it("keeps the feed's own words about a refusal for the key holder", async () => {
  const { stream } = follow((_seen, reply) => reply.raw(500, {}, "db-7.internal is down"));
  const { data } = await (await stream.ws()).until("stream.error");
  expect(data.message).toBe("The upstream answered 500. The relay keeps trying.");
  expect((await stream.status()).upstream.lastError.message).toContain("db-7.internal");
});
