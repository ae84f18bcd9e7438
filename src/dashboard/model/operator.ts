import { signal } from "@preact/signals";
import type { Failure } from "../../client/index.ts";
import { request } from "../../client/request.ts";
import { RELAY_URL } from "./address.ts";

export interface Upstream {
  name: string;
  dialect?: string;
  follow?: string;
}

export interface Status {
  log: { events: number; bytes: number; batches: number };
  subscribers: { total: number; sse: number; ws: number; paused: number; dropped: number; edges: number };
  upstream: { state: string; name?: string; dialect?: string; lastError?: Failure & { ts: number } };
}

export interface Answers {
  outputs: { toolCallId: string; output: string }[];
  approvals: { toolCallId: string; approve: boolean }[];
}

const streamPath = (stream: string): string => `streams/${encodeURIComponent(stream)}`;

/** What the API key allows. The key stays in this object: it is never stored and never part of a URL. */
export class Operator {
  upstreams: Upstream[] = [];
  readonly #key: string;

  private constructor(key: string) {
    this.#key = key;
  }

  /** Rejects if the relay does not know the key. */
  static async signIn(key: string): Promise<Operator> {
    const signedIn = new Operator(key.trim());
    signedIn.upstreams = (await signedIn.#call<{ upstreams: Upstream[] }>("upstreams")).upstreams;
    return signedIn;
  }

  status(stream: string): Promise<Status> {
    return this.#call(streamPath(stream));
  }

  /** `ttl` is in seconds. */
  async mintToken(grant: { stream: string; ttl: number; kinds?: string[] }): Promise<string> {
    return (await this.#call<{ token: string }>("tokens", grant)).token;
  }

  startRun(stream: string, run: { upstream: string; path?: string; body: unknown }): Promise<unknown> {
    return this.#call(`${streamPath(stream)}/runs`, run);
  }

  answer(stream: string, answers: Answers): Promise<unknown> {
    return this.#call(`${streamPath(stream)}/tool-outputs`, answers);
  }

  cancel(stream: string): Promise<unknown> {
    return this.#call(`${streamPath(stream)}/cancel`, {});
  }

  async #call<T>(path: string, body?: object): Promise<T> {
    const init = body && {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
    };
    return (await request(new URL(`v1/${path}`, RELAY_URL), this.#key, init ?? {})).json();
  }
}

export const operator = signal<Operator>();
