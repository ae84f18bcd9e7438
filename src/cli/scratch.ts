// The relay under test, and the one stream that the checks write to. No request is repeated, as that would hide a
// fault. A write that arrived after the deletion would make the stream anew, so deleting waits for those under way.

import { matchesStream } from "../base/stream-id.ts";
import { parseBase, type Query, urlOf } from "../client/address.ts";
import type { Accepted } from "../client/calls.ts";
import { type Init, postOf, request, requestJson } from "../client/request.ts";
import { withTimeout } from "../client/timeout.ts";
import type { Fetch, SubscribeOptions } from "../client/types.ts";
import type { StreamStatus } from "../events/status.ts";
import type { RelayEvent } from "../events/types.ts";
import { Listener } from "./listener.ts";

const REQUEST_MS = 20_000;
/** An ingest is answered when its body has ended. */
const INGEST_MS = 60_000;

/** A redirect leads to a sign-in page or loses the key, and either would pass for another fault. */
const direct: Fetch = (url, init) => fetch(url, { ...init, redirect: "manual" });

interface SlowIngest {
  write(text: string): void;
  /** Resolves when the relay has stored the whole body. */
  end(): Promise<unknown>;
}

export class ScratchStream {
  readonly id = `relay-check-${crypto.randomUUID()}`;
  readonly #base: URL;
  readonly #key: string;
  readonly #writes: Promise<unknown>[] = [];
  /** Ends each subscription and request body that is open. */
  readonly #closers: (() => void)[] = [];
  #isDeleted = false;

  constructor(url: string, key: string) {
    this.#base = parseBase(url);
    this.#key = key;
  }

  /** Whether a subscriber to the stream would make the relay call an upstream that follows this pattern. */
  isFollowedBy(pattern: string): boolean {
    return matchesStream(pattern, this.id);
  }

  /** Calls a route that belongs to no stream. */
  service<T>(path: string, init?: Init): Promise<T> {
    return this.#json(new URL(path, this.#base), path === "health" ? undefined : this.#key, init);
  }

  async token(kinds?: string[]): Promise<string> {
    return (await this.service<{ token: string }>("v1/tokens", postOf({ stream: this.id, kinds, ttl: 600 }))).token;
  }

  status(): Promise<StreamStatus> {
    return this.#json(this.#urlOf(), this.#key);
  }

  /** Adds the event `app.check.<name>`. */
  publish(name: string, credential = this.#key): Promise<Accepted> {
    const event = { kind: `app.check.${name}`, data: {} };
    return this.#write(() => this.#json(this.#urlOf("publish"), credential, postOf(event)));
  }

  async history(query: Query, credential = this.#key, stream = this.id): Promise<RelayEvent[]> {
    const url = urlOf({ url: this.#base, stream }, "history", query);
    return (await this.#json<{ events: RelayEvent[] }>(url, credential)).events;
  }

  /** Subscribes with a token, as a browser does. */
  async listen(options: Pick<SubscribeOptions, "transport" | "after">, headers = {}): Promise<Listener> {
    const fetch: Fetch = (url, init) => direct(url, { ...init, headers: { ...init.headers, ...headers } });
    const listener = new Listener({ ...options, url: this.#base, stream: this.id, token: await this.token(), fetch });
    this.#closers.push(listener.close);
    return listener;
  }

  ingest(): SlowIngest {
    const { readable, writable } = new TransformStream<string, string>();
    const writer = writable.getWriter();
    const close = (): void => void writer.close().catch(() => {});
    this.#closers.push(close);
    const init: Init = {
      method: "POST",
      headers: { "Content-Type": "text/event-stream" },
      body: readable.pipeThrough(new TextEncoderStream()),
      duplex: "half",
      fetch: withTimeout(direct, INGEST_MS),
    };
    const stored = this.#write(() => this.#json(this.#urlOf("ingest"), this.#key, init));
    return {
      write: (text) => void writer.write(text).catch(() => {}),
      end() {
        close();
        return stored;
      },
    };
  }

  hangUp(): void {
    for (const close of this.#closers.splice(0)) close();
  }

  /** Resolves with false if nothing was ever written. */
  async delete(): Promise<boolean> {
    this.#isDeleted = true;
    this.hangUp();
    if (this.#writes.length === 0) return false;
    await Promise.all(this.#writes);
    await request(this.#urlOf(), this.#key, { method: "DELETE", fetch: withTimeout(direct, REQUEST_MS) });
    if ((await this.status()).exists) throw new Error("The scratch stream still exists after its deletion.");
    return true;
  }

  /** A check that was interrupted runs on unseen, and must not write any more. */
  #write<T>(send: () => Promise<T>): Promise<T> {
    if (this.#isDeleted) throw new Error("The scratch stream is deleted.");
    const written = send();
    this.#writes.push(written.catch(() => {}));
    return written;
  }

  #json<T>(url: URL, credential: string | undefined, init?: Init): Promise<T> {
    return requestJson(url, credential, { fetch: withTimeout(direct, REQUEST_MS), ...init });
  }

  #urlOf(route?: string): URL {
    return urlOf({ url: this.#base, stream: this.id }, route);
  }
}
