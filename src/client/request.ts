import type { Failure } from "../events/types.ts";
import { ClientError, passing } from "./errors.ts";
import type { Fetch } from "./types.ts";

/** Server errors that last until someone changes the relay's configuration. */
const LASTING = ["not_configured", "misconfigured"];

export interface Init {
  fetch?: Fetch;
  method?: string;
  headers?: Record<string, string>;
  body?: string | ReadableStream<Uint8Array>;
  duplex?: "half";
  signal?: AbortSignal;
}

/** Tells a token from the API key: a JWT has three parts, and the first is a JSON object in base64. */
export const isToken = (secret: string): boolean => /^e[wy][\w-]+\.[\w-]+\.[\w-]+$/.test(secret);

/** A `fetch` that succeeds, or throws a `ClientError` with the relay's own code and message. */
export async function request(
  url: URL,
  token: string | undefined,
  { fetch: send = fetch, ...init }: Init,
): Promise<Response> {
  // `fetch` reports a bad header as it does a network fault, and quotes the secret.
  if (token && /[^ -~]/.test(token)) throw new ClientError("unauthorized", "The token is not printable ASCII.");
  const headers = { ...init.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await send(url.href, { ...init, headers }).catch((cause) => {
    // The caller's own abort is no fault of the network.
    if (cause?.name === "AbortError") throw cause;
    throw passing("network", `Cannot reach ${url.origin}`, cause);
  });
  if (response.ok) return response;

  const { status } = response;
  const body = (await response.json().catch(() => null)) as {
    error?: Partial<Failure> & { upstreamStatus?: number };
  } | null;
  const { code = "bad_response", message = `${url.origin}${url.pathname} answered ${status}.` } = body?.error ?? {};
  throw new ClientError(code, message, {
    status,
    upstreamStatus: body?.error?.upstreamStatus,
    retryable: (status >= 500 || status === 408 || status === 429) && !LASTING.includes(code),
    retryAfter: Number(response.headers.get("Retry-After")) || undefined,
  });
}

export const postOf = (body: unknown, headers?: Record<string, string>): Init => ({
  method: "POST",
  headers: { ...headers, "Content-Type": "application/json" },
  body: JSON.stringify(body),
});

/** Like `request`, and reads the answer. */
export async function requestJson<T>(url: URL, token: string | undefined, init: Init): Promise<T> {
  const response = await request(url, token, init);
  if (!response.headers.get("Content-Type")?.includes("json")) {
    await response.body?.cancel();
    throw new ClientError("bad_response", `${url.origin}${url.pathname} did not answer with JSON. Check the address.`);
  }
  return (response.json() as Promise<T>).catch((cause) => {
    init.signal?.throwIfAborted();
    throw passing("network", "The connection broke", cause);
  });
}
