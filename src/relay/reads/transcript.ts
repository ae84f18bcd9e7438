// Answers `GET /transcript`: `page-ranges.ts` finds where a page lies in the log, and `conversation.ts` folds it.

import { RelayError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { parseCursor } from "../../events/cursor.ts";
import { allows } from "../../events/filter.ts";
import type { UserMessage } from "../../events/types.ts";
import { FORMATS } from "../formats/registry.ts";
import { keptEvents, splitsMergedDelta } from "../log/kept.ts";
import type { Log } from "../log/log.ts";
import { cursorAt, type Position, startOf } from "./backlog.ts";
import { type PageQuery, type Transcribed, TranscriptBuilder } from "./conversation.ts";
import { pageRanges } from "./page-ranges.ts";
import type { AuthorizedRead } from "./subscription.ts";

export interface TranscriptRequest {
  subscription: AuthorizedRead;
  limit?: number;
  /** The `before` of an earlier page. */
  before?: string;
  /** The Worker sets this for the key holder alone. */
  unshared?: boolean;
}

/** One page of the conversation, as the JSON text `{runs, cursor, before, gap}`, or with `messages` for `runs`. */
export function transcriptPage(
  log: Log,
  position: Position,
  request: TranscriptRequest,
  queued: UserMessage[],
): string {
  const { subscription, unshared = false } = request;
  const { view } = subscription;
  // Once the single events have expired, only the segments tell which run is the latest.
  const wantsLatest = subscription.after === "run" && !position.run;
  // Without a cursor the reader wants it all, so whatever has been dropped is a gap.
  const after = (!wantsLatest && subscription.after) || cursorAt(position, 0);
  const start = startOf(after, { ...position, ...log.transcriptHorizon }, view.filter);
  const limit = request.limit ?? (view.run || wantsLatest ? 1 : Infinity);
  const page = foldPage(log, { view, after: start.seq, before: seqBefore(request.before, position), limit, unshared });

  const { chat } = FORMATS[view.format];
  const cursor = cursorAt(position, (chat?.resumesByReplay ? page.unfinishedAfter : undefined) ?? position.head);
  const before = page.olderThrough === undefined ? null : cursorAt(position, page.olderThrough);
  const lacksStart = page.reachesStart && (start.gap !== undefined || splitsMergedDelta(log, start.seq));
  const gap = page.isCut || lacksStart;
  const rest = JSON.stringify({
    cursor,
    before,
    gap,
    queued: queued.length && showsQueue(request) ? queued : undefined,
  });
  return `{"${chat ? "messages" : "runs"}":${page.json},${rest.slice(1)}`;
}

function showsQueue({ before, subscription: { view } }: TranscriptRequest): boolean {
  return !before && !view.run && !view.thread && allows(view.filter, "user.queued");
}

function seqBefore(before: string | undefined, { epoch, head }: Position): number {
  if (before === undefined) return Infinity;
  const cursor = parseCursor(before);
  if (cursor?.epoch === epoch && cursor.seq <= head) return cursor.seq;
  const message = `before=${quote(before)} is from another stream, or from one that was deleted or has expired. Read the transcript again without it.`;
  throw new RelayError("bad_cursor", message);
}

function foldPage(log: Log, query: PageQuery): Transcribed {
  for (const range of pageRanges(log, query)) {
    const builder = new TranscriptBuilder(query, range);
    for (const chunk of keptEvents(log, range.after, range.through)) builder.add(chunk);
    const page = builder.finish();
    if (page) return page;
  }
  throw new Error("The last range gave no page.");
}
