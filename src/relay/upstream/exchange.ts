// One HTTP exchange with a service, and its failures in words.

import { readBounded } from "../../base/body.ts";
import { messageOf, type Problem, RelayError } from "../../base/errors.ts";
import { isObject, parseJson, str } from "../../base/json.ts";
import { KiB } from "../../base/limits.ts";
import { redact } from "../../base/redact.ts";
import { toText } from "../../base/text.ts";
import { atMost, backoff, retry } from "../../base/time.ts";
import { readFailure } from "../normalize/shapes.ts";

const LONGEST_RETRY_AFTER_MS = 5 * 60_000;
const LONGEST_WAIT_MS = 5000;

/** On Cloudflare's network, a `fetch` that fails can end in a status. With these, the request never arrived. */
const UNDELIVERED = new Set([521, 522, 523, 525, 526, 530]);
/** With these it may have, and no answer came. */
const UNANSWERED = new Set([520, 524]);

/** With these the service was too busy to begin. */
const TOO_BUSY = new Set([429, 503, 529]);

export interface Peer {
  /** As it starts a sentence: `The upstream "support"`. */
  label: string;
  secrets: readonly string[];
}

/** Redirects are not followed: the runtime would send a key header on to the other host. */
export async function exchange(peer: Peer, url: URL, init: RequestInit, timeoutMs: number): Promise<Response> {
  const late = new AbortController();
  const timer = setTimeout(() => late.abort(), timeoutMs);
  const signal = init.signal ? AbortSignal.any([init.signal, late.signal]) : late.signal;
  try {
    return await fetch(url, { ...init, signal, redirect: "manual" });
  } catch (error) {
    const cause = late.signal.aborted
      ? `no answer in ${timeoutMs / 1000} s`
      : messageOf(error).replaceAll(url.href, url.host);
    const message = `${peer.label} could not be reached at ${url.host} (${redact(cause, peer.secrets)}).`;
    throw new RelayError("upstream_unreachable", message);
  } finally {
    clearTimeout(timer);
  }
}

export async function refusalOf(peer: Peer, response: Response): Promise<RelayError> {
  const { status } = response;
  const isGateway = UNDELIVERED.has(status) || UNANSWERED.has(status);
  const isRedirect = status >= 300 && status < 400;
  const cause = isRedirect
    ? "a redirect, which is never followed. Configure the final URL."
    : await explain(peer, response);
  return new RelayError(
    status === 429 ? "upstream_throttled" : isGateway ? "upstream_unreachable" : "upstream_error",
    `${peer.label} answered ${status}: ${cause}`,
    {
      upstreamStatus: status,
      retryAfter: retryAfterOf(response.headers),
      shouldRetry: adviceIn(response.headers),
    },
  );
}

/** The service's own words, where its body has any. */
export async function explain(peer: Peer, response: Response): Promise<string> {
  let text = "";
  await atMost(
    5000,
    readBounded(response.body, 64 * KiB).then((bytes) => (text = bytes ? toText(bytes).trim() : "")),
  );
  const { value } = parseJson(text);
  if (isObject(value)) {
    const hasMessage = value.error || value.message;
    text =
      str(value.error_description) ?? str(value.detail) ?? (hasMessage ? readFailure(value).message : "a JSON object");
  } else if (text.startsWith("<")) text = `an HTML page (${/<title>([^<]*)/i.exec(text)?.[1] ?? "untitled"})`;
  return redact(text, peer.secrets).replace(/\s+/g, " ").slice(0, 500) || "no message";
}

function retryAfterOf(headers: Headers): number | undefined {
  const value = headers.get("retry-after")?.trim() ?? "";
  const milliseconds = [...headers].find(([name]) => name.endsWith("retry-after-ms"))?.[1] ?? Number.NaN;
  const asSeconds = /^\d+(\.\d+)?$/.test(value) ? Number(value) : (Date.parse(value) - Date.now()) / 1000;
  const seconds = Number.isNaN(asSeconds) ? Number(milliseconds) / 1000 : asSeconds;
  return Number.isFinite(seconds) ? Math.max(0, Math.ceil(seconds)) : undefined;
}

/** A failure as subscribers may hear of it. Its own message can name hosts, principals and resources. */
export function publicly({ code, upstreamStatus }: Problem): string {
  if (code === "upstream_auth_failed" || code === "misconfigured")
    return "The relay could not sign in to the upstream.";
  return upstreamStatus ? `The upstream answered ${upstreamStatus}.` : "The upstream could not be reached.";
}

/** Their words are about the relay's own credentials and resources. */
const ABOUT_ACCESS = new Set([401, 402, 403, 404, 407]);

/** What can name a host, an account or a resource, or quote the request. */
const PRIVATE = new RegExp(
  [
    /[{[]\s*["'{[].*/, // JSON, to the end
    /"[^"]*(?:"|$)|`[^`]*(?:`|$)|(?<!\w)'.*?(?:'(?!\w)|$)/, // a quotation
    /\S*(?:[/@\\]|\w[.:][a-z]|\d\.\d+\.|::|\w:\d)\S*/, // an address, a path or a mailbox
    /\b(?:org|proj|acct|user|sk)[-_]\S+|\b(?=[\w-]*\d)[\w-]{12,}/, // an id
    /(?<=\b(?:tenant|account|organi[sz]ation|project|principal|subscription|deployment|resource|host) )[\w-]*[\d_-][\w-]*/,
  ]
    .map(({ source }) => source)
    .join("|"),
  "gi",
);

/** Like `publicly`, with as much of the upstream's own reason as subscribers may hear. */
export function publiclyWithReason(problem: Problem): string {
  const { code, message, upstreamStatus: status } = problem;
  const isRefusal = code === "upstream_error" || code === "upstream_throttled";
  if (!isRefusal || !status || ABOUT_ACCESS.has(status)) return publicly(problem);
  const reason = message
    .replace(/^The upstream ".*?" answered \d+: /, "")
    .slice(0, 500)
    .replace(PRIVATE, "…");
  return `The upstream answered ${status}: ${reason}`;
}

function adviceIn(headers: Headers): boolean | undefined {
  const advice = headers.get("x-should-retry");
  return advice === "true" || advice === "false" ? advice === "true" : undefined;
}

/** Whether a refusal shows that nothing was done, and that the same request may succeed later. */
export const didNothing = (status: number, headers: Headers): boolean =>
  isTemporaryRefusal({ code: "upstream_error", message: "", upstreamStatus: status, shouldRetry: adviceIn(headers) });

/** The same as `didNothing`, for a failure. A request that could not be signed has not left. */
export function isTemporaryRefusal(problem: Problem): boolean {
  const { code, upstreamStatus = 0, shouldRetry } = problem;
  if (code === "upstream_auth_failed") return isTransient(problem);
  return shouldRetry ?? (TOO_BUSY.has(upstreamStatus) || UNDELIVERED.has(upstreamStatus));
}

/** Whether the same call might succeed later. */
export function isTransient({ code, upstreamStatus: status }: Problem): boolean {
  if (status === undefined) return code === "upstream_unreachable" || code === "upstream_auth_failed";
  return status === 408 || status === 429 || status >= 500;
}

/** The upstream's `Retry-After`, as far as it is honoured. */
export const askedWaitMs = ({ retryAfter = 0 }: Problem): number => Math.min(retryAfter * 1000, LONGEST_RETRY_AFTER_MS);

/** Repeats a call that is safe to repeat, for as long as a caller can be kept waiting. */
export function retryTransient<T>(call: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  return retry(call, (error, failures) => {
    if (signal?.aborted || !(error instanceof RelayError) || !isTransient(error.problem)) return undefined;
    const asked = askedWaitMs(error.problem);
    return asked > LONGEST_WAIT_MS ? undefined : asked + backoff(failures, 250, LONGEST_WAIT_MS);
  });
}

export const isUndelivered = (status: number): boolean => UNDELIVERED.has(status);

/** Whether a request may have arrived, though no word came back. */
export const isUnanswered = ({ code, upstreamStatus = 0 }: Problem): boolean =>
  code === "upstream_unreachable" && !isUndelivered(upstreamStatus);

/** Whether the upstream may have acted on a request that failed. */
export function mayHaveActed(problem: Problem): boolean {
  const { code, upstreamStatus = 0 } = problem;
  if (code === "upstream_error") return upstreamStatus >= 500 && !isTemporaryRefusal(problem);
  return isUnanswered(problem) || code === "upstream_not_sse" || code === "run_cancelled";
}
