// Some gateways leave out the blank line between two events. SSE then makes one event of both, with two lines of data.

import type { EventSourceMessage } from "eventsource-parser";
import { parseJson } from "../../base/json.ts";
import { DONE, looksLikeJson } from "./decoder.ts";

const isWholeEvent = (line: string): boolean => line.trim() === DONE || (looksLikeJson(line) && !parseJson(line).fault);

/** Whether each line of `data` is an event by itself. JSON that is spread over lines never is. */
export const isGlued = (data: string): boolean => data.includes("\n") && data.split("\n").every(isWholeEvent);

/** The events of a block, which is the text between two blank lines. */
export function unglue(block: string): EventSourceMessage[] {
  const fields = [...block.matchAll(/^(data|event|id): ?([^\n]*)/gm)].map(([, name, value = ""]) => ({ name, value }));
  const events: EventSourceMessage[] = [];
  let current: Partial<EventSourceMessage> = {};
  const finish = (): void => {
    if (current.data !== undefined) events.push({ event: events.at(-1)?.event, ...current, data: current.data });
    current = {};
  };
  for (const { name, value } of fields) {
    // An event's fields can stand in any order, so the next event begins with the field that the block began with.
    if (current.data !== undefined && (name === "data" || name === fields[0]?.name)) finish();
    current[name as keyof EventSourceMessage] = value;
  }
  finish();
  return events;
}
