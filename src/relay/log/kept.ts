// Reads across the log's two resolutions: the compacted events, and then the single ones that follow them.

import { type KeptEvent, toKept } from "./compaction.ts";
import { type Entry, envelopeOf, sizeOf } from "./entry.ts";
import type { Log } from "./log.ts";
import { addsToRun, type KeptChunk, type Outline } from "./segments.ts";

/** What transcripts read of the events after `after`, up to `through`. */
export function* keptEvents(log: Log, after: number, through: number): Generator<KeptChunk> {
  const { epoch, first } = log.bounds;
  let reached = Math.max(after, log.transcriptHorizon.first - 1);
  // A merged delta cannot be split, so the rest of a segment is read from its single events while there are any.
  const split = reached >= first - 1 ? log.segments.find(reached + 1) : undefined;
  if (split && split.firstSeq <= reached) {
    yield* chunksOf(log.entries(reached, Math.min(split.lastSeq, through)));
    reached = split.lastSeq;
  }
  const isWanted = ({ event }: KeptEvent): boolean => event.seq > reached && event.seq <= through;
  for (const { events, bytes } of log.segments.read(reached, through, epoch)) {
    yield { events: events.filter(isWanted), bytes };
  }
  yield* chunksOf(log.uncompacted(reached, through));
}

function* chunksOf(entries: Iterable<Entry>): Generator<KeptChunk> {
  for (const entry of entries) {
    const kept = toKept(entry);
    if (kept) yield { events: [kept], bytes: entry.json.length };
  }
}

/** Whether text after this `seq` may be in a merged delta that began before it, so that `keptEvents` leaves it out. */
export function splitsMergedDelta(log: Log, seq: number): boolean {
  const { epoch, first } = log.bounds;
  if (seq >= first - 1) return false;
  const [segment] = log.segments.read(seq, seq + 1, epoch);
  return segment?.events.some(({ event }) => event.seq <= seq && event.kind.endsWith(".delta")) ?? false;
}

/** The outlines of the whole log, newest first. An event that is not compacted yet has one of its own. */
export function* outlinesBack(log: Log): Generator<Outline> {
  for (const entry of log.uncompactedBack()) {
    const { seq, kind } = entry;
    const runId = addsToRun(kind) ? envelopeOf(entry).runId : undefined;
    yield { firstSeq: seq, lastSeq: seq, bytes: sizeOf(entry), runs: runId ? [[runId, kind === "run.created"]] : [] };
  }
  yield* log.segments.outlinesBack();
}

/**
 * The entries after `after`, up to `through`. If retention has dropped some of them, it gives what the compacted log has
 * instead: the events of runs and the user's messages, with merged deltas and no raw frames.
 */
export function* keptEntries(log: Log, after: number, through = Infinity): Generator<Entry> {
  const { epoch, first } = log.bounds;
  if (after >= first - 1) return yield* log.entries(after, through);
  for (const { events } of log.segments.read(after, through, epoch)) {
    for (const { event, mark = "" } of events) {
      const { seq, kind } = event;
      if (seq > after && seq <= through) yield { seq, kind, json: JSON.stringify(event), raw: "", mark };
    }
  }
  yield* log.uncompacted(after, through);
}
