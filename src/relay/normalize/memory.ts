// What the log cannot tell of the open runs. It is stored whenever it changes, so no delta may change it.

import type { Decision } from "./decisions.ts";
import type { ResponseState } from "./response-state.ts";
import { defined } from "./shapes.ts";

export interface Memory {
  /** The responses under way, without their cursors. */
  turns: ResponseState[];
  decisions?: Decision[];
}

export function toMemory(responses: ResponseState[], decisions: Decision[] | undefined): Memory {
  return defined({ turns: responses.map(({ cursor: _cursor, ...stored }) => stored), decisions });
}

/** `dialect` is that of the stream's latest run. */
export function responsesIn(memory: Memory | undefined, dialect: string | undefined): ResponseState[] {
  return (memory?.turns ?? []).map((stored) => (stored.own ? stored : fromOlderFormat(stored, dialect)));
}

/** The fields of storage formats 1 and 2 that every provider has. */
const SHARED_FIELDS = new Set([
  ...["runId", "responseId", "dialect", "threadId", "model", "steps", "calls", "earlierCalls"],
  ...["usage", "earlierUsage", "ending", "waiting", "answered", "reply", "openLanes"],
]);

/** Formats 1 and 2 keep a provider's own fields among the others, and format 1 names no dialect. */
function fromOlderFormat(stored: ResponseState, dialect: string | undefined): ResponseState {
  const fields = Object.entries(stored);
  const shared = Object.fromEntries(fields.filter(([key]) => SHARED_FIELDS.has(key)));
  const own = Object.fromEntries(fields.filter(([key]) => !SHARED_FIELDS.has(key)));
  return { dialect, ...shared, own: { ...own, storageFormat: stored.dialect ? 2 : 1 } } as unknown as ResponseState;
}
