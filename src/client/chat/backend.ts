// The routes of `createChat`, as a page calls them.

import { parseBase } from "../address.ts";
import { postOf, request, requestJson } from "../request.ts";
import { SILENCE_MS, unlessSilent, withTimeout } from "../timeout.ts";
import type { Fetch, StreamAddress } from "../types.ts";
import type { ChatAccess, ChatApi, ChatConnection, ChatSummary, Sending } from "./types.ts";

/** For what answers at once and can be asked again. A page that waits longer than this looks frozen. */
export const PROMPT_MS = 10_000;

/** A backend may run tools before it answers a post, and may be stopped soon after the page hangs up. */
const POST_MS = 330_000;

const DEFAULT_TOKEN_SECONDS = 3600;

function routeOf({ api = "/api/chat" }: ChatApi, ...segments: string[]): URL {
  const url = parseBase(api);
  url.pathname = [url.pathname.slice(0, -1), ...segments.map(encodeURIComponent)].join("/");
  return url;
}

function get<T>(api: ChatApi, ...segments: string[]): Promise<T> {
  return requestJson(routeOf(api, ...segments), undefined, { fetch: withTimeout(api.fetch, PROMPT_MS) });
}

/**
 * The user's conversations, newest first.
 *
 * @example
 * for (const { id, title } of await listChats()) console.log(id, title);
 */
export async function listChats(api: ChatApi = {}): Promise<ChatSummary[]> {
  return (await get<{ chats: ChatSummary[] }>(api, "chats")).chats;
}

/**
 * Deletes one of the user's conversations, and ends its run.
 *
 * @example
 * await deleteChat({ id: "trip-to-lisbon" });
 */
export async function deleteChat(chat: ChatApi & { id: string }): Promise<void> {
  await request(routeOf(chat, chat.id), undefined, { method: "DELETE", fetch: withTimeout(chat.fetch, SILENCE_MS) });
}

/** The routes of one conversation. */
export class Backend {
  readonly #connection: ChatConnection;
  readonly #api: URL;
  #access: Promise<ChatAccess> | undefined;
  #renewAt = 0;
  #lastSent: Promise<unknown> = Promise.resolve();

  constructor(connection: ChatConnection) {
    this.#connection = connection;
    this.#api = parseBase(routeOf(connection));
  }

  /** The conversation's stream on the relay. */
  async address(): Promise<StreamAddress> {
    const { url, stream } = await this.#getAccess();
    const token = async (): Promise<string> => (await this.#getAccess()).token;
    return { url: new URL(url, this.#api), stream, token, silenceMs: PROMPT_MS };
  }

  send(sending: Sending): Promise<Response> {
    const sent = this.#post(sending, withTimeout(this.#connection.fetch, POST_MS, SILENCE_MS));
    this.#lastSent = unlessSilent(sent, new AbortController(), SILENCE_MS).catch(() => {});
    return sent;
  }

  /** Resolves when the message is in the queue. Posting it twice does no harm. */
  async enqueue(sending: Sending): Promise<void> {
    // Until the backend has started the message before it, this one would find the stream free and go first.
    await this.#lastSent;
    const body = { ...sending.body, queue: true };
    await (await this.#post({ ...sending, body }, withTimeout(this.#connection.fetch, SILENCE_MS))).text();
  }

  /** Makes the backend start the next queued message, if its turn has come. */
  async attendQueue(): Promise<void> {
    await get(this.#connection, this.#connection.id, "queue");
  }

  /** The run after the cursor, from its start. */
  resume(after: string, signal: AbortSignal): Promise<Response> {
    const url = routeOf(this.#connection, this.#connection.id, "stream");
    url.searchParams.set("after", after);
    return request(url, undefined, { signal, fetch: withTimeout(this.#connection.fetch, PROMPT_MS, SILENCE_MS) });
  }

  /** The backend has the history in the log, so only the last message travels. */
  #post({ trigger, messageId, messages, headers, body }: Sending, fetch: Fetch): Promise<Response> {
    const sent = { ...body, id: this.#connection.id, trigger, messageId, messages: messages.slice(-1) };
    return request(routeOf(this.#connection), undefined, { ...postOf(sent, withoutType(headers)), fetch });
  }

  /** A token is renewed at half its life. The page's own clock measures that, as it may differ from the relay's. */
  #getAccess(): Promise<ChatAccess> {
    if (this.#access && Date.now() < this.#renewAt) return this.#access;
    const askedAt = Date.now();
    this.#renewAt = Infinity;
    this.#access = get<ChatAccess>(this.#connection, this.#connection.id, "access");
    this.#access.then(
      ({ tokenSeconds = DEFAULT_TOKEN_SECONDS }) => {
        this.#renewAt = askedAt + (tokenSeconds * 1000) / 2;
      },
      () => {
        this.#access = undefined;
      },
    );
    return this.#access;
  }
}

const withoutType = (headers: Sending["headers"]): Record<string, string> =>
  Object.fromEntries([...new Headers(headers)].filter(([name]) => name !== "content-type"));
