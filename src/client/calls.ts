// What a token can ask for besides a subscription. Each is one request, which is not repeated.

import type { TranscriptRun } from "../events/transcript.ts";
import type { Answers, UserMessage } from "../events/types.ts";
import { type Query, queryOf, tokenOf, urlOf } from "./address.ts";
import { type Init, postOf, requestJson } from "./request.ts";
import { SILENCE_MS, unlessSilent, withTimeout } from "./timeout.ts";
import type { Selection, StreamAddress } from "./types.ts";

export type ChatFormat = "ai-sdk" | "ag-ui";

export interface TranscriptQuery extends Selection {
  /** Keep only this many of the last runs. */
  limit?: number;
  /** The `before` of a transcript that you have. The answer then holds the runs that precede that one's. */
  before?: string;
  /** With the API key: include the tool outputs that were not shared. */
  unshared?: boolean;
}

interface Page {
  /** A subscription after this cursor continues the transcript. */
  cursor: string;
  /** Pass it as `before` to get the older runs. It is null if there are none. */
  before: string | null;
  /** Older events are missing from it. */
  gap: boolean;
  /** The messages that wait for their turn, if there are any. */
  queued?: UserMessage[];
}

export interface RunsPage extends Page {
  runs: TranscriptRun[];
}

export interface MessagesPage<Message> extends Page {
  messages: Message[];
}

/** The relay has taken a command. */
export interface Accepted {
  stream: string;
  /** The command's events come after this cursor. */
  cursor: string;
}

/** The relay answers an approval when the upstream has, and by default it gives an upstream five minutes. */
const APPROVAL_SILENCE_MS = 330_000;

async function call<T>(address: StreamAddress, route: string, query: Query, init?: Init): Promise<T> {
  const { fetch, signal, silenceMs = SILENCE_MS } = address;
  const url = urlOf(address, route, query);
  const token = await unlessSilent(tokenOf(address), new AbortController(), silenceMs);
  return requestJson(url, token, { ...init, fetch: withTimeout(fetch, silenceMs), signal });
}

/**
 * Reads the conversation so far: as runs, or with `format` as a chat library's messages.
 *
 * @example
 * const { runs, cursor } = await transcript({ url, stream, token });
 * subscribe({ url, stream, token, after: cursor, onEvent });
 */
export function transcript(options: StreamAddress & TranscriptQuery & { format?: "events" }): Promise<RunsPage>;
export function transcript<Message = { id: string; role: string }>(
  options: StreamAddress & TranscriptQuery & { format: ChatFormat },
): Promise<MessagesPage<Message>>;
export function transcript(options: StreamAddress & TranscriptQuery & { format?: string }): Promise<Page> {
  const { format, limit, before, unshared } = options;
  return call(options, "transcript", { ...queryOf(options), format, limit, before, unshared });
}

/**
 * Cancels the active run, with a token that can `cancel`. If there is none, it throws with the code `no_run`.
 *
 * @example
 * await cancel({ url, stream, token });
 */
export const cancel = (options: StreamAddress): Promise<Accepted> => call(options, "cancel", {}, { method: "POST" });

/**
 * Approves or denies all the calls that the run waits for, with a token that can `approve`.
 *
 * @example
 * await approve({ url, stream, token, approvals: [{ toolCallId, approve: true }] });
 */
export function approve(options: StreamAddress & Pick<Answers, "approvals">): Promise<Accepted> {
  const { approvals, silenceMs = APPROVAL_SILENCE_MS } = options;
  return call({ ...options, silenceMs }, "tool-outputs", {}, postOf({ approvals }));
}
