// The part of a conversation that a page has loaded: its latest turns at first, then the news after them, and older
// turns on request. An edit replaces messages on any earlier page, so the pages are kept as the log has them, and
// revisions are applied to their join.

import { withRevisions } from "../../events/revisions.ts";
import type { UserMessage } from "../../events/types.ts";
import { type MessagesPage, type TranscriptQuery, transcript } from "../calls.ts";
import type { Backend } from "./backend.ts";
import type { UiMessage } from "./types.ts";

export class LoadedPages {
  /** The conversation as it stands, as far back as it is loaded. */
  messages: UiMessage[] = [];
  /** The messages that waited for their turn when the news were last read. */
  queued: UserMessage[] = [];
  /** Where the news begin. There is none until the first page has come. */
  cursor: string | undefined;
  readonly #backend: Backend;
  readonly #turns: number;
  readonly #signal: AbortSignal;
  #logged: UiMessage[] = [];
  #before: string | undefined;

  /** `turns` is the size of the first page. */
  constructor(backend: Backend, turns: number, signal: AbortSignal) {
    this.#backend = backend;
    this.#turns = turns;
    this.#signal = signal;
  }

  get hasOlder(): boolean {
    return this.#before !== undefined;
  }

  /** Resolves with the new cursor. */
  async readNews(): Promise<string> {
    const news = this.cursor ? await this.#read({ after: this.cursor }) : undefined;
    // News with a gap do not join what is loaded, which may even belong to a stream that was deleted.
    const isJoined = news !== undefined && !news.gap;
    const page = isJoined ? news : await this.#read({ limit: this.#turns });
    if (!isJoined) this.#before = page.before ?? undefined;
    this.#keep(isJoined ? [...this.#logged, ...page.messages] : page.messages);
    this.queued = page.queued ?? [];
    this.cursor = page.cursor;
    return page.cursor;
  }

  /**
   * Reads this many older turns, or as many as the relay gives at once, and goes on past any that an edit has
   * replaced. It resolves with the messages that now stand before the others.
   */
  async readOlder(turns: number | undefined): Promise<UiMessage[]> {
    while (this.#before) {
      const before = this.#before;
      const page = await this.#read({ before, limit: turns });
      if (this.#before !== before) break;
      const known = new Set(this.#logged.map(({ id }) => id));
      this.#before = page.before ?? undefined;
      this.#keep([...page.messages, ...this.#logged]);
      const added = this.messages.filter(({ id }) => !known.has(id));
      if (added.length > 0) return added;
    }
    return [];
  }

  #keep(logged: UiMessage[]): void {
    this.#logged = logged;
    this.messages = withRevisions(logged);
  }

  async #read(query: TranscriptQuery): Promise<MessagesPage<UiMessage>> {
    const address = await this.#backend.address();
    return transcript<UiMessage>({ ...address, ...query, format: "ai-sdk", signal: this.#signal });
  }
}
