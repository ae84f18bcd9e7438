import { expect, it, vi } from "vitest";
import { EVERYTHING } from "../../src/events/filter.ts";
import { toFrames } from "../../src/relay/fanout/edges/wire.ts";
import { LogWriter } from "../../src/relay/log/writer.ts";
import { Outbox } from "../../src/relay/outbox/outbox.ts";
import { webhookOf } from "../../src/relay/outbox/webhook.ts";
import { memoryStorage, openLog } from "../support/memory-log.ts";

const writerWith = (onStored) => new LogWriter(openLog(memoryStorage()), { onPending: () => false, onStored });

it("sends each event of a webhook's tool loop from an alarm of its own, which begins a new chain of Workers", async () => {
  const writer = writerWith((entries) => outbox.onStored(entries));
  const log = () => {
    writer.append([{ draft: { kind: "app.round", data: {} } }]);
    writer.commit();
  };
  const sent: number[] = [];
  const work: Promise<unknown>[] = [];
  // The receiver causes the next event before it answers.
  const send = async ([entry]) => void (sent.push(entry.seq) < 3 && log());
  const webhook = { ...webhookOf("s", { filter: EVERYTHING }, () => {}), send };
  const outbox = new Outbox(webhook, { name: "webhook", stream: "s", writer, keepAlive: (task) => work.push(task) });

  log();
  for (const expected of [[], [1], [1, 2]]) {
    await Promise.all(work);
    expect(sent).toEqual(expected);
    expect(outbox.dueAt).toBeLessThanOrEqual(Date.now());
    outbox.wake();
  }
  await Promise.all(work);
  expect([sent, outbox.dueAt]).toEqual([[1, 2, 3], undefined]);
});

it.each([
  ["from memory", 10, false],
  ["from the log once they are many", 20_000, true],
])("takes the events that came during a request %s", async (_name, chars, readsBack) => {
  const writer = writerWith((entries) => outbox.onStored(entries));
  const sent: number[] = [];
  const work: Promise<unknown>[] = [];
  const answer = Promise.withResolvers<void>();
  const destination = {
    filter: { include: ["app.*"], exclude: [] },
    itemsPerRequest: 2,
    requestsPerAlarm: 100,
    itemFor: ({ seq }) => ({ item: seq }),
    send: (items) => answer.promise.then(() => void sent.push(...items)),
  };
  const outbox = new Outbox(destination, { name: "slow", stream: "s", writer, keepAlive: (task) => work.push(task) });
  const reads = vi.spyOn(writer.log, "entries");

  for (let write = 0; write < 5; write++) {
    const kinds = ["message.delta", "app.note", "message.delta"];
    writer.append(kinds.map((kind) => ({ draft: { kind, data: { text: "x".repeat(chars) } } })));
    writer.commit();
    await Promise.resolve();
  }
  answer.resolve();
  await Promise.all(work);
  expect([sent, outbox.dueAt]).toEqual([[2, 5, 8, 11, 14], undefined]);
  expect(reads.mock.calls.length > 0).toBe(readsBack);
});

it("sends an Edge no unshared output, neither live nor from storage", () => {
  const live: any[] = [];
  const writer = writerWith((entries) => live.push(...entries));
  writer.append([{ draft: { kind: "app.note", data: "shown" }, unshared: [{ toolCallId: "a", output: "secret" }] }]);
  writer.commit();
  for (const entries of [live, [...writer.log.entries(0)]]) {
    expect(entries[0].unshared).toContain("secret");
    const wire = Buffer.concat(toFrames({ position: writer.log.bounds, entries })).toString();
    expect([wire.includes("shown"), wire.includes("secret")]).toEqual([true, false]);
  }
});
