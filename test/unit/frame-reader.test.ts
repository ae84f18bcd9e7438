import { isUtf8 } from "node:buffer";
import * as fc from "fast-check";
import { describe, expect, it } from "vitest";
import { StreamTextDecoder } from "../../src/relay/normalize/text-decoder.ts";
import { captures, cutAtRandom, ingest, kindsOf, normalize } from "../support/events.ts";
import { ALL_TURNS, azure, frame } from "../support/frames.ts";

const MiB = 2 ** 20;
const own = azure().text(["Grüße ", "😀", "a\r\nb"]).join("");

const SPELLINGS = {
  "as it is": (text) => Buffer.from(text),
  CRLF: (text) => Buffer.from(text.replaceAll("\n", "\r\n")),
  CR: (text) => Buffer.from(text.replaceAll("\n", "\r")),
  "a byte-order mark": (text) => Buffer.from(`\uFEFF${text}`),
  "UTF-16": (text) => Buffer.from(`\uFEFF${text.replaceAll("\n", "\r\n")}`, "utf16le"),
  "UTF-16, big-endian and unmarked": (text) => Buffer.from(text, "utf16le").swap16(),
  "no space after the colon": (text) => Buffer.from(text.replace(/^(data|event): /gm, "$1:")),
  "multi-line data": (text) => Buffer.from(text.replace(/^data: \{/gm, "data: {\ndata: ")),
  comments: (text) => Buffer.from(text.replace(/^data:/gm, ": note\ndata:").replaceAll("\n\n", "\n\n:\n\n")),
  "no blank line at the end": (text) => Buffer.from(`${text.trimEnd()}\n`),
  "no newline at the end": (text) => Buffer.from(text.trimEnd()),
};

describe.each([{ name: "own fixture", bytes: Buffer.from(own) }, ...captures("azure-agents")])("$name", ({ bytes }) => {
  it("gives the same events in every spelling", () => {
    const expected = normalize([bytes]);
    expect(expected.at(-1).kind).toBe("stream.done");
    for (const [name, spell] of Object.entries(SPELLINGS)) {
      expect(normalize(cutAtRandom(spell(String(bytes).replaceAll("\r\n", "\n")), 7, 90)), name).toEqual(expected);
    }
  });
});

it("gives the same events for any chunking", async () => {
  const turn = { think: ["é"], say: ["😀", "\r"], calls: [{ id: "c", name: "f", arguments: "{}" }] };
  const streams = fc.constantFrom(...Object.values(ALL_TURNS).map((write) => write(turn).join("")));
  const property = fc.property(
    streams,
    fc.constantFrom(...Object.values(SPELLINGS)),
    fc.integer({ min: 1, max: 1e6 }),
    fc.constantFrom(1, 3, 40, 900),
    (text, spell, seed, longest) => {
      const auto = { dialect: "auto" };
      expect(normalize(cutAtRandom(spell(text), seed, longest), auto)).toEqual(normalize(text, auto));
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 200 });
});

describe("a line that is no field of SSE", () => {
  const { opening, delta } = azure();
  const warningsOf = (middle, longest) =>
    ingest(cutAtRandom(Buffer.from(opening.join("") + middle + delta("after")), 5, longest)).warnings;

  it.each([
    ["colour codes", delta("lost").replace("data:", "\x1b[32mdata:")],
    ["indentation", delta("lost").replace(/^(?=.)/gm, "  ")],
    ["a log's prefix", delta("lost").replace(/^(?=.)/gm, "agent-1 | ")],
    ["the byte-order mark of a second file", "\uFEFFdata: plain text\n\n"],
    ["a capital letter", "Data: plain text\n\n"],
    ["a missing field name", delta("lost".repeat(500)).replace("data: ", "")],
  ])("is named in the warnings if it held data, after %s", (_name, middle) => {
    for (const longest of [1, 7, 9000])
      expect(warningsOf(middle, longest)).toEqual([expect.stringContaining('"data:"')]);
  });

  it.each([
    ["a comment", ': {"data:": 1}\n\n'],
    ["fields without data", 'id: {7}\nretry: 5\nevent: {"a"}\n\n'],
    ["a field of the upstream's own", "x-trace: 7\n\n"],
    ["an error without a field name, which is read", '{"error": {"message": "Overloaded"}}\n\n'],
    ["an event that is reported as too large", `data: {\n{${"x".repeat(9)}\ndata: ${"x".repeat(5 * MiB)}\n\n`],
  ])("gives no warning for %s", (_name, middle) => {
    for (const longest of [middle.length > MiB ? MiB : 1, 9000]) expect(warningsOf(middle, longest)).toEqual([]);
  });
});

it("never delivers a half-written last event", () => {
  const head = azure().opening.join("");
  const tail = azure().delta("text").trimEnd();
  for (let length = 0; length < tail.length; length++) expect(normalize(head + tail.slice(0, length))).toHaveLength(4);
  expect(normalize(head + tail)).toHaveLength(5);
  expect(kindsOf(normalize('data: {"a":\n'))).toEqual([]);
  expect(kindsOf(normalize("data: 12"))).toEqual([]);
  expect(kindsOf(normalize("event: error\ndata: Oops\n"))).toEqual(["stream.error"]);
});

describe.each([64 * 1024, 64 * MiB])("in chunks of up to %i bytes", (longest) => {
  const read = (text) => normalize(cutAtRandom(Buffer.from(text + frame("next", 1)), 3, longest));

  it("takes an event of 4 MiB", () => {
    expect(kindsOf(read(frame("big", "é".repeat(2 * MiB))))).toEqual(["unknown.big", "unknown.next"]);
  });

  it.each([
    ["one byte more", frame("big", `${"é".repeat(2 * MiB)}x`)],
    ["one long line", frame("big", "x".repeat(9 * MiB))],
    ["many lines", `event: big\n${`data: ${"x".repeat(1000)}\n`.repeat(9000)}\n`],
  ])("skips an event of %s and goes on", (_name, text) => {
    expect(read(text)).toMatchObject([
      { data: { code: "event_too_large", message: expect.stringContaining('"big"') } },
      { kind: "unknown.next" },
    ]);
  });
});

it.each([
  [64, "unknown.deep"],
  [65, "stream.error"],
  [100_000, "stream.error"],
])("reads JSON nested %i deep as %s", (depth, kind) => {
  expect(
    kindsOf(normalize([frame("deep", "[".repeat(depth) + "]".repeat(depth)), frame("next", `"${"[".repeat(99)}"`)])),
  ).toEqual([kind, "unknown.next"]);
});

it("decodes as the platform does, and tells bad bytes from a U+FFFD that was sent", async () => {
  const pieces = fc.constantFrom([0x61], [0xc3, 0xa9], [0xef, 0xbf, 0xbd], [0xef, 0xbb, 0xbf], [0xef, 0xbf], [0xff]);
  const property = fc.property(fc.array(pieces), fc.integer({ min: 1, max: 1e6 }), (middle, seed) => {
    const bytes = Buffer.from([0x61, 0x61, ...middle.flat(), 0x61]);
    const decoder = new StreamTextDecoder();
    const text = cutAtRandom(bytes, seed, 4).map((chunk) => decoder.decode(chunk));
    expect([text.join(""), decoder.malformed]).toEqual([new TextDecoder().decode(bytes), !isUtf8(bytes)]);
  });
  await fc.assert(property, { seed: 6, numRuns: 500 });
});
