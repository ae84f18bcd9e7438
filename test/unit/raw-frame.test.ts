import * as fc from "fast-check";
import { expect, it } from "vitest";
import { jsonOf } from "../../src/relay/formats/select.ts";
import { pack, packForStorage, toEntry, unpack } from "../../src/relay/log/entry.ts";

const text = fc.string({ unit: fc.constantFrom(...'\t\n\r {}"\\1 aé😀\0\ufeff') });
const frames = fc.array(fc.option(fc.record({ event: text, data: text }), { nil: undefined }), { minLength: 1 });
const entriesOf = (raws) => raws.map((raw, at) => toEntry({ draft: { kind: "app.note", data: at }, raw }, "e", at + 1));

it("gives any frame back as it came, live, from storage and on an Edge", async () => {
  const property = fc.property(frames, (raws) => {
    const live = entriesOf(raws);
    const stored = unpack(packForStorage(live), 1);
    for (const entries of [live, stored, unpack(pack(stored), 1)]) {
      expect(entries.map((entry) => JSON.parse(jsonOf(entry, { raw: true })).raw)).toEqual(raws);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

it("sends a frame to an Edge as JSON, which one of an earlier release passes on unread", () => {
  const raw = { event: "note", data: '{"a":1}' };
  expect(unpack(pack(entriesOf([raw])), 1)[0].raw).toBe(JSON.stringify(raw));
});
