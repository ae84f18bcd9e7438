import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { Batcher } from "../../src/relay/fanout/batcher.ts";
import { range } from "../support/events.ts";

beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

const delta = (bytes) => [{ kind: "message.delta", json: "x".repeat(bytes), raw: "" }];

const event = (kind) => [{ kind, json: "{}", raw: "" }];

function batching(audience, leastMs = 0) {
  const flushes = [];
  const batcher = new Batcher(
    () => flushes.push(Date.now()),
    () => ({ sse: 0, ws: audience }),
    leastMs,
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
  [100, 10],
  [1000, 100],
  [100_000, 250],
])("gives %i subscribers a window of %i ms", (audience, window) => {
  const { feed, gaps } = batching(audience);
  feed(200, 5);
  expect(new Set(gaps())).toEqual(new Set([window]));
});

it("stretches the window under load, and shrinks it again", () => {
  const { feed, gaps } = batching(100);
  feed(110, 1);
  feed(20, 5);
  expect(gaps().slice(0, 9)).toEqual([10, 20, 40, 40, 40, 20, 10, 10, 10]);
});

it("does not hold a full batch back", () => {
  const { batcher, flushes } = batching(1000);
  expect([batcher.add(delta(10)), batcher.add(delta(64 * 1024))]).toEqual([false, true]);
  expect(flushes).toEqual([0, 0]);
});

it.each([1, 7, 20, 49])("lets no delta wait longer than BATCH_MS, with one every %i ms", (gapMs) => {
  const { flushes, feed } = batching(2, 50);
  feed(300, gapMs);
  vi.runAllTimers();
  const waits = range(0, 299).map((index) => flushes.find((at) => at >= index * gapMs) - index * gapMs);
  expect(Math.max(...waits)).toBeLessThanOrEqual(50);
  expect(flushes.length).toBeLessThanOrEqual(1 + Math.ceil((300 * gapMs) / 50));
});

it("counts a pause from the last delta that came, not from the last that left", () => {
  const { flushes, feed } = batching(2, 50);
  feed(1, 10);
  feed(2, 60);
  expect(flushes).toEqual([0, 50, 70]);
});

it.each(["message.delta", "reasoning.delta", "step.delta"])("sends a run's first %s with its opening", (kind) => {
  const { batcher, flushes } = batching(2, 50);
  for (const each of ["run.created", "step.created", "message.created", kind, kind]) {
    batcher.add(event(each));
    vi.advanceTimersByTime(1);
  }
  vi.runAllTimers();
  expect(flushes).toEqual([0, 3, 53]);
});

it.each(["run.completed", "run.failed", "run.requires_action"])("holds back neither %s nor the next delta", (kind) => {
  const { batcher, flushes, feed } = batching(1000, 50);
  feed(3, 5);
  batcher.add(event(kind));
  vi.advanceTimersByTime(5);
  feed(1, 500);
  expect(flushes).toEqual([0, 15, 20]);
});

it("sends each delta at once with BATCH_MS=0", () => {
  const { flushes, feed } = batching(2, 0);
  feed(4, 5);
  expect(flushes).toEqual([0, 5, 10, 15]);
});

it("gathers a flood for up to 10 ms even with BATCH_MS=0", () => {
  const { feed, gaps } = batching(2, 0);
  feed(100, 1);
  expect(gaps().slice(0, 5)).toEqual([1, 5, 10, 10, 10]);
});
