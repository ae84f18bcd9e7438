import { isTerminal } from "../events/kinds.ts";
import type { Notice, RelayEvent } from "../events/types.ts";
import { queryOf, tokenOf, urlOf } from "./address.ts";
import { ClientError, passing } from "./errors.ts";
import { request } from "./request.ts";
import { backoff, sleep } from "./retry.ts";
import { socket } from "./socket.ts";
import { sse } from "./sse.ts";
import { SILENCE_MS, unlessSilent } from "./timeout.ts";
import type { StreamEvent, SubscribeOptions, Subscription, Transport } from "./types.ts";

type EndNotice = Extract<Notice, { kind: "relay.end" }>;

const TRANSPORTS: Record<string, Transport> = { sse, ws: socket };

const RELATIVE_STARTS = ["now", "run"];

/** A connection that lasted this long was healthy, even if the stream was idle. */
const HEALTHY_MS = 10_000;

/** A cursor and a filter, read over one connection after another. */
export class Reader implements Subscription {
  cursor: string | undefined;
  readonly #options: SubscribeOptions;
  readonly #transport: Transport;
  readonly #life = new AbortController();
  #connection = new AbortController();
  #kinds: readonly string[];
  #filterChanges: Promise<unknown> = Promise.resolve();
  #token: string | undefined;
  #expiredToken: string | undefined;
  /** Where the connection began, until its first event. It lies behind any gap, so it waits for that to be reported. */
  #start: string | undefined;
  #failures = 0;
  #events: AsyncGenerator<StreamEvent, void> | undefined;

  constructor(options: SubscribeOptions) {
    const transport = TRANSPORTS[options.transport ?? "sse"];
    if (!transport) throw new ClientError("bad_options", '`transport` must be "sse" or "ws".');
    // A bad address throws here, and not in a later callback.
    urlOf(options);
    this.#transport = transport;
    this.#options = options;
    this.#kinds = options.kinds ?? [];
    this.cursor = options.after;
  }

  readonly close = (): void => {
    this.#life.abort();
    this.#connection.abort();
  };

  /** Reconnects on both transports: a change within the connection would apply at a place that the reader is not at. */
  setFilter(kinds: readonly string[]): Promise<void> {
    const change = this.#filterChanges.then(async () => {
      const options = this.#options;
      const url = urlOf(options, "history", { kinds, after: "now", limit: 1, raw: options.raw });
      const connection = new AbortController();
      const check = async (): Promise<unknown> =>
        (await request(url, await tokenOf(options), { fetch: options.fetch, signal: connection.signal })).text();
      await unlessSilent(check(), connection, this.#silenceMs);
      this.#kinds = kinds;
      this.#connection.abort();
    });
    this.#filterChanges = change.catch(() => {});
    return change;
  }

  [Symbol.asyncIterator](): AsyncGenerator<StreamEvent, void> {
    this.#events ??= this.#read();
    return this.#events;
  }

  get #silenceMs(): number {
    return this.#options.silenceMs ?? SILENCE_MS;
  }

  async *#read(): AsyncGenerator<StreamEvent, void> {
    const { signal, onState } = this.#options;
    const life = this.#life.signal;
    signal?.addEventListener("abort", this.close);
    if (signal?.aborted) this.close();
    try {
      onState?.({ status: "connecting" });
      while (!life.aborted) {
        const startedAt = Date.now();
        const error = yield* this.#readConnection();
        if (!error || life.aborted) continue;
        if (!this.#canRetry(error)) throw error;
        if (Date.now() - startedAt > HEALTHY_MS) this.#failures = 0;
        const delayMs = backoff(this.#failures++, error);
        onState?.({ status: "reconnecting", error, delayMs });
        await sleep(delayMs, life);
      }
    } finally {
      this.close();
      signal?.removeEventListener("abort", this.close);
      onState?.({ status: "closed" });
    }
  }

  /** Returns why the connection ended, or nothing if that was no fault. */
  async *#readConnection(): AsyncGenerator<StreamEvent, ClientError | undefined> {
    const connection = new AbortController();
    const { signal } = connection;
    this.#connection = connection;
    try {
      this.#token = await this.#wait(tokenOf(this.#options));
      for await (const event of this.#receive(signal)) {
        if (signal.aborted) return;
        if (event.kind === "relay.end") return this.#end(event.data);
        const delivered = this.#advance(event);
        if (delivered) yield delivered;
      }
    } catch (error) {
      if (error instanceof ClientError) return error;
      if (!signal.aborted) throw error;
    } finally {
      connection.abort();
    }
  }

  async *#receive(signal: AbortSignal): AsyncGenerator<RelayEvent | Notice, void> {
    const options = this.#options;
    const { until, compact, raw, fetch } = options;
    const query = { ...queryOf(options), kinds: this.#kinds, after: this.cursor, until, compact, raw, hello: true };
    const batches = this.#transport({
      urlOf: (route) => urlOf(options, route, query),
      token: this.#token,
      silenceMs: this.#silenceMs,
      signal,
      fetch,
    });
    for (;;) {
      const { done, value } = await this.#wait(batches.next());
      if (value === "renew") return;
      if (done) throw passing("network", "The connection to the relay closed");
      yield* value;
    }
  }

  /** Moves the cursor past an event, and returns the event if it is one for the consumer. */
  #advance(event: RelayEvent | Notice): StreamEvent | undefined {
    if (event.kind === "relay.open") {
      this.#start = event.data.cursor;
      if (!this.cursor || RELATIVE_STARTS.includes(this.cursor)) this.cursor = this.#start;
      this.#options.onState?.({ status: "open" });
    }
    if (event.kind === "relay.gap") this.cursor = this.#start ?? this.cursor;
    if (event.kind === "relay.gap" || event.kind === "relay.error") return event;
    if (!("seq" in event)) return;

    this.#start = undefined;
    this.cursor = event.id;
    this.#failures = 0;
    // Waiting for `relay.end` is not enough: were it lost, a reconnect would wait for the next run.
    const { until } = this.#options;
    if (until && isTerminal(event.kind)) this.close();
    if (until === "action" && event.kind === "run.requires_action") this.close();
    return event;
  }

  #end({ reason, message, reconnect, retryAfter }: EndNotice["data"]): ClientError | undefined {
    if (reason !== "run_ended") return new ClientError(reason, message, { retryable: reconnect, retryAfter });
    this.close();
  }

  /** Only time spent waiting for the relay counts as silence; a slow consumer does not. */
  #wait<T>(work: Promise<T>): Promise<T> {
    const named = work.catch((cause) => Promise.reject(passing("network", "The connection broke", cause)));
    return unlessSilent(named, this.#connection, this.#silenceMs);
  }

  /** An expired token is worth another try for as long as the caller's function comes up with a different one. */
  #canRetry(error: ClientError): boolean {
    if (error.code !== "token_expired") return error.retryable;
    const fresh = this.#token !== this.#expiredToken;
    this.#expiredToken = this.#token;
    return fresh && typeof this.#options.token === "function";
  }
}
