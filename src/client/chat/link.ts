// Keeps a `Chat` equal to the log. A subscription tells when the log has moved. Whenever the chat is not reading a
// response then, it gets the transcript's news, and a run that is still going as a response to resume. So a response
// that breaks or is given up loses nothing: the chat only falls behind, and catches up.

import type { Failure } from "../../events/types.ts";
import { cancel } from "../calls.ts";
import { hasCode, passing } from "../errors.ts";
import { sleep, unlessAborted } from "../retry.ts";
import { SILENCE_MS, unlessSilent } from "../timeout.ts";
import type { ConnectionState, StreamEvent } from "../types.ts";
import type { Backend } from "./backend.ts";
import { chunksOf, failure, quietEnd } from "./chunks.ts";
import { LoadedPages } from "./pages.ts";
import { Questions } from "./questions.ts";
import type { QueueView } from "./queue.ts";
import { RefusedQuestion } from "./refused.ts";
import { ChatRetries, type RetriedTask } from "./retries.ts";
import type { SnapshotStore } from "./store.ts";
import type { ChatConnection, Sending, UiChat, UiChunk, UiMessage, UiPart } from "./types.ts";
import { LogWatch } from "./watch.ts";

const FIRST_TURNS = 20;

/** How often the backend is reminded of a queue that does not move. */
const REMIND_MS = 15_000;

/** What outlasts a link, as a chat that was disposed can connect again. */
interface LinkParts {
  chat: UiChat;
  connection: ChatConnection;
  backend: Backend;
  store: SnapshotStore;
  queue: QueueView;
}

export class Link {
  readonly questions = new Questions();
  readonly #chat: UiChat;
  readonly #connection: ChatConnection;
  readonly #backend: Backend;
  readonly #store: SnapshotStore;
  readonly #queue: QueueView;
  readonly #pages: LoadedPages;
  readonly #refused: RefusedQuestion;
  readonly #retries: ChatRetries;
  readonly #life = new AbortController();
  readonly #watch = new LogWatch();
  #isBehind = true;
  #isCatchingUp = false;
  /** The latest request of this tab, and the cancel that is under way. */
  #sent: Promise<unknown> | undefined;
  #stopping: Promise<void> | undefined;
  #loadingOlder: Promise<void> | undefined;
  #reminder: Promise<void> | undefined;
  /** The latest response, and the last message of the post that it answers. One that was resumed answers none. */
  #response: { connection: AbortController; postedId?: string } | undefined;
  #toResume: ReadableStream<UiChunk> | null = null;
  /** The log's last message and its failure, when the chat was last shown them. */
  #outcome: { id?: string; errorText?: string } = {};

  constructor({ chat, connection, backend, store, queue }: LinkParts) {
    this.#chat = chat;
    this.#connection = connection;
    this.#backend = backend;
    this.#store = store;
    this.#queue = queue;
    this.#refused = new RefusedQuestion(chat, queue);
    this.#retries = new ChatRetries(store, this.#life.signal);
    this.#pages = new LoadedPages(backend, connection.pageSize ?? FIRST_TURNS, this.#life.signal);
    this.#follow();
    void this.catchUp();
  }

  get isClosed(): boolean {
    return this.#life.signal.aborted;
  }

  /** A new message has to wait for an answer, or for earlier messages. */
  get mustQueue(): boolean {
    return this.#isBusy || this.#queue.hasWaiting;
  }

  async send(sending: Sending): Promise<ReadableStream<UiChunk>> {
    const { abortSignal = this.#life.signal } = sending;
    const [connection, runBefore] = [new AbortController(), this.#watch.run];
    const outputs = this.questions.outputsIn(sending.messages.at(-1));
    // A new message may be refused, and the calls then still wait.
    if (sending.messages.at(-1)?.role === "assistant") this.questions.forget();
    this.#response = { connection, postedId: sending.messages.at(-1)?.id };
    this.#refused.giveWayTo(sending);
    // The request outlives `stop()`, which has to know when there is a run to cancel.
    const sent = this.#backend.send(sending);
    this.#sent = sent;
    try {
      const response = await unlessAborted(unlessSilent(sent, connection, SILENCE_MS), abortSignal);
      this.#isBehind = true;
      // The backend admits the user again, who may have been signed out.
      if (this.#watch.hasGivenUp) this.#follow();
      return this.#read(response, connection);
    } catch (error) {
      sent.then(({ body }) => body?.cancel()).catch(() => {});
      throw this.#explain(error, sending, outputs, this.#watch.run !== runBefore);
    }
  }

  /** Whether it is this link that asks `Chat` to resume, and not the app. */
  get isResuming(): boolean {
    return this.#toResume !== null;
  }

  /** The response that `Chat` is being asked to resume. */
  takeResumed(): ReadableStream<UiChunk> | null {
    const chunks = this.#toResume;
    this.#toResume = null;
    return chunks;
  }

  async cancel(): Promise<void> {
    if (!this.#isBusy && !this.#isBehind && this.#watch.run?.isOver) return;
    this.#stopping ??= this.#cancel()
      .catch((error: Error) => this.#resume(failure(error.message)))
      .finally(() => {
        this.#stopping = undefined;
        this.#fallBehind();
      });
    await this.#stopping;
  }

  loadOlder(): Promise<void> {
    this.#loadingOlder ??= this.#showOlder().finally(() => {
      this.#loadingOlder = undefined;
    });
    return this.#loadingOlder;
  }

  close(): void {
    this.#life.abort();
  }

  /** Call it whenever the chat may have become idle. */
  async catchUp(): Promise<void> {
    if (this.#isCatchingUp) return;
    this.#isCatchingUp = true;
    while (this.#isBehind && !this.#isBusy && !this.isClosed) {
      this.#isBehind = false;
      await this.#showNews().catch(async (error) => {
        if (await this.#pause("news", error)) this.#isBehind = true;
      });
    }
    this.#isCatchingUp = false;
  }

  get #isBusy(): boolean {
    return this.#stopping !== undefined || this.#chat.status === "submitted" || this.#chat.status === "streaming";
  }

  #follow(): void {
    void this.#watch.follow(this.#backend, this.#life.signal, {
      onEvent: (event) => this.#hear(event),
      onState: (state) => this.#hearState(state),
      onFailure: (error) => this.#pause("subscription", error),
    });
  }

  #fallBehind(): void {
    this.#isBehind = true;
    void this.catchUp();
  }

  #hearState(state: ConnectionState): void {
    if (state.status === "open") {
      this.#retries.resetBackoff();
      this.#retries.setBroken("subscription", false);
      this.#fallBehind();
    } else if (state.status === "reconnecting" && !hasCode(state.error, "token_expired", "stream_expired")) {
      // The line that has just died under the subscription has most likely taken the response along.
      const hasJustDied = hasCode(state.error, "silent") && !this.#retries.isBroken("subscription");
      if (hasJustDied) this.#leaveResponse(state.error);
      this.#retries.setBroken("subscription", true);
    }
    this.#connection.onState?.(state);
  }

  #hear(event: StreamEvent): void {
    const postedId = this.#response?.postedId;
    // The question has to be shown before a resumed response goes on.
    if (event.kind === "user.message" && !postedId) this.#leaveResponse();
    if (event.kind === "user.queued") {
      this.#queue.list(event.data);
      // Another tab was first, and its answer is the one to show.
      if (event.data.id === postedId) this.#leaveResponse();
    }
    this.#fallBehind();
  }

  #leaveResponse(reason?: unknown): void {
    this.#isBehind = true;
    this.#response?.connection.abort(reason);
  }

  async #showNews(): Promise<void> {
    const sent = this.#sent;
    const isOvertaken = (): boolean => this.#isBusy || this.#sent !== sent || this.isClosed;
    const cursor = await this.#pages.readNews();
    const { messages } = this.#pages;
    if (isOvertaken()) {
      // The user has not waited for the conversation to load.
      if (this.#store.get().isLoading) this.#prepend(messages);
      this.#isBehind = true;
    } else this.#show(messages);
    this.#hasLoaded();

    if (isOvertaken()) return;
    const [run, last] = [this.#watch.run, messages.at(-1)];
    await this.#showOutcome(last, Boolean(run?.isNews && run.id === last?.id));
    const logged = messages.findLast(({ id }) => id === run?.id);
    if (!run || !logged) return;
    run.isNews = false;
    if (run.isOver) return;
    if (run.action && this.questions.cover(run.action)) return this.#sendOutputs();

    const response = await this.#backend.resume(cursor, this.#life.signal);
    if (isOvertaken() || response.status === 204) {
      this.#isBehind ||= response.status !== 204;
      return response.body?.cancel();
    }
    this.#response = { connection: new AbortController() };
    await this.#resume(this.#read(response, this.#response.connection, logged));
  }

  #show(messages: UiMessage[]): void {
    const [chat, last] = [this.#chat, messages.at(-1)];
    const own = chat.messages.findLast(({ id }) => id === last?.id);
    if (!last) this.questions.forget();
    const shown = last ? messages.with(-1, this.questions.carryOver(last, own)) : [];
    const refused = this.#refused.after(messages);
    chat.messages = this.questions.setApart([...shown, ...refused]);
    if (refused.length === 0) this.#refused.settle([...messages, ...this.#pages.queued]);
    this.#queue.sync(this.#pages.queued, messages);
    if (this.#pages.queued.length > 0) this.#remindBackend();
  }

  /** `Chat` sends outputs when it is given one, but not after a response that broke or a post that failed. */
  #sendOutputs(): void {
    const [part] = this.questions.outputsIn(this.#chat.messages.at(-1));
    if (part && !this.questions.isHeld) void this.#chat.addToolOutput(part as never);
  }

  #holdOutputs(outputs: UiPart[], cause: unknown): void {
    this.questions.hold(outputs);
    const error = passing("network", "The connection broke", cause);
    if (!this.questions.isHeld || !error.retryable) return;
    void this.#retries.backOff(error).then(() => {
      this.questions.isHeld = false;
      this.#fallBehind();
    });
  }

  /** The request that was to start the next queued message may be gone. */
  #remindBackend(): void {
    this.#backend.attendQueue().catch(() => {});
    this.#reminder ??= sleep(REMIND_MS, this.#life.signal).then(() => {
      this.#reminder = undefined;
      this.#fallBehind();
    });
  }

  /** This is safe while the chat reads a response, which finds its message by id. */
  #prepend(older: UiMessage[]): void {
    const { messages } = this.#chat;
    const shown = new Set(messages.map(({ id }) => id));
    this.#chat.messages = this.questions.setApart([...older.filter(({ id }) => !shown.has(id)), ...messages]);
  }

  #hasLoaded(): void {
    const { hasOlder } = this.#pages;
    this.#retries.setBroken("news", false);
    this.#store.update({ isLoading: false, hasOlder });
    if (hasOlder && !this.#connection.pageSize) void this.loadOlder();
  }

  /** Without a `pageSize`, it goes on to the conversation's start. */
  async #showOlder(): Promise<void> {
    const { pageSize } = this.#connection;
    while (this.#pages.hasOlder && !this.isClosed) {
      try {
        this.#prepend(await this.#pages.readOlder(pageSize));
        this.#retries.setBroken("older", false);
        this.#store.update({ hasOlder: this.#pages.hasOlder });
        if (pageSize) return;
      } catch (error) {
        if (!(await this.#pause("older", error))) return;
      }
    }
  }

  /** The latest run's failure is the chat's `error` in every tab. Its message has it for longer than its events last. */
  async #showOutcome(last: UiMessage | undefined, hasRunMoved: boolean): Promise<void> {
    const errorText = (last?.metadata as { error?: Failure } | undefined)?.error?.message;
    const isNews = hasRunMoved || last?.id !== this.#outcome.id || errorText !== this.#outcome.errorText;
    this.#outcome = { id: last?.id, errorText };
    if (!isNews || this.#hasOwnError) return;
    if (errorText === undefined) this.#chat.clearError();
    else if (this.#chat.status !== "error") await this.#resume(failure(errorText));
  }

  /** Something has failed in this tab that the log knows nothing of. */
  get #hasOwnError(): boolean {
    return this.#refused.isHeld || this.questions.isHeld || this.#watch.hasGivenUp;
  }

  /** What to tell `Chat` of a post that failed. `hasRunMoved` if the log has told of a run meanwhile. */
  #explain(error: unknown, sending: Sending, outputs: UiPart[], hasRunMoved: boolean): unknown {
    if (hasCode(error, "run_cancelled") || (error as Error).name === "AbortError") return quietEnd();
    const mayHaveArrived = hasRunMoved && hasCode(error, "network", "silent");
    if (sending.messages.at(-1)?.role !== "assistant") {
      this.#refused.hold(sending, error);
      return mayHaveArrived ? quietEnd() : error;
    }
    this.#isBehind = true;
    // Another tab has answered first, or has stopped the run.
    if (hasCode(error, "no_run", "run_active")) return quietEnd();
    this.#holdOutputs(outputs, error);
    return mayHaveArrived ? quietEnd() : error;
  }

  #read(response: Response, connection: AbortController, logged?: UiMessage): ReadableStream<UiChunk> {
    const inspect = (chunk: UiChunk): void => {
      if (chunk.type === "finish") this.#retries.resetBackoff();
      this.questions.hear(chunk, logged);
      if (chunk.type === "tool-input-available") this.#chat.messages = this.questions.setApart(this.#chat.messages);
    };
    const onBreak = (): void => void this.#pause("news").then(() => this.#fallBehind());
    return chunksOf(response, { connection, inspect, onBreak });
  }

  #resume(chunks: ReadableStream<UiChunk>): Promise<void> {
    this.#toResume = chunks;
    return this.#chat.resumeStream();
  }

  async #cancel(): Promise<void> {
    const sent = this.#sent;
    const tryOnce = async (): Promise<unknown> =>
      cancel({ ...(await this.#backend.address()), silenceMs: SILENCE_MS }).catch((error) => {
        if (!hasCode(error, "no_run")) throw error;
      });
    const isOnItsWay = this.#chat.status === "submitted";
    if (!(await tryOnce()) && isOnItsWay && (await sent?.catch(() => {}))) await tryOnce();
  }

  /** Waits before another try. If that cannot help, it shows the error and gives false. */
  async #pause(task: RetriedTask, cause?: unknown): Promise<boolean> {
    if (this.isClosed) return false;
    const error = passing("network", "The connection broke", cause);
    this.#retries.setBroken(task, error.retryable);
    if (error.retryable) {
      await this.#retries.backOff(error);
      return true;
    }
    this.#store.update({ isLoading: false });
    if (!this.#isBusy) await this.#resume(failure(error.message));
    return false;
  }
}
