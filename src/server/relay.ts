import { parseBase, type Query, urlOf } from "../client/address.ts";
import {
  type Accepted,
  type ChatFormat,
  cancel,
  type MessagesPage,
  type RunsPage,
  type TranscriptQuery,
  transcript,
} from "../client/calls.ts";
import { ClientError } from "../client/errors.ts";
import { type Init, postOf, request, requestJson } from "../client/request.ts";
import { subscribe } from "../client/subscribe.ts";
import type { Fetch, StreamAddress, StreamEvent, SubscribeOptions, Subscription } from "../client/types.ts";
import type { Note, NoteChange } from "../events/notes.ts";
import type { QueuedMessage, RoundStatus } from "../events/round.ts";
import type { StreamStatus } from "../events/status.ts";
import type { Failure, Publication } from "../events/types.ts";
import { keptAlive, sendSource } from "./bodies.ts";
import { retried } from "./retried.ts";
import type {
  CallOptions,
  Claim,
  Command,
  CommandOptions,
  Grant,
  Ingested,
  IngestOptions,
  IngestSource,
  RelayOptions,
  RunRequest,
  RunView,
  ToolOutputs,
} from "./types.ts";

/** The others describe the hop from the relay, and would be wrong on the next. */
const FORWARDED_HEADERS = /^(content-type|cache-control|x-accel-buffering|x-vercel-ai-ui-message-stream)$/;

/** How a relay is reached, and what the runtime around it offers. */
export interface Route extends Omit<RelayOptions, "key"> {
  key: string | undefined;
  /** The relay is part of this Worker, and `url` leads nowhere. */
  isLocal?: boolean;
  waitUntil?: (work: Promise<unknown>) => void;
}

/** A relay's routes as methods. Each throws a `ClientError` with the relay's code and message. */
export class Relay {
  /** Where browsers reach the relay. Undefined for one inside this Worker. */
  readonly url: string | undefined;
  /** Keeps a Worker alive for work that outlasts its response. Elsewhere it does nothing. */
  readonly waitUntil: (work: Promise<unknown>) => void;
  readonly #base: URL;
  readonly #key: string | undefined;
  readonly #fetch: Fetch;

  constructor({ url, key, fetch: send = (url, init) => fetch(url, init), isLocal, waitUntil = () => {} }: Route) {
    if (!key && !isLocal) throw new ClientError("bad_options", "`key` is missing. Give the relay's RELAY_API_KEY.");
    this.#base = parseBase(url);
    this.#key = key?.trim();
    this.#fetch = send;
    this.url = isLocal ? undefined : this.#base.href;
    this.waitUntil = waitUntil;
  }

  /** Sends a request to the relay as it is, without the key. Inside a Worker, a vendor's SDK needs it for `proxyUrl`. */
  readonly fetch = (input: string | URL | Request, init?: RequestInit): Promise<Response> => {
    const given = new Request(input as Request, init);
    const { url, method, headers, body, signal } = given;
    return this.#fetch(url, { method, headers, body, signal, duplex: "half" } as RequestInit);
  };

  /** Starts a run, or continues the waiting one if `body` answers its calls. */
  readonly run = ((stream: string, run: RunRequest, options?: CommandOptions) =>
    this.#command(stream, "runs", { dialect: "auto", ...run }, options)) as Command<RunRequest>;

  /** Answers the calls that the run waits for. Without `round`, it has to answer them all. */
  readonly toolOutputs = ((stream: string, answers: ToolOutputs, options?: CommandOptions) =>
    this.#command(stream, "tool-outputs", answers, options)) as Command<ToolOutputs>;

  /** Adds events of your own, or a user's message. */
  publish(stream: string, events: Publication | Publication[], options?: CommandOptions): Promise<Accepted> {
    return this.#command(stream, "publish", events, options) as Promise<Accepted>;
  }

  /** Cancels the active run. It is never repeated, as a repeat could hit the next run. */
  cancel(stream: string, options?: CallOptions): Promise<Accepted> {
    return cancel(this.#address(stream, options));
  }

  /**
   * Relays an event stream that you hold, and resolves once all of it is stored or its run was cancelled.
   *
   * @example
   * await relay.ingest(id, (abortSignal) => streamText({ model, messages, abortSignal }).toUIMessageStream());
   */
  async ingest(stream: string, source: IngestSource, options: IngestOptions = {}): Promise<Ingested> {
    const url = this.#urlOf(stream, "ingest", { dialect: options.dialect ?? "auto", ifBusy: options.ifBusy });
    const unread = new AbortController();
    const send = (body: Init["body"]): Promise<Ingested> => {
      const init: Init = { method: "POST", headers: { "Content-Type": "text/event-stream" }, duplex: "half", body };
      return requestJson(url, this.#key, { ...init, ...this.#via(options) });
    };
    try {
      const ingested = await sendSource(source, unread.signal, send);
      if (ingested.cancelled) unread.abort();
      return ingested;
    } catch (error) {
      unread.abort();
      throw error;
    }
  }

  /** Reads the conversation so far: as runs, or with `format` as a chat library's messages. */
  transcript(stream: string, query?: TranscriptQuery & CallOptions & { format?: "events" }): Promise<RunsPage>;
  transcript<Message = { id: string; role: string }>(
    stream: string,
    query: TranscriptQuery & CallOptions & { format: ChatFormat },
  ): Promise<MessagesPage<Message>>;
  transcript(stream: string, query?: CallOptions): Promise<unknown> {
    return retried(() => transcript({ ...query, ...this.#address(stream, query) }), query);
  }

  /** The active run from its start, or the run after `after`, as a response. It is a 204 if there is none. */
  resume(stream: string, view: Partial<RunView> & CallOptions & { after?: string } = {}): Promise<Response> {
    const { format, kinds, until, tools, after } = view;
    return retried(
      () => this.#streamed(this.#urlOf(stream, "stream", { format, kinds, until, tools, after }), this.#via(view)),
      view,
    );
  }

  /** Reads the stream's events, as the client's `subscribe` does. */
  subscribe(
    stream: string,
    options?: Omit<SubscribeOptions, "url" | "stream" | "token" | "fetch" | "transport">,
  ): Subscription & AsyncIterable<StreamEvent> {
    return subscribe({ ...options, ...this.#address(stream, options) });
  }

  status(stream: string, options?: CallOptions): Promise<StreamStatus> {
    return this.#repeatable(this.#urlOf(stream), this.#via(options));
  }

  /** Tells which calls the run waits for, and which messages wait for the run. */
  round(stream: string, options?: CallOptions): Promise<RoundStatus> {
    return this.#repeatable(this.#urlOf(stream, "round"), this.#via(options));
  }

  /** Takes waiting calls for one backend, and gives those that no other has taken. */
  claim(stream: string, claim: Claim): Promise<Pick<Claim, "toolCallIds">> {
    return this.#repeatable(this.#urlOf(stream, "claim"), postOf(claim));
  }

  /** Lets a message wait for its turn. It leaves the queue when `run` is called with it. */
  enqueue(stream: string, queued: QueuedMessage): Promise<Accepted> {
    return this.#repeatable(this.#urlOf(stream, "queue"), postOf(queued));
  }

  /** Logs a queued message that cannot be sent, together with a failed run. */
  failQueued(stream: string, failed: { id: string; error: Failure; ifVersion?: string }): Promise<Accepted> {
    return this.#repeatable(this.#urlOf(stream, "queue/fail"), postOf(failed));
  }

  /** Reads the values that are kept beside the stream's log. */
  notes<Value>(stream: string): Promise<{ notes: Note<Value>[] }> {
    return this.#repeatable(this.#urlOf(stream, "notes"), {});
  }

  /** Sets, renews or removes a note. */
  changeNote(stream: string, change: NoteChange): Promise<{ existed: boolean }> {
    return this.#repeatable(this.#urlOf(stream, "notes"), postOf(change));
  }

  /** Deletes the stream, and ends its run and its subscribers. */
  async delete(stream: string, options?: CallOptions): Promise<void> {
    await retried(() => request(this.#urlOf(stream), this.#key, { method: "DELETE", ...this.#via(options) }), options);
  }

  /** Makes a token for a browser. `stream` is an id, or a prefix that ends in `*`. */
  token(stream: string, grant?: Grant): Promise<{ token: string; expiresAt: number }> {
    return this.#repeatable(new URL("v1/tokens", this.#base), postOf({ ...grant, stream }));
  }

  /** The base URL with which a vendor's SDK calls `upstream` through the relay, and its answers reach `stream`. */
  proxyUrl(stream: string, upstream: string): string {
    return this.#urlOf(stream, `proxy/${encodeURIComponent(upstream)}`).href;
  }

  #repeatable<T>(url: URL, init: Init): Promise<T> {
    return retried(() => requestJson(url, this.#key, { ...init, fetch: this.#fetch }), init);
  }

  /** Every try has the same key, so the relay acts once. */
  async #command(
    stream: string,
    route: string,
    body: unknown,
    options: CommandOptions & Partial<RunView> = {},
  ): Promise<Accepted | Response> {
    const { idempotencyKey = crypto.randomUUID(), format, kinds, until, tools } = options;
    if (!/^[ -~]+$/.test(idempotencyKey))
      throw new ClientError("bad_options", "`idempotencyKey` must be printable ASCII.");
    const url = this.#urlOf(stream, route, { format, kinds, until, tools });
    const init = { ...postOf(body, { "Idempotency-Key": idempotencyKey }), ...this.#via(options) };
    return retried<Accepted | Response>(
      () => (format ? this.#streamed(url, init) : requestJson(url, this.#key, init)),
      options,
    );
  }

  /** The body is handed on untouched, so a Worker runs no code for each event. */
  async #streamed(url: URL, init: Init): Promise<Response> {
    const response = await request(url, this.#key, init);
    const { status, headers } = response;
    const forwarded = [...headers].filter(([name]) => FORWARDED_HEADERS.test(name));
    return new Response(status === 204 ? null : keptAlive(response), { status, headers: forwarded });
  }

  #address(stream: string, options?: CallOptions): StreamAddress {
    return { url: this.#base, stream, token: this.#key, ...this.#via(options) };
  }

  #via(options?: CallOptions): Pick<Init, "fetch" | "signal"> {
    return { fetch: this.#fetch, signal: options?.signal };
  }

  #urlOf(stream: string, route?: string, query?: Query): URL {
    return urlOf({ url: this.#base, stream }, route, query);
  }
}
