// The compacted log. It is cut into segments, each a row that covers the next stretch of `seq`s. A segment ends where a
// run ends, so in a conversation it holds one turn. A long run takes several, and in a feed one can hold pieces of many.
// Beside its events a segment has an outline, by which a reader finds the runs that it wants without unpacking others.

import { LIMITS, MiB } from "../../base/limits.ts";
import { toBytes } from "../../base/text.ts";
import { isOfRun, isTerminal } from "../../events/kinds.ts";
import { isOfTranscript } from "../../events/transcript.ts";
import { Compactor, type KeptEvent } from "./compaction.ts";
import { type Entry, sizeOf } from "./entry.ts";
import { packSegment, unpackSegment } from "./segment-body.ts";
import type { SegmentSpan, Tables } from "./tables.ts";

/** The runs that have events in a stretch of the log, and whether each starts there. */
export type RunMentions = [runId: string, starts: boolean][];

export interface Outline {
  firstSeq: number;
  lastSeq: number;
  bytes: number;
  runs: RunMentions;
}

/** Events in the order of the log, and about how large they are. */
export interface KeptChunk {
  events: KeptEvent[];
  bytes: number;
}

/** Whether an event of this kind can change its run's part of a transcript. */
export const addsToRun = (kind: string): boolean => isOfTranscript(kind) || kind.startsWith("app.");

/** A segment ends after this much of the log, even if no run has. */
export const SEGMENT_LOG_BYTES = 2 * MiB;

/** The next segment, while it gathers in memory. If it is lost, it is built again from the batches. */
interface OpenSegment {
  compactor: Compactor;
  firstSeq: number;
  lastSeq: number;
  logBytes: number;
}

export class Segments {
  readonly #tables: Tables;
  #oldest: SegmentSpan | undefined;
  #newest: SegmentSpan | undefined;
  #open: OpenSegment | undefined;

  constructor(tables: Tables, { exist }: { exist: boolean }) {
    this.#tables = tables;
    this.#oldest = exist ? tables.findSegment(0) : undefined;
    this.#newest = this.#oldest && tables.lastSegment();
  }

  /** The `seq` through which the log is compacted, if any of it is. */
  get through(): number | undefined {
    return this.#newest?.lastSeq;
  }

  get bytes(): number {
    return (this.#newest?.endByte ?? 0) - (this.#oldest?.startByte ?? 0);
  }

  get runs(): number {
    return (this.#newest?.runsThrough ?? 0) - (this.#oldest?.runsBefore ?? 0);
  }

  /** The `seq` of the last entry in the open segment, if there is one. */
  get openThrough(): number | undefined {
    return this.#open?.lastSeq;
  }

  /** Adds the next entry of the log to the open segment, and stores that if the entry ends it. */
  add(entry: Entry): void {
    this.#open ??= { compactor: new Compactor(), firstSeq: entry.seq, lastSeq: entry.seq, logBytes: 0 };
    const open = this.#open;
    open.compactor.add(entry);
    open.lastSeq = entry.seq;
    open.logBytes += sizeOf(entry);
    if (open.logBytes >= SEGMENT_LOG_BYTES || isTerminal(entry.kind)) this.close();
  }

  /** Stores the open segment. */
  close(): void {
    if (!this.#open) return;
    const { compactor, firstSeq, lastSeq } = this.#open;
    this.#open = undefined;
    const events = compactor.finish();
    const { endByte: startByte = 0, runsThrough: runsBefore = 0, isAsked: wasAsked = 0 } = this.#newest ?? {};
    const { runs, isAsked } = this.#outlineOf(events, wasAsked === 1);
    const outline = JSON.stringify(runs);
    const body = packSegment(events);
    const span: SegmentSpan = {
      firstSeq,
      lastSeq,
      startByte,
      endByte: startByte + toBytes(outline + body).length,
      runsBefore,
      runsThrough: runsBefore + runs.filter(([, starts]) => starts).length,
      isAsked: isAsked ? 1 : 0,
    };
    this.#tables.putSegment(span, outline, body);
    this.#oldest ??= span;
    this.#newest = span;
  }

  /**
   * Drops the oldest segments past `mostBytes`, and gives the last `seq` that went. The latest run stays, unless no
   * transcript could hold it anyway.
   */
  trim(mostBytes: number): number | undefined {
    const newest = this.#newest;
    if (!newest || this.bytes <= mostBytes) return undefined;
    const latestRun = this.#tables.findSegmentOfRun(newest.runsThrough) ?? newest;
    const isSpared = newest.endByte - latestRun.startByte <= LIMITS.transcriptRunBytes;
    const keptFrom = (isSpared ? latestRun : newest).firstSeq;
    const through = this.#tables.findCut(newest.endByte - mostBytes, keptFrom);
    if (through === undefined) return undefined;
    this.#tables.deleteSegments(through);
    this.#oldest = this.#tables.findSegment(0);
    return through;
  }

  /** The segment that holds `seq`. */
  find(seq: number): SegmentSpan | undefined {
    return seq <= (this.through ?? 0) ? this.#tables.findSegment(seq - 1) : undefined;
  }

  /** The events of the segments from the one that holds `after + 1` to the one that holds `through`. */
  *read(after: number, through: number, epoch: string): Generator<KeptChunk> {
    if (after >= Math.min(through, this.through ?? 0)) return;
    for (const body of this.#tables.segmentBodies(after, through)) {
      yield { events: unpackSegment(body, epoch), bytes: body.length };
    }
  }

  /** Newest first. It reads only as far back as the caller goes. */
  *outlinesBack(): Generator<Outline> {
    if (!this.#newest) return;
    for (const { firstSeq, lastSeq, bytes, outline } of this.#tables.outlinesBackFrom(this.#newest.lastSeq)) {
      yield { firstSeq, lastSeq, bytes, runs: JSON.parse(outline) };
    }
  }

  /** `isAsked`: the events end with a user's message that no run has taken up. */
  #outlineOf(events: KeptEvent[], wasAsked: boolean): { runs: RunMentions; isAsked: boolean } {
    const runs = new Map<string, boolean>();
    let isAsked = wasAsked;
    for (const { event } of events) {
      const { kind, runId } = event;
      if (kind === "user.message" && !runId) isAsked = true;
      if (!runId || runs.has(runId) || !addsToRun(kind)) continue;
      // A run has no `run.created` if its start failed, or if its stream was joined later.
      const starts = kind === "run.created" || (isOfRun(kind) && !this.#tables.mentions(JSON.stringify(runId)));
      runs.set(runId, starts);
      if (starts) isAsked = false;
    }
    return { runs: [...runs], isAsked };
  }
}
