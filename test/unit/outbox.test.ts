import { expect, it } from "vitest";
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
