import { isOfTranscript } from "../../events/transcript.ts";
import { FORMATS } from "../formats/registry.ts";
import { isInScope } from "../formats/select.ts";
import type { View } from "../formats/view.ts";
import { envelopeOf } from "../log/entry.ts";
import type { Log } from "../log/log.ts";
import { cursorAt, type Position, startOf } from "./backlog.ts";
import { readsKind, TranscriptBuilder } from "./conversation.ts";
import type { AuthorizedRead } from "./subscription.ts";

/** The conversation so far, as the JSON text `{runs, cursor, gap}` or `{messages, cursor, gap}`. */
export function transcriptPage(
  log: Log,
  position: Position,
  { view, after }: AuthorizedRead,
  limit = view.run ? 1 : Infinity,
): string {
  // Without a cursor the reader wants it all, so whatever retention has dropped is a gap.
  const start = startOf(after ?? cursorAt(position, 0), position, view.filter);
  const from = limit === Infinity ? start.seq : startOfLastRuns(log, start.seq, position.head, view, limit);
  const conversation = new TranscriptBuilder(view, limit);
  for (const entry of log.entries(from, position.head)) conversation.add(entry);
  const { json, isCut, unfinishedAfter = position.head } = conversation.finish();

  const { chat } = FORMATS[view.format];
  const cursor = cursorAt(position, chat?.resumesByReplay ? unfinishedAfter : position.head);
  const gap = isCut || (start.gap !== undefined && from === start.seq);
  return `{"${chat ? "messages" : "runs"}":${json},"cursor":${JSON.stringify(cursor)},"gap":${gap}}`;
}

/**
 * Reads back from the head to a place from which the last `limit` runs are whole. That is the start of one run more,
 * as a user's message can stand in the middle of the run before its own.
 */
function startOfLastRuns(log: Log, oldest: number, head: number, view: View, limit: number): number {
  const unstarted = new Set<string | undefined>();
  // The runs that the view shows, and the one among them whose first shown event is the earliest.
  const wanted = new Set<string | undefined>();
  let earliest: string | undefined;
  for (const entry of log.entriesBackFrom(head)) {
    if (entry.seq <= oldest) break;
    if (!isOfTranscript(entry.kind)) continue;
    const { runId, synthetic } = envelopeOf(entry);
    if (!runId) continue;
    if (readsKind(view, entry.kind)) {
      earliest = runId;
      if (isInScope(entry, view)) wanted.add(runId);
    }
    // A start that failed is a run of this one event.
    if (entry.kind === "run.created") unstarted.delete(runId);
    else if (entry.kind !== "run.failed" || !synthetic) unstarted.add(runId);
    const whole = wanted.size - (wanted.has(earliest) ? 1 : 0);
    if (entry.kind === "run.created" && unstarted.size === 0 && whole >= limit) return entry.seq - 1;
  }
  return oldest;
}
