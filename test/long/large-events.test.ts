import { afterAll, beforeAll, expect, it } from "vitest";
import { ofKind, range, textOf, transcriptOf } from "../support/events.ts";
import { azure, chatTurn } from "../support/frames.ts";
import { startRelay, TRANSPORTS } from "../support/relay.ts";

let relay;
beforeAll(async () => {
  relay = await startRelay({ SUBSCRIBERS_PER_OBJECT: 2 });
});
afterAll(() => relay.stop());

const say = range(1, 100).map((index) => `${index}é😀`.padEnd(100_000, "x"));

it.each([
  ["a 3 MB event", azure().text(["é".repeat(1_500_000)]), 1_500_000],
  ["a 10 MB Azure message", azure().text(say), 10_000_000],
  ["a 10 MB chat completion", chatTurn({ say }), 10_000_000],
])("%s arrives whole, live and in replay, on Hub and Edge", async (_name, frames, length) => {
  const stream = relay.stream();
  const join = () => Promise.all(TRANSPORTS.map((transport) => stream[transport]()));
  const live = [...(await join()), ...(await join())];
  await stream.ingest(frames.join(""));
  const log = await stream.history();
  expect(textOf(log)).toHaveLength(length);
  expect(ofKind(log, "message.completed")[0].data.text === textOf(log)).toBe(true);
  expect(transcriptOf(log)[0].status).toBe("completed");
  for (const listener of [...live, ...(await join())]) {
    await listener.until("stream.done");
    expect(JSON.stringify(listener.all) === JSON.stringify(log)).toBe(true);
  }
});
