import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, it } from "vitest";
import { range, seqsOf } from "../support/events.ts";
import { azure, frame, words } from "../support/frames.ts";
import { startRelay } from "../support/relay.ts";
import { readAsPython } from "../support/strict-sse.ts";

/** The relay lets go of a quiet response after 5 s, and the runtime of an idle object 10 s later. */
const ASLEEP_MS = 17_000;

let relay, tiny;
beforeAll(async () => {
  [relay, tiny] = await Promise.all([startRelay(), startRelay({ MAX_SUBSCRIBERS: 1 })]);
});
afterAll(() => Promise.all([relay.stop(), tiny.stop()]));

/** Sleeps with the Hub, and gives its status. A count of joins that is back at zero shows that it did sleep. */
async function afterSleep(stream) {
  for (;;) {
    await sleep(ASLEEP_MS);
    const status = await stream.status();
    if (status.hub.joins === 0) return status;
  }
}

const run = (id) => azure(id).text(words(3)).join("");

describe.concurrent("an idle SSE subscriber lets its Hub sleep", () => {
  it("and keeps its response, filter, place and heartbeats", async ({ expect }) => {
    const stream = relay.stream();
    const [all, filtered, leaving] = [await stream.sse(), await stream.sse("kinds=run.*"), await stream.sse()];
    await stream.ingest(run("run_1"));
    await leaving.untilRunEnds();
    leaving.close();
    await afterSleep(stream);
    await expect.poll(async () => (await stream.status()).subscribers).toMatchObject({ total: 2, sse: 2, ws: 0 });
    expect(all.text).toMatch(/\n\n(:\n)+$/);

    await stream.ingest(run("run_2"));
    await Promise.all([all.until("stream.done", 2), filtered.until("run.completed", 2)]);
    expect(readAsPython(all.text)).toEqual(await stream.history());
    expect(filtered.all).toEqual(await stream.history("kinds=run.*"));
    expect([all.closed, filtered.closed, (await stream.status()).subscribers.total]).toEqual([false, false, 2]);
  });

  it("and keeps the only seat, also for a batch too large for its doorbell", async ({ expect }) => {
    const stream = tiny.stream();
    const listener = await stream.sse();
    await afterSleep(stream);
    expect((await stream.ws()).status).toBe(503);
    await stream.ingest(frame("bulk", "x".repeat(200_000)).repeat(20));
    await listener.untilSeq(20);
    expect(seqsOf(listener.all)).toEqual(range(1, 20));
    expect((await stream.ws()).status).toBe(503);
  });

  it.for(["sse", "ws"])(
    "on a stream that does not exist, until its %s token expires",
    async (transport, { expect }) => {
      const stream = relay.stream();
      const listener = await stream[transport](`token=${await stream.token({ ttl: 20 })}`, {});
      await listener.untilClosed();
      expect(listener.all).toMatchObject([{ kind: "relay.end", data: { reason: "token_expired" } }]);
      expect(await stream.status()).toMatchObject({ exists: false, hub: { joins: 0 }, subscribers: { total: 0 } });
      expect([await stream.inHub("dump"), await stream.inHub("alarmTime")]).toEqual([[], null]);
    },
  );

  it("and hears that its stream was deleted", async ({ expect }) => {
    const stream = relay.stream();
    await stream.ingest(frame("note", 1));
    const listener = await stream.sse();
    await afterSleep(stream);
    await stream.delete();
    await listener.untilClosed();
    expect(listener.all).toMatchObject([{ seq: 1 }, { kind: "relay.end", data: { reason: "stream_deleted" } }]);
  });

  it("and is cut off by a reset, so that it resumes", async ({ expect }) => {
    const stream = relay.stream();
    await stream.ingest(frame("note", 1));
    const listener = await stream.sse();
    await afterSleep(stream);
    await stream.abortHub();
    await stream.ingest(frame("note", 2));
    await listener.untilClosed();
    const resumed = await stream.sse(`after=${listener.lastEventId}`);
    await resumed.untilSeq(2);
    expect(seqsOf([...listener.all, ...resumed.all])).toEqual([1, 2]);
  });
});
