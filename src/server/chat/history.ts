// Reads a conversation from its end, a page at a time, and only as far back as it is wanted. An edit is logged as a
// message with an earlier one's id, so the runs that were read are more than those that still stand.

import { MiB } from "../../base/limits.ts";
import type { RunsPage, TranscriptQuery } from "../../client/calls.ts";
import { withRevisions } from "../../events/revisions.ts";
import type { TranscriptRun } from "../../events/transcript.ts";
import type { UserMessage } from "../../events/types.ts";
import type { Relay } from "../relay.ts";
import { type HistoryEntry, messagesAs, textMessages } from "./messages.ts";
import type { ChatHistory } from "./types.ts";

/** A Worker has 128 MB, so no further page is read once so much JSON is held. */
const HELD_CHARS = 32 * MiB;

/** The runs in a page that is read only to find a message. */
const SEARCH_RUNS = 200;

export interface HistoryQuery {
  /** The message that continues the conversation. If it is an edit, the history ends where its original stood. */
  message: UserMessage;
  /** How many earlier runs are wanted. */
  runs: number;
}

export async function readHistory(relay: Relay, stream: string, query: HistoryQuery): Promise<ChatHistory> {
  const { message } = query;
  const wanted = Math.max(query.runs, 1);
  const limit = wanted === Infinity ? undefined : wanted;
  let logged: TranscriptRun[] = [];
  let entries: HistoryEntry[] = [];
  let heldChars = 0;
  let gap = false;
  // An edit may replace any number of runs, which are better passed in large pages.
  const pageLimit = limit && message.revises ? Math.max(limit, SEARCH_RUNS) : limit;
  for await (const page of pagesOf(relay, stream, { limit: pageLimit, unshared: true })) {
    logged = [...page.runs, ...logged];
    entries = entriesOf(logged, message);
    gap = page.gap || Boolean(page.before);
    if (!page.before || runsIn(entries).length >= wanted) break;
    heldChars += JSON.stringify(page.runs).length;
    if (heldChars > HELD_CHARS) break;
  }
  const lastRun = runsIn(entries).at(-1);
  const kept = lastRuns(entries, query.runs);
  return {
    messages: textMessages(kept),
    messagesAs: (format) => messagesAs(format, kept),
    runs: runsIn(kept),
    threadId: lastRun === logged.at(-1) ? lastRun?.threadId : undefined,
    gap: gap || kept.length < entries.length,
  };
}

/** Who wrote the message with this id and each one since. Without an id, who wrote each. Empty if it is not found. */
export async function authorsFrom(relay: Relay, stream: string, id?: string): Promise<UserMessage["userId"][]> {
  let logged: Omit<UserMessage, "text">[] = [];
  for await (const { runs } of pagesOf(relay, stream, { limit: SEARCH_RUNS, kinds: ["user.message", "run.*"] })) {
    const messages = runs.flatMap(({ input = [] }) => input);
    logged = [...messages.map(({ id, userId, revises }) => ({ id, userId, revises })), ...logged];
    if (logged.some((message) => message.id === id)) break;
  }
  const standing = withRevisions(logged);
  const start = id === undefined ? 0 : standing.findIndex((message) => message.id === id);
  return start < 0 ? [] : standing.slice(start).map(({ userId }) => userId);
}

async function* pagesOf(relay: Relay, stream: string, query: TranscriptQuery): AsyncGenerator<RunsPage> {
  let before: string | undefined;
  do {
    const page = await relay.transcript(stream, { ...query, before });
    yield page;
    before = page.before ?? undefined;
  } while (before);
}

function entriesOf(runs: TranscriptRun[], next: UserMessage): HistoryEntry[] {
  // The browser chooses a message's id, which must not pass for a run's.
  const entryOf = (message: UserMessage) => ({ id: `user ${message.id}`, revises: message.revises, message });
  const logged = runs.flatMap((run, index) => [...(run.input ?? []).map(entryOf), { id: `run ${index}`, run }]);
  return withRevisions([...logged, entryOf(next)]);
}

const runsIn = (entries: HistoryEntry[]): TranscriptRun[] =>
  entries.flatMap((entry) => ("run" in entry ? [entry.run] : []));

/** The last `count` runs, each with the messages that led to it, and the new message. */
function lastRuns(entries: HistoryEntry[], count: number): HistoryEntry[] {
  const places = entries.flatMap((entry, place) => ("run" in entry ? [place] : []));
  const lastLeftOut = places[places.length - count - 1] ?? -1;
  return entries.slice(lastLeftOut + 1);
}
