// Finds the stretch of the log that holds one page of a transcript, by going back through the log's outlines.
//
// Outlines tell where runs start and end, but not which of them a filter shows or how large they come out. So the
// first range is a guess, and each further one reaches about twice as far back, until the caller has a whole page.

import { LIMITS } from "../../base/limits.ts";
import { outlinesBack } from "../log/kept.ts";
import type { Log } from "../log/log.ts";
import type { Outline } from "../log/segments.ts";
import type { PageQuery } from "./conversation.ts";

export interface PageRange {
  after: number;
  through: number;
  /** The runs that have events in the range and started before it. */
  continuing: ReadonlySet<string>;
  /** It is so large that a short page is better than a wider range. */
  isWide: boolean;
  /** No range reaches further back. */
  isLast: boolean;
}

/** A run takes a little more room in a segment than in a page. */
const FIRST_GUESS_BYTES = 1.5 * LIMITS.transcriptBytes;

/** A page stops early after this much of the compacted log, so that a sparse query cannot hold the object up. */
const WIDE_BYTES = 2 * FIRST_GUESS_BYTES;

/** Ever wider ranges for the page. */
export function* pageRanges(log: Log, query: PageQuery): Generator<PageRange> {
  const { view, after, limit } = query;
  const wantsAll = limit === Infinity && !view.run;
  if (wantsAll && log.segments.bytes < FIRST_GUESS_BYTES && log.transcriptHorizon.first === 1) {
    yield { after, through: log.bounds.head, continuing: new Set(), isWide: false, isLast: true };
    return;
  }
  const range = new GrowingRange(query);
  // One run more shows where the messages that led to the page's first run begin.
  let wanted = { runs: limit + 1, bytes: FIRST_GUESS_BYTES };
  for (const outline of outlinesBack(log)) {
    if (outline.lastSeq <= after) break;
    range.extendOver(outline);
    if (outline.firstSeq - 1 <= after) break;
    if (range.runs < wanted.runs && range.bytes < wanted.bytes) continue;
    const continuing = new Set(range.unstarted.keys());
    const isWide = range.bytes >= WIDE_BYTES && outline.lastSeq <= log.compactedThrough;
    yield { after: outline.firstSeq - 1, through: range.through, continuing, isWide, isLast: false };
    wanted = { runs: 2 * Math.max(range.runs, wanted.runs), bytes: 2 * Math.max(range.bytes, FIRST_GUESS_BYTES) };
  }

  // A compacted run whose start is not found has lost it to TRANSCRIPT_BYTES. After a cursor, its rest is asked for.
  const isFromStart = after < log.transcriptHorizon.first;
  const headless = [...range.unstarted].filter(([, { firstSeq }]) => isFromStart && firstSeq <= log.compactedThrough);
  yield { after, through: range.through, continuing: new Set(headless.map(([id]) => id)), isWide: false, isLast: true };
}

/** Takes outlines from the head backwards. It begins at the first that may hold a run of the page. */
class GrowingRange {
  /** The last `seq` of any run that the range has met. */
  through = 0;
  /** How many runs start in it, and how large it is. */
  runs = 0;
  bytes = 0;
  /** For each run whose start has yet to come, the stretch over which it has been seen. */
  readonly unstarted = new Map<string, { firstSeq: number; lastSeq: number }>();
  readonly #query: PageQuery;

  constructor(query: PageQuery) {
    this.#query = query;
  }

  extendOver({ firstSeq, lastSeq, bytes, runs }: Outline): void {
    const { view, before } = this.#query;
    const mayHoldPage = firstSeq <= before && (!view.run || runs.some(([id]) => id === view.run));
    let reach = lastSeq;
    let started = 0;
    for (const [id, starts] of runs) {
      const end = this.unstarted.get(id)?.lastSeq ?? lastSeq;
      reach = Math.max(reach, end);
      if (starts) {
        this.unstarted.delete(id);
        started++;
      } else this.unstarted.set(id, { firstSeq, lastSeq: end });
    }
    if (mayHoldPage) this.through = Math.max(this.through, reach);
    if (this.through === 0) return;
    this.runs += started;
    this.bytes += bytes;
  }
}
