import { isTerminal } from "../../events/kinds.ts";
import { withRevisions } from "../../events/revisions.ts";
import { isRunEvent, type RunData } from "../../events/types.ts";
import { cancel, transcript } from "../calls.ts";
import { hasCode, passing } from "../errors.ts";
import { backoff, sleep, unlessAborted } from "../retry.ts";
import { subscribe } from "../subscribe.ts";
import type { ConnectionState, StreamEvent } from "../types.ts";
import { Backend } from "./backend.ts";
import { chunksOf, failure, quietEnd } from "./chunks.ts";
import { Questions } from "./questions.ts";
import type { ChatConnection, Sending, UiChat, UiChunk, UiMessage } from "./types.ts";

/**
 * Keeps a `Chat` equal to the log. A subscription tells when the log has moved. Whenever the chat is not reading a
 * response then, it gets the transcript's news, and a run that is still going as a response to resume.
 */
export class Link {
  readonly questions = new Questions();
  readonly #chat: UiChat;
  readonly #connection: ChatConnection;
  readonly #backend: Backend;
  readonly #life = new AbortController();
  #log: { messages: UiMessage[]; cursor?: string } = { messages: [] };
  /** The latest run as the subscription knows it. `isNews` until the chat has been shown how it stands. */
  #run: (RunData & { id?: string; isOver: boolean; isNews: boolean }) | undefined;
  #isBehind = true;
  #isCatchingUp = false;
  /** Responses in a row that broke, and requests that failed. */
  #failures = 0;
  /** The latest request of this tab, and the cancel that is under way. */
  #sent: Promise<unknown> | undefined;
  #stopping: Promise<void> | undefined;
  #resumed: AbortController | undefined;
  #toResume: ReadableStream<UiChunk> | null = null;

  constructor(chat: UiChat, connection: ChatConnection) {
    this.#chat = chat;
    this.#connection = connection;
    this.#backend = new Backend(connection);
    void this.#watch();
    void this.catchUp();
  }

  async send(sending: Sending): Promise<ReadableStream<UiChunk>> {
    const { abortSignal = this.#life.signal, messages } = sending;
    const isAnswer = messages.at(-1)?.role === "assistant";
    this.questions.forget();
    // The request outlives `stop()`, which has to know when there is a run to cancel.
    const sent = this.#backend.send(sending);
    this.#sent = sent;
    try {
      const response = await unlessAborted(sent, abortSignal);
      this.#isBehind = true;
      return this.#read(response, new AbortController());
    } catch (error) {
      sent.then(({ body }) => body?.cancel()).catch(() => {});
      // A question that was refused stays on the page, so that it can be sent again.
      if (isAnswer) this.#isBehind = true;
      // Another tab has answered first, or has stopped the run.
      throw hasCode(error, "run_cancelled", ...(isAnswer ? ["no_run", "run_active"] : [])) ? quietEnd() : error;
    }
  }

  /** The response that `Chat` is being asked to resume. If the app asks by itself, there is none. */
  takeResumed(): ReadableStream<UiChunk> | null {
    const chunks = this.#toResume;
    this.#toResume = null;
    return chunks;
  }

  async cancel(): Promise<void> {
    if (!this.#isBusy && !this.#isBehind && this.#run?.isOver) return;
    this.#stopping ??= this.#cancel()
      .catch((error: Error) => this.#resume(failure(error.message)))
      .finally(() => {
        this.#stopping = undefined;
        this.#fallBehind();
      });
    await this.#stopping;
  }

  close(): void {
    this.#life.abort();
  }

  /** Call it whenever the chat may have become idle. */
  async catchUp(): Promise<void> {
    if (this.#isCatchingUp) return;
    this.#isCatchingUp = true;
    while (this.#isBehind && !this.#isBusy && !this.#life.signal.aborted) {
      this.#isBehind = false;
      await this.#showNews().catch(async (error) => {
        if (await this.#pause(error)) this.#isBehind = true;
      });
    }
    this.#isCatchingUp = false;
  }

  get #isBusy(): boolean {
    return this.#stopping !== undefined || this.#chat.status === "submitted" || this.#chat.status === "streaming";
  }

  #fallBehind(): void {
    this.#isBehind = true;
    void this.catchUp();
  }

  async #watch(): Promise<void> {
    const { signal } = this.#life;
    const onState = (state: ConnectionState): void => {
      if (state.status === "open") this.#fallBehind();
      this.#connection.onState?.(state);
    };
    // An idle WebSocket lets the stream's object hibernate.
    const transport = typeof WebSocket === "undefined" ? "sse" : "ws";
    const options = { transport, kinds: ["user.message", "run.*"], after: "run", signal, onState } as const;
    while (!signal.aborted) {
      try {
        for await (const event of subscribe({ ...(await this.#backend.address()), ...options })) this.#hear(event);
      } catch (error) {
        if (hasCode(error, "stream_deleted", "stream_expired")) this.#run = undefined;
        else if (!(await this.#pause(error))) return;
      }
    }
  }

  #hear(event: StreamEvent): void {
    if (isRunEvent(event)) this.#run = { ...event.data, id: event.runId, isOver: isTerminal(event.kind), isNews: true };
    // The question has to be shown before the response goes on.
    else if (event.kind === "user.message") this.#resumed?.abort();
    this.#fallBehind();
  }

  async #showNews(): Promise<void> {
    const [chat, sent, isFirst] = [this.#chat, this.#sent, !this.#log.cursor];
    const isOvertaken = (): boolean => this.#isBusy || this.#sent !== sent || this.#life.signal.aborted;
    const { messages, cursor } = await this.#readLog();
    if (isOvertaken()) {
      if (isFirst) chat.messages = withRevisions([...messages, ...chat.messages]);
      this.#isBehind = true;
      return;
    }
    const [last, run] = [messages.at(-1), this.#run];
    chat.messages = last ? messages.with(-1, this.questions.carryOver(last, chat.messages.at(-1))) : [];
    const logged = messages.findLast(({ id }) => id === run?.id);
    if (!run || !logged) return;

    if (run.isNews && logged === last) await this.#showOutcome(run);
    run.isNews = false;
    if (run.isOver || (run.action && this.questions.cover(run.action))) return;
    const connection = new AbortController();
    const response = await this.#backend.resume(cursor, this.#life.signal);
    if (isOvertaken() || response.status === 204) {
      this.#isBehind ||= response.status !== 204;
      return response.body?.cancel();
    }
    this.#resumed = connection;
    await this.#resume(this.#read(response, connection, logged));
  }

  async #readLog(): Promise<{ messages: UiMessage[]; cursor: string }> {
    const address = { ...(await this.#backend.address()), signal: this.#life.signal };
    const { messages, cursor, gap } = await transcript<UiMessage>({
      ...address,
      format: "ai-sdk",
      after: this.#log.cursor,
    });
    const log = { messages: withRevisions(gap ? messages : [...this.#log.messages, ...messages]), cursor };
    this.#log = log;
    return log;
  }

  /** A transcript has no place for an error, which every tab is to show. */
  async #showOutcome({ status, error }: RunData): Promise<void> {
    if (status !== "failed" && status !== "expired") this.#chat.clearError();
    else if (this.#chat.status !== "error") await this.#resume(failure(error?.message || `The run ${status}.`));
  }

  #read(response: Response, connection: AbortController, logged?: UiMessage): ReadableStream<UiChunk> {
    const inspect = (chunk: UiChunk): void => {
      if (chunk.type === "finish") this.#failures = 0;
      this.questions.hear(chunk, logged);
    };
    const onBreak = (): void => void this.#pause().then(() => this.#fallBehind());
    return chunksOf(response, { connection, inspect, onBreak });
  }

  #resume(chunks: ReadableStream<UiChunk>): Promise<void> {
    this.#toResume = chunks;
    return this.#chat.resumeStream();
  }

  async #cancel(): Promise<void> {
    const sent = this.#sent;
    const tryOnce = async (): Promise<unknown> =>
      cancel(await this.#backend.address()).catch((error) => {
        if (!hasCode(error, "no_run")) throw error;
      });
    const isOnItsWay = this.#chat.status === "submitted";
    if (!(await tryOnce()) && isOnItsWay && (await sent?.catch(() => {}))) await tryOnce();
  }

  /** Waits before another try. If that cannot help, it shows the error and gives false. */
  async #pause(cause?: unknown): Promise<boolean> {
    const { signal } = this.#life;
    const error = passing("network", "The connection broke", cause);
    if (error.retryable) await sleep(backoff(this.#failures++, error), signal);
    else if (!signal.aborted && !this.#isBusy) await this.#resume(failure(error.message));
    return error.retryable;
  }
}
