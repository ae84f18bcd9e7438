import { readBounded } from "../base/body.ts";
import { RelayError } from "../base/errors.ts";
import { isObject, type Json, parseJson } from "../base/json.ts";
import { MiB } from "../base/limits.ts";
import { settingsOf, type Vars } from "../base/settings.ts";
import { quote, redact, toText } from "../base/text.ts";
import type { UpstreamConfig } from "./config.ts";
import { credentialsFor } from "./credentials.ts";
import { exchange, explain, type Peer, refusalOf } from "./exchange.ts";

const JSON_TIMEOUT_MS = 30_000;
const JSON_BYTES = 24 * MiB;

/** A shorter secret is a placeholder, and would be found in ordinary text. */
const SHORTEST_SECRET = 8;

export interface Call {
  method: "GET" | "POST";
  url: URL;
  body?: Json;
  headers?: Record<string, string>;
}

/** A configured upstream: signs requests and turns refusals into errors. */
export class Upstream implements Peer {
  readonly config: UpstreamConfig;
  readonly label: string;
  readonly silenceMs: number;
  secrets: readonly string[] = [];
  readonly #vars: Vars;

  constructor(config: UpstreamConfig, vars: Vars) {
    this.config = config;
    this.label = `The upstream ${quote(config.name)}`;
    this.silenceMs = settingsOf(vars).UPSTREAM_SILENCE_SECONDS * 1000;
    this.#vars = vars;
  }

  /** The event stream, or null for 204. */
  async stream(call: Call, signal: AbortSignal): Promise<ReadableStream<Uint8Array> | null> {
    const response = await this.#send(call, "text/event-stream", signal, this.silenceMs);
    const type = response.headers.get("content-type")?.split(";")[0] ?? "";
    if (response.status === 204 || !/html|json|xml/i.test(type)) return response.body;
    const message = `${this.label} answered ${response.status} with ${type} instead of text/event-stream: ${await explain(this, response)}. Check its url and the path.`;
    throw new RelayError("upstream_not_sse", message, { upstreamStatus: response.status });
  }

  async json(call: Call, signal?: AbortSignal): Promise<Json> {
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), JSON_TIMEOUT_MS);
    try {
      const either = signal ? AbortSignal.any([signal, late.signal]) : late.signal;
      const response = await this.#send(call, "application/json", either, JSON_TIMEOUT_MS);
      const bytes = await readBounded(response.body, JSON_BYTES).catch(() => {
        throw new RelayError("upstream_unreachable", `${this.label} broke off its answer.`);
      });
      const { value } = parseJson(bytes ? redact(toText(bytes), this.secrets) || "{}" : "");
      if (isObject(value)) return value;
      const message = `${this.label} did not answer with a JSON object of at most ${JSON_BYTES / MiB} MiB.`;
      throw new RelayError("upstream_error", message, { upstreamStatus: response.status });
    } finally {
      clearTimeout(timer);
    }
  }

  async #send(call: Call, accept: string, signal: AbortSignal, timeoutMs: number, renew = false): Promise<Response> {
    const { auth } = this.config;
    const credentials = await credentialsFor(auth, this.#vars, renew);
    this.secrets = credentials.secrets.filter((secret) => secret.length >= SHORTEST_SECRET);
    const headers = new Headers({ accept, ...(call.body && { "content-type": "application/json" }) });
    for (const [name, value] of Object.entries({ ...this.config.headers, ...call.headers, ...credentials.headers })) {
      headers.set(name, value);
    }
    const body = call.body && JSON.stringify(call.body);
    const response = await exchange(this, call.url, { method: call.method, headers, body, signal }, timeoutMs);
    if (response.ok) return response;
    const refusal = await refusalOf(this, response);
    // A 401 comes before the upstream acts, so even a request that starts a run may be sent again.
    if (response.status !== 401 || auth?.type !== "entra" || renew) throw refusal;
    return this.#send(call, accept, signal, timeoutMs, true);
  }
}
