// How compacted events are stored: as the JSON `[strings, rows]`, with a row for each event.
//
// A run says much twice. Its ids are in every event, a call's arguments in three, and a message's closing event repeats
// the text of its deltas. So each long string is stored once, in `strings`, and `~<index>` stands for it in the rows.

import { fromPortable, mayRound } from "../../base/json.ts";
import { toBytes, toText } from "../../base/text.ts";
import { eventId } from "../../events/cursor.ts";
import { isMessageEvent, type RelayEvent } from "../../events/types.ts";
import type { KeptEvent } from "./compaction.ts";

const REFERENCE = "~";
const SHORTEST_SHARED = 8;

/** Stands for the text that a message's deltas in this segment add up to. */
const AS_SAID = 0;

/** `seq` and `ts` count from the row before. Absent values are `null`, or left off the end. */
// biome-ignore lint/suspicious/noExplicitAny: the other columns are as `packSegment` lists them.
type EventRow = [seq: number, ts: number, kind: string, ...columns: any[]];

/** Adds up each message's deltas as the events pass. */
class SaidSoFar {
  readonly #byMessage = new Map<string | undefined, string>();

  note(event: RelayEvent): void {
    if (event.kind === "message.delta") this.#byMessage.set(event.messageId, this.of(event) + (event.data.text ?? ""));
  }

  of({ messageId }: RelayEvent): string {
    return this.#byMessage.get(messageId) ?? "";
  }
}

export function packSegment(events: KeptEvent[]): Uint8Array {
  const said = new SaidSoFar();
  let previous = { seq: 0, ts: 0 };
  const rows = events.map(({ event, unshared, mark }) => {
    const { seq, ts, kind, runId, stepId, messageId, threadId, synthetic, subagent } = event;
    said.note(event);
    const repeats = isMessageEvent(event) && event.data.text === said.of(event);
    const data = repeats ? { ...event.data, text: AS_SAID } : event.data;
    const row: EventRow = [seq - previous.seq, ts - previous.ts, kind, data];
    row.push(runId, stepId, messageId, threadId, synthetic, subagent, unshared, mark);
    while (row.at(-1) === undefined) row.pop();
    previous = event;
    return row;
  });
  const indexes = new Map<string, number>();
  const json = JSON.stringify(rows, (_key, value: unknown) => {
    if (typeof value !== "string") return value;
    if (value.length < SHORTEST_SHARED && !value.startsWith(REFERENCE)) return value;
    if (!indexes.has(value)) indexes.set(value, indexes.size);
    return `${REFERENCE}${indexes.get(value)}`;
  });
  return toBytes(`[${JSON.stringify([...indexes.keys()])},${json}]`);
}

export function unpackSegment(bytes: Uint8Array, epoch: string): KeptEvent[] {
  const text = toText(bytes);
  const [strings, rows]: [string[], EventRow[]] = mayRound(text) ? fromPortable(text) : JSON.parse(text);
  resolveReferences(rows, strings);
  const said = new SaidSoFar();
  let [seq, ts] = [0, 0];
  return rows.map(([seqStep, tsStep, kind, data, ...optional]) => {
    const [runId, stepId, messageId, threadId, synthetic, subagent, unshared, mark] = optional.map(orUndefined);
    seq += seqStep;
    ts += tsStep;
    const id = eventId(epoch, seq);
    const event = { id, seq, kind, ts, threadId, runId, stepId, messageId, subagent, synthetic, data } as RelayEvent;
    said.note(event);
    if (isMessageEvent(event) && data.text === AS_SAID) data.text = said.of(event);
    return { event, unshared, mark };
  });
}

const orUndefined = <T>(value: T | null): T | undefined => value ?? undefined;

function resolveReferences(container: object, strings: string[]): void {
  const values = container as Record<string, unknown>;
  for (const key of Array.isArray(container) ? container.keys() : Object.keys(container)) {
    const value = values[key];
    if (typeof value === "string" && value.startsWith(REFERENCE)) values[key] = strings[Number(value.slice(1))];
    else if (typeof value === "object" && value !== null) resolveReferences(value, strings);
  }
}
