import type { Failure } from "../events/types.ts";
import { ClientError, passing } from "./errors.ts";

/** Server errors that last until someone changes the relay's configuration. */
const LASTING = ["not_configured", "misconfigured"];

interface Init {
  method?: string;
  headers?: Record<string, string>;
  body?: string;
  signal?: AbortSignal;
}

/** Tells a token from the API key: a JWT has three parts, and the first is a JSON object in base64. */
export const isToken = (secret: string): boolean => /^e[wy][\w-]+\.[\w-]+\.[\w-]+$/.test(secret);

/** A `fetch` that succeeds, or throws a `ClientError` with the relay's own code and message. */
export async function request(url: URL, token: string | undefined, init: Init): Promise<Response> {
  // `fetch` reports a bad header as it does a network fault, and quotes the secret.
  if (token && /[^ -~]/.test(token)) throw new ClientError("unauthorized", "The token is not printable ASCII.");
  const headers = { ...init.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(url, { ...init, headers }).catch((cause) => {
    throw passing("network", `Cannot reach ${url.origin}`, cause);
  });
  if (response.ok) return response;

  const { status } = response;
  const body = (await response.json().catch(() => null)) as { error?: Partial<Failure> } | null;
  const { code = "bad_response", message = `${url.origin}${url.pathname} answered ${status}.` } = body?.error ?? {};
  throw new ClientError(code, message, {
    status,
    retryable: (status >= 500 || status === 408 || status === 429) && !LASTING.includes(code),
    retryAfter: Number(response.headers.get("Retry-After")) || undefined,
  });
}
