import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { kindsOf, range, seqsOf } from "../support/events.ts";
import { frame } from "../support/frames.ts";
import { startRelay, TRANSPORTS } from "../support/relay.ts";

let relay, small;
beforeAll(async () => {
  [relay, small] = await Promise.all([startRelay(), startRelay({ RETAIN_EVENTS: 50, RETAIN_BYTES: 8_000_000 })]);
});
afterAll(() => Promise.all([relay.stop(), small.stop()]));

it("keeps 100,000 events, and drops the oldest hundredth at one more", async () => {
  const stream = relay.stream();
  await stream.ingest(frame("tick", 1).repeat(100_000));
  expect((await stream.status()).log).toMatchObject({ first: 1, events: 100_000 });
  await stream.ingest(frame("tick", 1));
  expect((await stream.status()).log).toMatchObject({ first: 1002, head: 100_001, events: 99_000 });
  expect((await stream.get("history?limit=1")).body.events).toMatchObject([{ seq: 1002 }]);
});

it("drops the oldest past RETAIN_BYTES, with the rows that held them", async () => {
  const stream = small.stream();
  const big = frame("big", "x".repeat(999_000));
  await stream.ingest(big.repeat(4));
  expect((await stream.status()).log.first).toBe(1);
  await stream.ingest(big);
  expect(seqsOf(await stream.history())).toEqual([3, 4, 5]);
  const [{ bytes }] = await stream.inHub("sql", "SELECT sum(length(body)) AS bytes FROM documents");
  expect(bytes).toBeLessThan(6_100_000);
});

describe.each([...TRANSPORTS, "history"])("over %s", (transport) => {
  async function readAfterDrop(query) {
    const stream = small.stream();
    await stream.ingest(frame("rare", 1) + frame("other", 1));
    const [{ id }] = await stream.history();
    await stream.ingest(frame("noise", 1).repeat(60) + frame("rare", 2));
    await stream.abortHub();
    if (transport === "history") return stream.history(query(id));
    const listener = await stream[transport](query(id));
    await listener.until("unknown.rare");
    return listener.all;
  }

  it("tells of a gap, then goes on with the oldest event", async () => {
    const [gap, ...events] = await readAfterDrop((id) => `after=${id}`);
    expect(gap).toEqual({
      kind: "relay.gap",
      data: { reason: "retention", message: expect.stringContaining("2 to 13") },
    });
    expect(seqsOf(events)).toEqual(range(14, 63));
  });

  it("tells a filtered reader of a gap only if one of its own events is gone", async () => {
    expect(kindsOf(await readAfterDrop((id) => `after=${id}&kinds=unknown.rare`))).toEqual(["unknown.rare"]);
    expect(kindsOf(await readAfterDrop((id) => `after=${id}&kinds=unknown.rare,unknown.other`))).toEqual([
      "relay.gap",
      "unknown.rare",
    ]);
  });

  it("tells a reader without a cursor of no gap", async () => {
    expect(seqsOf(await readAfterDrop(() => ""))).toEqual(range(14, 63));
  });
});
