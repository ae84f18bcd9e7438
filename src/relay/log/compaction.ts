// Shrinks a stretch of the log to what a transcript needs. Raw frames and events that no transcript reads are left
// out, and a delta that only adds text to a part is merged into the one before it. The result is still a list of
// events, and every filter and format folds it into the same transcript as the single events.

import { parseJson, str } from "../../base/json.ts";
import { isOfTranscript } from "../../events/transcript.ts";
import type { RelayEvent } from "../../events/types.ts";
import { type Entry, envelopeOf, exactEvent, type UnsharedOutput } from "./entry.ts";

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
  return envelopeOf(entry).runId ? { event: exactEvent(entry) } : undefined;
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

/** How a plain delta's JSON looks around its text. The next delta of its part nearly always looks the same. */
interface DeltaShape {
  /** From after its `ts` to the text's opening quote, and from the closing quote on. */
  before: string;
  after: string;
  delta: PlainDelta;
}

const afterTs = (json: string): number => json.indexOf(",", json.indexOf('"ts":'));

function shapeOf({ kind, json }: Entry, text: string, delta: PlainDelta): DeltaShape | undefined {
  const [field, after] = kind === "step.delta" ? ["arguments", '"}]}}'] : ["text", '"}}'];
  const rest = JSON.stringify(text).slice(1, -1) + after;
  if (!json.endsWith(`"${field}":"${rest}`)) return undefined;
  return { before: json.slice(afterTs(json), -rest.length), after, delta };
}

const ESCAPE_OR_QUOTE = /["\\]/;

/** The text of an entry that has this shape. */
function textIn({ json }: Entry, { before, after }: DeltaShape): string | undefined {
  const start = afterTs(json);
  const textStart = start + before.length;
  // `startsWith` would compare a character at a time.
  if (json.slice(start, textStart) !== before || !json.endsWith(after)) return undefined;
  const text = json.slice(textStart, -after.length);
  return ESCAPE_OR_QUOTE.test(text) ? str(parseJson(`"${text}"`).value) : text;
}

/**
 * Compacts entries as they come. A merged delta stands where its first piece stood. It gathers pieces across other
 * parts and other runs, which may interleave with it, but not across any other event of its own run, whose meaning
 * can depend on what came before.
 */
export class Compactor {
  readonly #events: KeptEvent[] = [];
  readonly #growingByRun = new Map<string | undefined, Map<string, PlainDelta>>();
  /** Of the last event, if that was a plain delta. It spares parsing nearly every delta. */
  #last: { kind: string; shape?: DeltaShape } | undefined;
  #mark: string | undefined;

  add(entry: Entry): void {
    this.#mark = entry.mark || this.#mark;
    const shape = entry.kind === this.#last?.kind && !entry.unshared ? this.#last.shape : undefined;
    const text = shape && textIn(entry, shape);
    if (text) shape.delta.append(text);
    else this.#addParsed(entry);
  }

  finish(): KeptEvent[] {
    const last = this.#events.at(-1);
    if (last) last.mark = this.#mark;
    return this.#events;
  }

  #addParsed(entry: Entry): void {
    const kept = toKept(entry);
    if (!kept) return;
    const { runId } = kept.event;
    const delta = kept.unshared ? undefined : plainDeltaOf(kept.event);
    if (!delta) {
      this.#last = undefined;
      this.#growingByRun.delete(runId);
      this.#events.push(kept);
      return;
    }
    const growing = this.#growingByRun.get(runId) ?? new Map<string, PlainDelta>();
    let merged = growing.get(delta.part);
    if (merged?.variant === delta.variant) merged.append(delta.text);
    else {
      merged = delta;
      this.#growingByRun.set(runId, growing.set(delta.part, delta));
      this.#events.push(kept);
    }
    this.#last = { kind: entry.kind, shape: shapeOf(entry, delta.text, merged) };
  }
}
