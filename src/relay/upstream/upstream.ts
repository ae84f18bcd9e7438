import { readBounded } from "../../base/body.ts";
import { RelayError } from "../../base/errors.ts";
import { isObject, type Json, parseExact } from "../../base/json.ts";
import { MiB } from "../../base/limits.ts";
import { redact } from "../../base/redact.ts";
import { settingsOf, type Vars } from "../../base/settings.ts";
import { quote, toText } from "../../base/text.ts";
import type { UpstreamConfig } from "./config.ts";
import { credentialsFor, forgetToken } from "./credentials.ts";
import { exchange, explain, type Peer, refusalOf } from "./exchange.ts";

const JSON_TIMEOUT_MS = 30_000;
const JSON_BYTES = 24 * MiB;

/** A shorter secret is a placeholder, and would be found in ordinary text. */
const SHORTEST_SECRET = 8;

export interface Call {
  method: string;
  url: URL;
  /** JSON, or a body that is passed on as it came. */
  body?: Json | Uint8Array | ReadableStream<Uint8Array>;
  headers?: Record<string, string>;
}

function encoded(body: Call["body"]): BodyInit | undefined {
  if (!body || body instanceof Uint8Array || body instanceof ReadableStream) return body;
  return JSON.stringify(body);
}

const accepting = (accept: string, call: Call): Call => ({ ...call, headers: { accept, ...call.headers } });

export const isEventStream = ({ ok, status, headers }: Response): boolean =>
  status === 204 || (ok && !/^[^;]*(html|json|xml)/i.test(headers.get("content-type") ?? ""));

/** A configured upstream: signs requests and turns refusals into errors. */
export class Upstream implements Peer {
  readonly config: UpstreamConfig;
  readonly label: string;
  readonly silenceMs: number;
  secrets: readonly string[] = [];
  readonly #vars: Vars;
  readonly #headers: Record<string, string>;

  /** `headers` go with every request, and win over the configured ones. */
  constructor(config: UpstreamConfig, vars: Vars, headers: Record<string, string> = {}) {
    this.#headers = headers;
    this.config = config;
    this.label = `The upstream ${quote(config.name)}`;
    this.silenceMs = settingsOf(vars).UPSTREAM_SILENCE_SECONDS * 1000;
    this.#vars = vars;
  }

  /** The event stream, or null for 204. */
  async stream(call: Call, signal: AbortSignal): Promise<ReadableStream<Uint8Array> | null> {
    return this.streamIn(await this.fetch(accepting("text/event-stream", call), signal));
  }

  async streamIn(response: Response): Promise<ReadableStream<Uint8Array> | null> {
    if (isEventStream(response)) return response.body;
    if (!response.ok) throw await refusalOf(this, response);
    const type = response.headers.get("content-type")?.split(";")[0];
    const message = `${this.label} answered ${response.status} with ${type} instead of text/event-stream: ${await explain(this, response)}. Check its url and the path.`;
    throw new RelayError("upstream_not_sse", message, { upstreamStatus: response.status });
  }

  async json(call: Call, signal?: AbortSignal): Promise<Json> {
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), JSON_TIMEOUT_MS);
    try {
      const either = signal ? AbortSignal.any([signal, late.signal]) : late.signal;
      const response = await this.fetch(accepting("application/json", call), either, JSON_TIMEOUT_MS);
      if (!response.ok) throw await refusalOf(this, response);
      const bytes = await readBounded(response.body, JSON_BYTES).catch(() => {
        throw new RelayError("upstream_unreachable", `${this.label} broke off its answer.`);
      });
      const { value } = parseExact(bytes ? redact(toText(bytes), this.secrets) || "{}" : "");
      if (isObject(value)) return value;
      const message = `${this.label} did not answer with a JSON object of at most ${JSON_BYTES / MiB} MiB.`;
      throw new RelayError("upstream_error", message, { upstreamStatus: response.status });
    } finally {
      clearTimeout(timer);
    }
  }

  /** The error for a JSON answer that is not what was asked for. */
  unexpectedBody(wanted: string): RelayError {
    return new RelayError("upstream_error", `${this.label} did not answer with ${wanted}.`, { upstreamStatus: 200 });
  }

  /** The upstream's response, whatever its status. */
  async fetch(call: Call, signal?: AbortSignal, timeoutMs = this.silenceMs, isSecondTry = false): Promise<Response> {
    const { auth } = this.config;
    const credentials = await credentialsFor(auth, this.#vars);
    this.secrets = [...new Set([...this.secrets, ...credentials.secrets])].filter(
      ({ length }) => length >= SHORTEST_SECRET,
    );
    const body = encoded(call.body);
    const headers = new Headers(typeof body === "string" ? { "content-type": "application/json" } : {});
    for (const layer of [this.config.headers, this.#headers, call.headers, credentials.headers]) {
      for (const [name, value] of Object.entries(layer ?? {})) headers.set(name, value);
    }
    const response = await exchange(this, call.url, { method: call.method, headers, body, signal }, timeoutMs);
    if (response.status !== 401 || auth?.type !== "entra" || isSecondTry) return response;
    forgetToken(credentials);
    // A 401 comes before the upstream acts, so even a request that starts a run may be sent again, unless its body is spent.
    if (body instanceof ReadableStream) return response;
    response.body?.cancel().catch(() => {});
    return this.fetch(call, signal, timeoutMs, true);
  }
}
