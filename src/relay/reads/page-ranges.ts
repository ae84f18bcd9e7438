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
  /** No range reaches further back. */
  isLast: boolean;
}

/** A run takes a little more room in a segment than in a page. */
const FIRST_GUESS_BYTES = 1.5 * LIMITS.transcriptBytes;

export function* pageRanges(log: Log, { view, after, before, limit }: PageQuery): Generator<PageRange> {
  const mayHoldPage = ({ firstSeq, runs }: Outline): boolean =>
    firstSeq <= before && (!view.run || runs.some(([id]) => id === view.run));
  // For each run whose start has yet to come, where its last event lies, and where the earliest so far.
  const unstarted = new Map<string, { lastSeq: number; firstSeq: number }>();
  const passed = { runs: 0, bytes: 0 };
  // One run more shows where the messages that led to the page's first run begin.
  let wanted = { runs: limit + 1, bytes: FIRST_GUESS_BYTES };
  let through = 0;

  for (const outline of outlinesBack(log)) {
    const { firstSeq, lastSeq, bytes, runs } = outline;
    if (lastSeq <= after) break;
    const isOfPage = mayHoldPage(outline);
    if (isOfPage) through = Math.max(through, lastSeq);
    for (const [id, starts] of runs) {
      const end = unstarted.get(id)?.lastSeq ?? lastSeq;
      if (isOfPage) through = Math.max(through, end);
      if (starts) unstarted.delete(id);
      else unstarted.set(id, { lastSeq: end, firstSeq });
    }
    if (!through) continue;
    passed.runs += runs.filter(([, starts]) => starts).length;
    passed.bytes += bytes;
    if (passed.runs < wanted.runs && passed.bytes < wanted.bytes) continue;
    if (firstSeq - 1 <= after) break;
    yield { after: firstSeq - 1, through, continuing: new Set(unstarted.keys()), isLast: false };
    wanted = { runs: 2 * Math.max(passed.runs, wanted.runs), bytes: 2 * Math.max(passed.bytes, FIRST_GUESS_BYTES) };
  }

  // A compacted run whose start is not found has lost it to TRANSCRIPT_BYTES. After a cursor, its rest is what is asked for.
  const isFromStart = after < log.transcriptHorizon.first;
  const headless = [...unstarted].filter(([, { firstSeq }]) => isFromStart && firstSeq <= log.compactedThrough);
  yield { after, through, continuing: new Set(headless.map(([id]) => id)), isLast: true };
}
