import { isTerminal } from "../events/kinds.ts";
import { queryOf, tokenOf, urlOf } from "./address.ts";
import { ClientError, passing } from "./errors.ts";
import { request } from "./request.ts";
import { backoff, sleep, unlessAborted } from "./retry.ts";
import { socket } from "./socket.ts";
import { sse } from "./sse.ts";
import type { StreamEvent, SubscribeOptions, Subscription, Transport } from "./types.ts";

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
      const init = { fetch: options.fetch, signal: AbortSignal.timeout(this.#silenceMs) };
      await (await request(url, await tokenOf(options), init)).text();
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
    return this.#options.silenceMs ?? 40_000;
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

  /** Returns why the connection ended, or nothing if this side ended it. */
  async *#readConnection(): AsyncGenerator<StreamEvent, ClientError | undefined> {
    const { until, compact, raw, fetch, onState } = this.#options;
    const connection = new AbortController();
    const { signal } = connection;
    this.#connection = connection;
    const urlOfRoute = (route: string): URL =>
      urlOf(this.#options, route, {
        ...queryOf(this.#options),
        kinds: this.#kinds,
        after: this.cursor,
        until,
        compact,
        raw,
        hello: true,
      });
    let start: string | undefined;
    try {
      this.#token = await this.#wait(tokenOf(this.#options));
      const batches = this.#transport({
        urlOf: urlOfRoute,
        token: this.#token,
        silenceMs: this.#silenceMs,
        signal,
        fetch,
      });
      for (;;) {
        const { done, value } = await this.#wait(batches.next());
        if (done) return passing("network", "The connection to the relay closed");
        for (const event of value) {
          if (signal.aborted) return;
          if (event.kind === "relay.open") {
            // The start lies behind any gap, so it must not replace a cursor before that gap has been reported.
            start = event.data.cursor;
            if (!this.cursor || RELATIVE_STARTS.includes(this.cursor)) this.cursor = start;
            onState?.({ status: "open" });
          } else if (event.kind === "relay.end") {
            const { reason, message, reconnect, retryAfter } = event.data;
            if (reason !== "run_ended") return new ClientError(reason, message, { retryable: reconnect, retryAfter });
            this.close();
          } else if (event.kind === "relay.gap" || event.kind === "relay.error") {
            if (event.kind === "relay.gap") this.cursor = start ?? this.cursor;
            yield event;
          } else if ("seq" in event) {
            start = undefined;
            this.cursor = event.id;
            this.#failures = 0;
            // Waiting for `relay.end` is not enough: were it lost, a reconnect would wait for the next run.
            if ((until && isTerminal(event.kind)) || (until === "action" && event.kind === "run.requires_action"))
              this.close();
            yield event;
          }
        }
      }
    } catch (error) {
      if (error instanceof ClientError) return error;
      if (!signal.aborted) throw error;
      return;
    } finally {
      connection.abort();
    }
  }

  /** Only time spent waiting for the relay counts as silence; a slow consumer does not. */
  #wait<T>(work: Promise<T>): Promise<T> {
    const connection = this.#connection;
    const giveUp = (): void => connection.abort(passing("silent", `No answer for ${this.#silenceMs} ms`));
    const timer = setTimeout(giveUp, this.#silenceMs);
    const named = work.catch((cause) => Promise.reject(passing("network", "The connection broke", cause)));
    return unlessAborted(named, connection.signal).finally(() => clearTimeout(timer));
  }

  /** An expired token is worth another try for as long as the caller's function comes up with a different one. */
  #canRetry(error: ClientError): boolean {
    if (error.code !== "token_expired") return error.retryable;
    const fresh = this.#token !== this.#expiredToken;
    this.#expiredToken = this.#token;
    return fresh && typeof this.#options.token === "function";
  }
}
