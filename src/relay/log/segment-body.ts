// How compacted events are stored: as the JSON `[mayRound, strings, rows]`, with a row for each event.
//
// A run says much twice. Its ids are in every event, a call's arguments in three, and a message's closing event repeats
// the text of its deltas. So these are stored once, in `strings`. Every transcript unpacks its segments, and most rows
// need no more for that than a few look-ups.

import { fromPortable, isObject, mayRound } from "../../base/json.ts";
import { eventId } from "../../events/cursor.ts";
import { isMessageEvent, type MessageData, type RelayEvent, type Subagent } from "../../events/types.ts";
import type { KeptEvent } from "./compaction.ts";
import type { UnsharedOutput } from "./entry.ts";

/** How a row's `data` is stored. */
const PLAIN = 0;
/** Its `text` is left out, and is what the message's deltas in this segment add up to. */
const AS_SAID = 1;
/** `~<index>` stands for each long string in it. */
const SHARED = 2;

const REFERENCE = "~";
const SHORTEST_SHARED = 16;

/** `seq` and `ts` count from the row before. An id is an index in `strings`, whose first stands for none. */
type EventRow = [
  seq: number,
  ts: number,
  kind: string,
  runId: number,
  stepId: number,
  messageId: number,
  threadId: number,
  synthetic: 0 | 1,
  form: typeof PLAIN | typeof AS_SAID | typeof SHARED,
  data: unknown,
  rare?: { subagent?: Subagent; unshared?: UnsharedOutput[]; mark?: string },
];

/** What each message's deltas add up to so far. */
type SaidByMessage = Map<string | undefined, string>;

function noteSaid(said: SaidByMessage, event: RelayEvent): void {
  if (event.kind !== "message.delta") return;
  said.set(event.messageId, (said.get(event.messageId) ?? "") + (event.data.text ?? ""));
}

export function packSegment(events: KeptEvent[]): string {
  const indexes = new Map<string | undefined, number>([[undefined, 0]]);
  const indexOf = (text: string | undefined): number => {
    const index = indexes.get(text) ?? indexes.size;
    indexes.set(text, index);
    return index;
  };
  const share = (text: string): string =>
    text.length < SHORTEST_SHARED && !text.startsWith(REFERENCE) ? text : `${REFERENCE}${indexOf(text)}`;
  const said: SaidByMessage = new Map();
  const storedData = (event: RelayEvent): [EventRow[8], unknown] => {
    const { data } = event;
    if (isMessageEvent(event) && event.data.text === said.get(event.messageId))
      return [AS_SAID, { ...event.data, text: "" }];
    const hasCalls = event.kind === "run.requires_action" || (isObject(data) && "toolCalls" in data);
    return hasCalls ? [SHARED, mapStrings(data, share)] : [PLAIN, data];
  };

  const rows = events.map(({ event, unshared, mark }, at): EventRow => {
    const { seq, ts, kind, runId, stepId, messageId, threadId, synthetic, subagent } = event;
    const previous = events[at - 1]?.event ?? { seq: 0, ts: 0 };
    noteSaid(said, event);
    const ids = [indexOf(runId), indexOf(stepId), indexOf(messageId), indexOf(threadId)] as const;
    const row: EventRow = [seq - previous.seq, ts - previous.ts, kind, ...ids, synthetic ? 1 : 0, ...storedData(event)];
    if (subagent || unshared || mark) row.push({ subagent, unshared, mark });
    return row;
  });
  const json = JSON.stringify(rows);
  return `[${mayRound(json)},${JSON.stringify([...indexes.keys()])},${json}]`;
}

export function unpackSegment(body: string, epoch: string): KeptEvent[] {
  const parsed: [boolean, (string | undefined)[], EventRow[]] = body.startsWith("[true")
    ? fromPortable(body)
    : JSON.parse(body);
  const [, strings, rows] = parsed;
  strings[0] = undefined;
  const resolve = (text: string): string =>
    text.startsWith(REFERENCE) ? (strings[Number(text.slice(1))] ?? "") : text;
  const said: SaidByMessage = new Map();
  let seq = 0;
  let ts = 0;
  // Destructuring a row would take longer than all the rest.
  return rows.map((row) => {
    seq += row[0];
    ts += row[1];
    const form = row[8];
    const rare = row[10];
    const event = {
      id: eventId(epoch, seq),
      seq,
      kind: row[2],
      ts,
      threadId: strings[row[6]],
      runId: strings[row[3]],
      stepId: strings[row[4]],
      messageId: strings[row[5]],
      subagent: rare?.subagent,
      synthetic: row[7] === 1 || undefined,
      data: form === SHARED ? mapStrings(row[9], resolve) : row[9],
    } as RelayEvent;
    noteSaid(said, event);
    if (form === AS_SAID) (event.data as MessageData).text = said.get(event.messageId) ?? "";
    return { event, unshared: rare?.unshared, mark: rare?.mark };
  });
}

/** A copy of a JSON value, with each string in it changed. */
function mapStrings(value: unknown, change: (text: string) => string): unknown {
  if (typeof value === "string") return change(value);
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, change));
  if (!isObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, mapStrings(item, change)]));
}
