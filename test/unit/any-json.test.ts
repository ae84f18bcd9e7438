import * as fc from "fast-check";
import { expect, it } from "vitest";
import { compact } from "../../src/events/compact.ts";
import { EVERYTHING } from "../../src/events/filter.ts";
import { UiWriter } from "../../src/relay/formats/ui-writer.ts";
import { DIALECTS } from "../support/dialects.ts";
import { normalize, transcriptOf } from "../support/events.ts";
import { azure, frame } from "../support/frames.ts";

const turn = {
  think: ["a"],
  say: ["b", "c"],
  cite: { url: "u", title: "t" },
  calls: [{ id: "c", name: "f", arguments: "{}" }],
};
const awkward = fc.constantFrom(
  "__proto__",
  "constructor",
  "toString",
  "\ud800",
  "a\nid: 1\n\n",
  "",
  -1,
  1e308,
  2 ** 53,
  [null],
  [{}],
  { type: "__proto__" },
  { toString: 1 },
);

function* pathsIn(value, path = []) {
  yield path;
  if (value && typeof value === "object")
    for (const key of Object.keys(value)) yield* pathsIn(value[key], [...path, key]);
}

const replaced = (value, [key, ...rest], by) =>
  key === undefined ? by : Object.assign(structuredClone(value), { [key]: replaced(value[key], rest, by) });

it.each(DIALECTS)("takes any JSON in any field of %s, and goes on", async (dialect, write) => {
  const frames = [...write(turn), ...write({ id: "second", say: ["d"] })];
  const places = frames.flatMap((text, index) => {
    const json = /^data: (\{.*)$/m.exec(text)?.[1];
    return json ? [...pathsIn(JSON.parse(json))].map((path) => ({ index, path })) : [];
  });
  const edits = fc.array(fc.tuple(fc.constantFrom(...places), fc.oneof(fc.jsonValue({ maxDepth: 2 }), awkward)), {
    minLength: 1,
    maxLength: 4,
  });
  const property = fc.property(edits, fc.boolean(), (changes, interleaved) => {
    const changed = [...frames];
    for (const [{ index, path }, value] of changes) {
      changed[index] = frames[index].replace(
        /^data: (.*)$/m,
        (_line, json) => `data: ${JSON.stringify(replaced(JSON.parse(json), path, value))}`,
      );
    }
    const events = normalize([changed, frame("last", "still here")], { dialect, interleaved });
    expect(events.findLast((event) => event.kind === "unknown.last").data).toBe("still here");
    for (const { kind } of events) expect(kind).toMatch(/^[a-z]+\.[^\s]+$/);
    expect(transcriptOf(compact(events))).toEqual(transcriptOf(events));
    const writer = new UiWriter(EVERYTHING);
    for (const event of events) writer.write(event);
  });
  await fc.assert(property, { seed: 2, numRuns: 400 });
  expect(Object.keys(Object.prototype)).toEqual([]);
});

it("keeps the transcript through compaction, wherever the pages end", async () => {
  const a = azure();
  const index = fc.nat(1);
  const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
  const piece = fc.oneof(
    fc
      .record({
        index,
        text: fc.record({
          value: maybe(fc.string()),
          annotations: fc.array(fc.record({ url: fc.string() }), { maxLength: 1 }),
        }),
      })
      .map(a.part),
    fc
      .record({
        index,
        id: maybe(fc.string()),
        function: fc.record({ arguments: maybe(fc.string()), output: maybe(fc.string()) }),
      })
      .map((call) => a.toolDelta(call)),
    fc.constantFrom(
      a.toolStep("created"),
      a.toolStep("completed", [a.call("c", "f", "{}")]),
      a.part({ type: "image_file", image_file: {} }),
    ),
  );
  const property = fc.property(fc.array(piece, { maxLength: 40, size: "max" }), fc.nat(44), (pieces, cut) => {
    const events = normalize([a.opening, pieces]);
    expect(transcriptOf([...compact(events.slice(0, cut)), ...compact(events.slice(cut))])).toEqual(
      transcriptOf(events),
    );
    expect(compact(events).at(-1).id).toBe(events.at(-1).id);
  });
  await fc.assert(property, { seed: 3, numRuns: 500 });
});
