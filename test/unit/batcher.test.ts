import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { Batcher } from "../../src/fanout/batcher.ts";

beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

const delta = (bytes) => [{ kind: "message.delta", json: "x".repeat(bytes), raw: "" }];

function batching(audience) {
  const flushes = [];
  const batcher = new Batcher(
    () => flushes.push(Date.now()),
    () => ({ sse: 0, ws: audience }),
    10,
  );
  const feed = (count, gapMs) => {
    for (let sent = 0; sent < count; sent++) {
      batcher.add(delta(10));
      vi.advanceTimersByTime(gapMs);
    }
  };
  return { batcher, flushes, feed, gaps: () => flushes.slice(1).map((at, index) => at - flushes[index]) };
}

it("sends the first event after a pause at once", () => {
  const { flushes, feed } = batching(1000);
  feed(3, 500);
  expect(flushes).toEqual([0, 500, 1000]);
});

it.each([
  [10, 10],
  [1000, 100],
  [100_000, 250],
])("gives %i subscribers a window of %i ms", (audience, window) => {
  const { feed, gaps } = batching(audience);
  feed(200, 5);
  expect(new Set(gaps())).toEqual(new Set([window]));
});

it("stretches the window under load, and shrinks it again", () => {
  const { feed, gaps } = batching(10);
  feed(110, 1);
  feed(20, 5);
  expect(gaps().slice(0, 9)).toEqual([10, 20, 40, 40, 40, 20, 10, 10, 10]);
});

it("does not hold a full batch back", () => {
  const { batcher, flushes } = batching(1000);
  expect([batcher.add(delta(10)), batcher.add(delta(64 * 1024))]).toEqual([false, true]);
  expect(flushes).toEqual([0, 0]);
});
