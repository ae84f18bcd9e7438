import { describe, expect, it } from "vitest";
import { isTerminal } from "../../src/events/kinds.ts";
import { cutAtRandom, ingest, ofKind, randomFrom, transcriptOf } from "../support/events.ts";
import { differences, endsOf, recordings } from "../support/recordings.ts";

const corpus = recordings(process.env.CORPUS_DIR);
const reports = recordings(process.env.REPORTS_DIR);
const known = [...corpus, ...reports].filter(({ expected }) => expected.dialect !== "unsupported");

const framesOf = (bytes) => String(bytes).split(/(?<=\r?\n\r?\n)/);

/** The ids that the relay makes up differ between two readings. */
const comparable = (events) => JSON.stringify(events).replace(/run_[0-9a-f-]{36}|call_[0-9a-z]{1,6}_\d+/g, "made up");

describe.skipIf(!corpus.length || !reports.length)("streams from CORPUS_DIR and REPORTS_DIR", () => {
  it("reads every one as expected", () => {
    const wrongIn = (streams) =>
      streams
        .map(({ bytes, expected }) => [expected.file, ...differences(ingest([bytes]), expected)])
        .filter((lines) => lines.length > 1);
    const [inCorpus, inReports] = [wrongIn(corpus), wrongIn(reports)];
    const count = (all, wrong) => `${all.length - wrong.length} of ${all.length}`;
    process.stdout.write(`Read right: ${count(corpus, inCorpus)} recordings, ${count(reports, inReports)} reports\n`);
    expect([...inCorpus, ...inReports]).toEqual([]);
  });

  it("warns of none in a known format, and lets no signature through", () => {
    for (const { bytes, expected } of known) {
      const { events, warnings } = ingest([bytes]);
      expect(warnings, expected.file).toEqual([]);
      const sent = JSON.stringify(events);
      const signatures = [...String(bytes).matchAll(/[sS]ignature": ?"([\w+/=]{16})/g)].map((match) => match[1]);
      expect(signatures.filter((signature) => sent.includes(signature))).toEqual([]);
    }
  });

  it("holds what the reports' notes ask for", () => {
    const eventsOf = (name) => ingest([reports.find(({ expected }) => expected.file.includes(name)).bytes]).events;
    const partsOf = (name) => transcriptOf(eventsOf(name)).at(-1).parts;
    expect(partsOf("call-gets-new-ids")).toMatchObject([{ call: { id: "call_live" } }]);
    expect(partsOf("two-messages-interleave")).toHaveLength(2);
    expect(partsOf("server-ran-the-function")[0].call.output).toBe("4 on the shelf");
    expect(partsOf("delta-context")[0].citations).toMatchObject([
      { title: "Returns", url: "https://example.com/returns" },
    ]);
    expect(ofKind(eventsOf("stop-on-every-chunk"), "message.created")).toHaveLength(1);
    expect(eventsOf("spliced-in").filter(({ kind }) => /^run\.(created|failed|completed)/.test(kind))).toMatchObject(
      ["created", "failed", "created", "completed"].map((phase) => ({ kind: `run.${phase}` })),
    );
    const large = reports.find(({ expected }) => expected.file.includes("large-integer"));
    expect(ingest([large.bytes]).lines.join()).toContain('"data":{"order":9007199254740993}');
  });

  it("gives the same events however the bytes are split", () => {
    for (const [seed, { bytes, expected }] of known.entries()) {
      const split = ingest(cutAtRandom(bytes, seed + 1, seed % 2 ? 900 : 120)).events;
      expect(comparable(split) === comparable(ingest([bytes]).events), expected.file).toBe(true);
    }
  });

  // Cutting at every frame takes time with the square of a stream's length, so long ones are sampled unless asked.
  it("ends each run once, or leaves it waiting, wherever the stream is cut", { timeout: 900_000 }, () => {
    const random = randomFrom(5);
    for (const { bytes, expected } of known) {
      const frames = framesOf(bytes);
      const isSampled = bytes.length > 12_000 && !process.env.EVERY_CUT;
      const cuts = isSampled ? [1 + random(frames.length), frames.length - 1] : frames.map((_, at) => at + 1);
      for (const cut of cuts) {
        const { events } = ingest(frames.slice(0, cut).join(""));
        const runIds = new Set(
          events.filter(({ kind }) => /^(run|step|message)\./.test(kind)).map(({ runId }) => runId),
        );
        for (const runId of runIds) {
          const ends = endsOf(events.filter((event) => event.runId === runId));
          const isSound = ends.length > 0 && ends.slice(0, -1).every(({ kind }) => !isTerminal(kind));
          expect(isSound, `${expected.file} after frame ${cut}`).toBe(true);
        }
      }
    }
  });
});
