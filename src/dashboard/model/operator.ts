import { signal } from "@preact/signals";
import type { ClientError, Failure, RunsPage, StreamStatus } from "../../client/index.ts";
import { request } from "../../client/request.ts";
import { RELAY_URL } from "./address.ts";
import { kept } from "./kept.ts";

export interface ListedUpstream {
  name: string;
  dialect?: string;
  follow?: string;
}

export interface GivenAnswers {
  outputs: { toolCallId: string; output: string }[];
  approvals: { toolCallId: string; approve: boolean }[];
  share?: boolean;
}

export interface NewRun {
  upstream: string;
  path?: string;
  body: unknown;
  message?: { text: string } | boolean;
}

const streamPath = (stream: string): string => `streams/${encodeURIComponent(stream)}`;

/** What the API key allows. The key travels only in a header, never in a URL. */
export class Operator {
  /** Those that take runs. */
  upstreams: ListedUpstream[] = [];
  readonly #key: string;

  private constructor(key: string) {
    this.#key = key;
  }

  /** Rejects if the relay does not know the key. */
  static async withKey(key: string): Promise<Operator> {
    const signedIn = new Operator(key.trim());
    const { upstreams } = await signedIn.#call<{ upstreams: ListedUpstream[] }>("upstreams");
    signedIn.upstreams = upstreams.filter(({ follow }) => !follow);
    return signedIn;
  }

  status(stream: string): Promise<StreamStatus> {
    return this.#call(streamPath(stream));
  }

  /** Why a run failed, as its subscribers were told. Nothing if the run is no longer stored. */
  async errorOf(stream: string, run: string): Promise<Failure | undefined> {
    const query = new URLSearchParams({ run, kinds: "run.*" });
    const { runs } = await this.#call<RunsPage>(`${streamPath(stream)}/transcript?${query}`);
    return runs.findLast(({ error }) => error)?.error;
  }

  /** `ttl` is in seconds. */
  async mintToken(grant: { stream: string; ttl: number; kinds?: string[] }): Promise<string> {
    return (await this.#call<{ token: string }>("tokens", grant)).token;
  }

  startRun(stream: string, run: NewRun): Promise<unknown> {
    return this.#call(`${streamPath(stream)}/runs`, { ...run, dialect: "auto" });
  }

  answer(stream: string, answers: GivenAnswers): Promise<unknown> {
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

const keptKey = kept<string>("sessionStorage", "key");

/** With `keep`, the key outlasts a reload. Otherwise it is only in memory. */
export async function signIn(key: string, keep: boolean): Promise<void> {
  operator.value = await Operator.withKey(key);
  keptKey.write(keep ? key : undefined);
}

export function signOut(): void {
  operator.value = undefined;
  keptKey.write(undefined);
}

export async function signInWithKeptKey(): Promise<void> {
  const key = keptKey.read();
  if (!key) return;
  await signIn(key, true).catch((error: ClientError) => {
    // A relay that cannot be reached has not refused the key, so the next reload tries it again.
    if (!error.retryable) signOut();
  });
}
