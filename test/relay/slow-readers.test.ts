import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { range, seqsOf } from "../support/events.ts";
import { frame } from "../support/frames.ts";
import { startRelay, TRANSPORTS } from "../support/relay.ts";

let patient, strict;
beforeAll(async () => {
  [patient, strict] = await Promise.all([startRelay(), startRelay({ SUBSCRIBER_STALL_SECONDS: 3 })]);
});
afterAll(() => Promise.all([patient.stop(), strict.stop()]));

/** More than the kernel's buffers and the relay's limit hold together. */
const EVENTS = 1000;
const FLOOD = frame("bulk", "x".repeat(20_000)).repeat(EVENTS);

describe.each(TRANSPORTS)("a %s subscriber who stops reading", (transport) => {
  async function stall(relay) {
    const stream = relay.stream();
    const [slow, fast] = [await stream[transport](), await stream[transport]()];
    slow.pause();
    const flooded = stream.ingest(FLOOD).then(async () => {
      await fast.untilSeq(EVENTS);
      expect(seqsOf(fast.all)).toEqual(range(1, EVENTS));
    });
    return { stream, slow, flooded, audience: async () => (await stream.status()).subscribers };
  }

  it("is paused, then catches up from the log and rejoins the live ones", async () => {
    const { stream, slow, flooded, audience } = await stall(patient);
    await flooded;
    expect(await audience()).toMatchObject({ total: 2, paused: 1 });
    slow.resume();
    await stream.ingest(frame("during", 1));
    await expect.poll(audience).toMatchObject({ paused: 0 });
    await stream.ingest(frame("after", 1));
    await slow.until("unknown.after");
    expect(seqsOf(slow.all)).toEqual(range(1, EVENTS + 2));
  });

  it("is closed after too long without progress, is told so, and can resume", async () => {
    const { stream, slow, flooded, audience } = await stall(strict);
    await expect.poll(audience).toMatchObject({ total: 1, dropped: 1 });
    slow.resume();
    await Promise.all([slow.untilClosed(), flooded]);
    expect(slow.all.at(-1).data).toMatchObject({ reason: "too_slow", reconnect: true });
    const resumed = await stream[transport](`after=${slow.events.at(-1).id}`);
    await resumed.untilSeq(EVENTS);
    expect(seqsOf([...slow.events, ...resumed.all])).toEqual(range(1, EVENTS));
  });
});

it("sends large events to WebSockets a few at a time, in order, and past those who do not read", async () => {
  const stream = patient.stream();
  const sockets = await Promise.all(range(1, 10).map(() => stream.ws()));
  for (const socket of sockets.slice(0, 3)) socket.pause();
  const large = frame("large", "x".repeat(3_000_000));
  await stream.ingest(frame("small", 1) + large + frame("small", 2) + large.repeat(2) + frame("small", 3));
  for (const socket of sockets.toReversed()) {
    socket.resume();
    await socket.untilSeq(6);
    expect(seqsOf(socket.all)).toEqual(range(1, 6));
  }
  await expect.poll(async () => (await stream.status()).subscribers).toMatchObject({ total: 10, paused: 0 });
});
