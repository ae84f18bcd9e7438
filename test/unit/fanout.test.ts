import * as fc from "fast-check";
import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { parseFilter } from "../../src/events/filter.ts";
import { Fanout } from "../../src/relay/fanout/fanout.ts";
import { Subscriber } from "../../src/relay/fanout/subscriber.ts";
import { toEntry } from "../../src/relay/log/entry.ts";
import { range } from "../support/events.ts";

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

/** A fan-out over a log in memory. A page takes a moment to read, as it does on an Edge. */
function world(pageLength) {
  const log = [];
  const readers = [];
  const position = () => ({ epoch: "e", first: 1, head: log.length, dropped: {} });
  const read = (after) => new Promise((resolve) => setTimeout(() => resolve(log.slice(after, after + pageLength)), 1));
  const fanout = new Fanout({ position: position(), read, stallMs: Infinity, onChange() {} });
  const store = (names, data = 0) => {
    const entries = names.map((name, index) =>
      toEntry({ draft: { kind: `unknown.${name}`, data } }, "e", log.length + index + 1),
    );
    log.push(...entries);
    return entries;
  };
  const actions = {
    append: (names, data?) => {
      const entries = store(names, data);
      fanout.advance(position(), entries);
    },
    // As when an Edge's link was down.
    appendUnseen: (names) => {
      store(names);
      fanout.advance(position(), []);
    },
    join: (place, kinds) => {
      const reader = { after: place % (log.length + 1), kinds, frames: [], unsent: 0, name: "ws" };
      reader.send = (frame) => reader.frames.push(frame);
      readers.push(reader);
      const view = { format: "ws", filter: parseFilter([kinds]), raw: false, untilRun: false };
      fanout.add(new Subscriber(reader, { view, compact: false }), reader.after);
    },
    stall: (which, unsent) => Object.assign(readers[which % readers.length] ?? {}, { unsent }),
    wait: (ms) => vi.advanceTimersByTimeAsync(ms),
  };
  return { log, readers, fanout, actions };
}

const names = fc.array(fc.constantFrom("a", "b"), { minLength: 1, maxLength: 6 });
const step = fc.oneof(
  fc.tuple(fc.constantFrom("append", "append", "appendUnseen"), names),
  fc.tuple(fc.constant("join"), fc.nat(), fc.constantFrom("unknown", "unknown.a", "unknown.b")),
  fc.tuple(fc.constant("stall"), fc.nat(), fc.constantFrom(0, 2 ** 21)),
  fc.tuple(fc.constant("wait"), fc.constantFrom(0, 1, 3, 300)),
);

it("joins every replay to the live stream exactly, however appends, joins and stalls interleave", async () => {
  const property = fc.asyncProperty(
    fc.array(step, { maxLength: 40, size: "max" }),
    fc.integer({ min: 1, max: 8 }),
    async (steps, pageLength) => {
      const { log, readers, fanout, actions } = world(pageLength);
      for (const [action, ...args] of steps) await actions[action](...args);
      for (const reader of readers) reader.unsent = 0;
      await actions.wait(5000);
      expect([...fanout.subscribers].map(({ cursor }) => cursor)).toEqual(readers.map(() => undefined));
      actions.append(["a", "b"]);
      for (const { after, kinds, frames } of readers) {
        const expected = log.slice(after).filter(({ kind }) => kind.startsWith(kinds));
        expect(frames.flatMap((frame) => JSON.parse(frame)).map(({ seq }) => seq)).toEqual(
          expected.map(({ seq }) => seq),
        );
      }
    },
  );
  await fc.assert(property, { seed: 5, numRuns: 200 });
});

it("makes one write of a batch for each live subscriber, and none for one whose filter passes nothing", () => {
  const { readers, actions } = world(8);
  for (const index of range(0, 9)) actions.join(0, index < 9 ? "unknown.a" : "unknown.b");
  actions.append(["a", "a", "a"]);
  expect(readers.map(({ frames }) => frames.length)).toEqual([...Array(9).fill(1), 0]);
});

it("holds only a few copies of a large event for WebSockets, and stalled readers do not stop the others", async () => {
  const { readers, actions } = world(8);
  for (const _ of range(1, 40)) actions.join(0, "unknown");
  for (const reader of readers) {
    reader.send = (frame) => {
      reader.frames.push(frame);
      reader.unsent += frame.length;
    };
  }
  const holding = () => readers.filter(({ unsent }) => unsent > 0);
  actions.append(["a"], "x".repeat(3_000_000));
  await actions.wait(500);
  expect(holding()).toHaveLength(2);

  const stalled = holding();
  for (const _ of range(1, 200)) {
    await actions.wait(10);
    const reading = holding().filter((reader) => !stalled.includes(reader));
    expect(reading.length).toBeLessThanOrEqual(2);
    for (const reader of reading) reader.unsent = 0;
  }
  expect(readers.map(({ frames }) => frames.length)).toEqual(Array(40).fill(1));
});
