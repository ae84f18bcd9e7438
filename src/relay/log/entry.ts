import { mayRound, parseExact } from "../../base/json.ts";
import { toBytes, toText } from "../../base/text.ts";
import { eventId } from "../../events/cursor.ts";
import type { Draft, RawFrame, RelayEvent } from "../../events/types.ts";
import { packRawFrame, rawFrameJson } from "./raw-frame.ts";

/** A tool's output that the model has seen and subscribers may not. */
export interface UnsharedOutput {
  toolCallId: string;
  output: string;
}

/** An event on its way into the log. */
export interface Recorded {
  draft: Draft;
  raw?: RawFrame;
  /** The upstream's own position after this event: a feed's event id, or a response's sequence number. */
  mark?: string;
  /** Stored with the event, for the transcripts that the key holder reads. It is never sent with the event. */
  unshared?: UnsharedOutput[];
}

/** An event as it is stored and sent. It is serialized once; filtering and framing need no parsing. */
export interface Entry {
  seq: number;
  kind: string;
  /** The event's JSON, without `raw`. */
  json: string;
  /** What `packRawFrame` makes of `raw`. */
  raw: string;
  /** The JSON of `mark`; empty where the event has none. */
  mark: string;
  /** The JSON of `unshared`, which only `packForStorage` writes. */
  unshared?: string;
}

export function toEntry({ draft, raw, mark, unshared }: Recorded, epoch: string, seq: number): Entry {
  const { kind, threadId, runId, stepId, messageId, subagent, synthetic, data } = draft;
  const id = eventId(epoch, seq);
  const event = { id, seq, kind, ts: Date.now(), threadId, runId, stepId, messageId, subagent, synthetic, data };
  const entry = { seq, kind, json: JSON.stringify(event), raw: packRawFrame(raw), mark: JSON.stringify(mark) ?? "" };
  return unshared?.length ? { ...entry, unshared: JSON.stringify(unshared) } : entry;
}

export const toEvent = (entry: Entry): RelayEvent => JSON.parse(entry.json);

/** `data` is an entry's last field, and no string before it can hold these quotes unescaped. */
const DATA = ',"data":';

/** An event without its `data`, which may be large. */
export function envelopeOf({ json }: Entry): Omit<RelayEvent, "data"> {
  const at = json.indexOf(DATA);
  return JSON.parse(at < 0 ? json : `${json.slice(0, at)}}`);
}

/** An event whose large integers keep their digits when it is serialized again. */
export function exactEvent(entry: Entry): RelayEvent {
  const { json } = entry;
  if (!mayRound(json)) return toEvent(entry);
  const { value: data, fault } = parseExact(json.slice(json.indexOf(DATA) + DATA.length, -1));
  return fault ? toEvent(entry) : ({ ...envelopeOf(entry), data } as RelayEvent);
}

export const sizeOf = (entry: Entry): number => entry.json.length + entry.raw.length + (entry.unshared?.length ?? 0);

export const sizeOfAll = (entries: Entry[]): number => entries.reduce((sum, entry) => sum + sizeOf(entry), 0);

/** A line for each entry, with tabs between its fields. No field can hold a tab or a line break. */
const lineOf = ({ kind, json, raw, mark }: Entry): string => `${kind}\t${json}\t${raw}\t${mark}`;

/** For an Edge, which never gets unshared outputs. One of an earlier release knows a frame only as JSON. */
export const pack = (entries: Entry[]): Uint8Array =>
  toBytes(entries.map((entry) => lineOf({ ...entry, raw: rawFrameJson(entry.raw) })).join("\n"));

export function packForStorage(entries: Entry[]): Uint8Array {
  const lines = entries.map((entry) => (entry.unshared ? `${lineOf(entry)}\t${entry.unshared}` : lineOf(entry)));
  return toBytes(lines.join("\n"));
}

export function unpack(bytes: Uint8Array, firstSeq: number): Entry[] {
  if (bytes.length === 0) return [];
  return toText(bytes)
    .split("\n")
    .map((line, index) => {
      const [kind = "", json = "", raw = "", mark = "", unshared] = line.split("\t");
      return { seq: firstSeq + index, kind, json, raw, mark, unshared };
    });
}
