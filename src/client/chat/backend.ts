import { parseBase } from "../address.ts";
import { postOf, request, requestJson } from "../request.ts";
import type { StreamAddress } from "../types.ts";
import type { ChatAccess, ChatConnection, Sending } from "./types.ts";

/** Half of a token's life. The page's own clock measures it, as it may differ from the relay's. */
const ACCESS_MS = 30 * 60_000;

/** The routes of `createChat`, as a page calls them. */
export class Backend {
  readonly #connection: ChatConnection;
  readonly #api: URL;
  #access: { given: Promise<ChatAccess>; until: number } | undefined;

  constructor(connection: ChatConnection) {
    this.#connection = connection;
    this.#api = parseBase(connection.api ?? "/api/chat");
  }

  /** The conversation's stream on the relay. */
  async address(): Promise<StreamAddress> {
    const { url, stream } = await this.#getAccess();
    return { url: new URL(url, this.#api), stream, token: async () => (await this.#getAccess()).token };
  }

  /** The backend has the history in the log, so only the last message travels. */
  send({ trigger, messageId, messages, headers, body }: Sending): Promise<Response> {
    const { id, fetch } = this.#connection;
    const url = new URL(this.#api);
    url.pathname = url.pathname.slice(0, -1);
    const sent = { ...body, id, trigger, messageId, messages: messages.slice(-1) };
    return request(url, undefined, { ...postOf(sent, withoutType(headers)), fetch });
  }

  /** The run after the cursor, from its start. */
  resume(after: string, signal: AbortSignal): Promise<Response> {
    const url = this.#urlOf("stream");
    url.searchParams.set("after", after);
    return request(url, undefined, { signal, fetch: this.#connection.fetch });
  }

  #getAccess(): Promise<ChatAccess> {
    if (!this.#access || this.#access.until < Date.now()) {
      const given = requestJson<ChatAccess>(this.#urlOf("access"), undefined, { fetch: this.#connection.fetch });
      this.#access = { given, until: Date.now() + ACCESS_MS };
      given.catch(() => {
        this.#access = undefined;
      });
    }
    return this.#access.given;
  }

  #urlOf(route: string): URL {
    return new URL(`${encodeURIComponent(this.#connection.id)}/${route}${this.#api.search}`, this.#api);
  }
}

const withoutType = (headers: Sending["headers"]): Record<string, string> =>
  Object.fromEntries([...new Headers(headers)].filter(([name]) => name !== "content-type"));
