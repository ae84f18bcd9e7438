import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { reduceTranscript } from "../../src/events/transcript.ts";
import { FrameReader } from "../../src/relay/normalize/frame-reader.ts";
import { createNormalizer } from "../../src/relay/providers/registry.ts";

/** The pure part of the pipeline, with the events that it has made so far. */
export function pipeline(options?, earlier: any[] = [], before?) {
  const events = [...earlier];
  /** The new events as text, in which large integers still have their digits. */
  const lines: string[] = [];
  const sink = (draft) => {
    lines.push(JSON.stringify({ id: `e-${events.length + 1}`, seq: events.length + 1, ...draft }));
    events.push(JSON.parse(lines.at(-1)));
  };
  const normalizer = createNormalizer(sink, options);
  for (const event of earlier) normalizer.runs.observe(structuredClone(event));
  // The log keeps a response's cursor with each event.
  for (const [at, response] of normalizer.responses.entries()) response.cursor = before?.responses[at].cursor;

  const feed = (chunks) => {
    const reader = new FrameReader({
      frame: (frame, id) => normalizer.read(frame, id),
      skip: (name) => normalizer.skip(name),
      stray: () => normalizer.warnOfStray(),
    });
    for (const chunk of [chunks].flat(3))
      reader.feed(typeof chunk === "string" ? new TextEncoder().encode(chunk) : chunk);
    reader.end();
  };
  const self = {
    events,
    lines,
    normalizer,
    feed,
    get warnings() {
      return [...normalizer.warnings];
    },
    /** Reads a whole response, and fails a run that it leaves unfinished, as an ingest does. `null` names no dialect. */
    respond(chunks, dialect = "auto") {
      normalizer.begin(dialect ?? undefined);
      feed(chunks);
      normalizer.end({ final: true });
      for (const run of normalizer.runs.open.values())
        if (run.status !== "requires_action") normalizer.failRun(run.id, "The stream was cut.");
      return self;
    },
    /** Another pipeline that has only what is stored: the events and the normalizer's memory. */
    restarted: () =>
      pipeline({ ...options, memory: JSON.parse(JSON.stringify(normalizer.memory)) }, events, normalizer),
  };
  return self;
}

export const ingest = (chunks, dialect?) => pipeline().respond(chunks, dialect);

/** The events that the pure part of the pipeline makes of these chunks. */
export function normalize(chunks, options?): any[] {
  const { events, normalizer, feed } = pipeline(options);
  feed(chunks);
  normalizer.end();
  return events;
}

export const kindsOf = (events) => events.map((event) => event.kind);
export const seqsOf = (events) => events.map((event) => event.seq);
export const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);
export const ofKind = (events, kind) => events.filter((event) => event.kind === kind);
export const transcriptOf = (events): any[] => events.reduce(reduceTranscript, []);
export const textOf = (events) =>
  ofKind(events, "message.delta")
    .map((event) => event.data.text ?? "")
    .join("");

/** Without what differs between two streams of the same input. */
export const contentOf = (events) => events.map(({ id: _id, ts: _ts, ...rest }) => rest);

/** Each tool call's arguments, joined from the deltas alone. */
export function argumentsOf(events): string[] {
  const calls = new Map();
  for (const { stepId, data } of ofKind(events, "step.delta")) {
    for (const call of data.toolCalls) {
      const key = `${stepId}/${call.index}`;
      if (call.arguments !== undefined) calls.set(key, (calls.get(key) ?? "") + call.arguments);
    }
  }
  return [...calls.values()];
}

/** A seeded source of whole numbers below `limit`. */
export function randomFrom(seed) {
  let state = seed;
  return (limit) => {
    state = (state * 48271) % 2147483647;
    return state % limit;
  };
}

export function cutAtRandom(bytes: Uint8Array, seed, longest = 700) {
  const random = randomFrom(seed);
  const pieces: Uint8Array[] = [];
  for (let start = 0; start < bytes.length; start += pieces.at(-1).length)
    pieces.push(bytes.subarray(start, start + 1 + random(longest)));
  return pieces;
}

/** Recorded streams from outside the repository, if `CAPTURES_DIR` names a folder with one subfolder for each dialect. */
export function captures(dialect): { name: string; bytes: Buffer }[] {
  if (!process.env.CAPTURES_DIR) return [];
  const folder = join(process.env.CAPTURES_DIR, dialect);
  if (!existsSync(folder)) throw new Error(`CAPTURES_DIR has no folder "${dialect}".`);
  return readdirSync(folder).map((name) => ({ name, bytes: readFileSync(join(folder, name)) }));
}

/** A deliberately simple reading of well-formed SSE, to check the relay's against. */
export const payloadsOf = (bytes): any[] =>
  String(bytes)
    .split(/\r?\n/)
    .filter((line) => line.startsWith("data: {"))
    .map((line) => JSON.parse(line.slice(6)));

/** The last run of a stream that is read as an ingest reads it. */
export const runOf = (chunks, dialect?) => transcriptOf(ingest(chunks, dialect).events).at(-1);

export const callsOf = (run) => run.parts.flatMap((part) => part.call ?? []);

export const textsOf = (run, type = "text") => run.parts.filter((part) => part.type === type).map((part) => part.text);
