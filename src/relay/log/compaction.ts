// Shrinks a stretch of the log to what a transcript needs. Raw frames and events that no transcript reads are left
// out, and a delta that only adds text to a part is merged into the one before it. The result is still a list of
// events, and every filter and format folds it into the same transcript as the single events.

import { isOfTranscript } from "../../events/transcript.ts";
import type { RelayEvent } from "../../events/types.ts";
import { type Entry, exactEvent, type UnsharedOutput } from "./entry.ts";

/** An event that transcripts read, with what was stored beside it. */
export interface KeptEvent {
  event: RelayEvent;
  unshared?: UnsharedOutput[];
  /** In a compacted stretch, the last event has the stretch's last `Entry.mark`. */
  mark?: string;
}

/** Whether compacting leaves every event of this kind as it is. */
export const survivesCompaction = (kind: string): boolean => isOfTranscript(kind) && !kind.endsWith(".delta");

/** The entry as transcripts read it, if they do. The chat formats also read a run's `app.*` and `stream.*` events. */
export function toKept(entry: Entry): KeptEvent | undefined {
  const { kind, unshared } = entry;
  if (unshared) return { event: exactEvent(entry), unshared: JSON.parse(unshared) };
  if (isOfTranscript(kind)) return { event: exactEvent(entry) };
  if (!kind.startsWith("app.") && !kind.startsWith("stream.")) return undefined;
  const event = exactEvent(entry);
  return event.runId ? { event } : undefined;
}

/** A delta that does nothing but add text to a part. */
interface PlainDelta {
  part: string;
  /** Two deltas of a part merge only if this is the same. */
  variant: string;
  text: string;
  append(more: string): void;
}

const PROSE_FIELDS = ["index", "text"];
const CALL_FIELDS = ["index", "type", "arguments"];

const hasOnly = (data: object, fields: string[]): boolean => Object.keys(data).every((key) => fields.includes(key));

function plainDeltaOf(event: RelayEvent): PlainDelta | undefined {
  const { kind, threadId, stepId, messageId, subagent } = event;
  const source = `${threadId} ${stepId} ${subagent?.id}`;
  if (event.kind === "message.delta" || event.kind === "reasoning.delta") {
    const { data } = event;
    if (!data.text || !hasOnly(data, PROSE_FIELDS)) return undefined;
    const part = `${kind} ${kind === "message.delta" ? messageId : stepId}`;
    const append = (more: string): void => {
      data.text += more;
    };
    return { part, variant: `${source} ${data.index}`, text: data.text, append };
  }
  const [call, another] = event.kind === "step.delta" ? event.data.toolCalls : [];
  if (!call?.arguments || another || !hasOnly(call, CALL_FIELDS)) return undefined;
  const append = (more: string): void => {
    call.arguments += more;
  };
  return { part: `${kind} ${stepId} ${call.index}`, variant: `${source} ${call.type}`, text: call.arguments, append };
}

/**
 * A merged delta stands where its first piece stood. It gathers pieces across other parts and other runs, which may
 * interleave with it, but not across any other event of its own run, whose meaning can depend on what came before.
 */
export function compactRuns(entries: Entry[]): KeptEvent[] {
  const result: KeptEvent[] = [];
  const growingByRun = new Map<string | undefined, Map<string, PlainDelta>>();
  for (const entry of entries) {
    const kept = toKept(entry);
    if (!kept) continue;
    const { runId } = kept.event;
    const delta = kept.unshared ? undefined : plainDeltaOf(kept.event);
    if (!delta) {
      growingByRun.delete(runId);
      result.push(kept);
      continue;
    }
    const growing = growingByRun.get(runId) ?? new Map<string, PlainDelta>();
    const earlier = growing.get(delta.part);
    if (earlier?.variant === delta.variant) earlier.append(delta.text);
    else {
      growingByRun.set(runId, growing.set(delta.part, delta));
      result.push(kept);
    }
  }
  const last = result.at(-1);
  if (last) last.mark = entries.findLast(({ mark }) => mark)?.mark;
  return result;
}
