import { readBounded } from "../../../base/body.ts";
import { type Problem, RelayError } from "../../../base/errors.ts";
import { type Json, obj, parseJson, TOO_DEEP } from "../../../base/json.ts";
import { LIMITS, MiB } from "../../../base/limits.ts";
import { joinBytes, toBytes, toText } from "../../../base/text.ts";
import { toRequest } from "../../objects/calls.ts";
import { hubOf } from "../../objects/env.ts";
import { PROBLEM_HEADER } from "../../objects/proxied.ts";
import { passOn } from "../../providers/passing-on.ts";
import { asksForStream } from "../../providers/requests.ts";
import { isSdkRetry, mayMoveRun, pickHeaders, requestIdIn } from "../../providers/sdk-headers.ts";
import { upstreamNamed } from "../../providers/upstreams.ts";
import type { IdempotencyKey } from "../../runs/receipts.ts";
import { isUndelivered } from "../../upstream/exchange.ts";
import { Upstream } from "../../upstream/upstream.ts";
import { beneath } from "../../upstream/urls.ts";
import { answerError } from "../errors.ts";
import { fingerprintOf, idempotencyKeyOf, ONCE } from "../idempotency.ts";
import { operation, type RelayContext, STREAM_PATH } from "../operation.ts";
import { withRetry } from "../retry.ts";
import { isApiKey, secretsOf } from "../secrets.ts";

export const proxy = operation({
  id: "proxy",
  method: "all",
  path: `${STREAM_PATH}/proxy/:upstream/*`,
  access: "vendor-key",
  summary: "The base URL for a provider's SDK. It takes any method, and relays a streamed answer as a run",
  headers: { ...ONCE, "Relay-Message": "`true` logs the user's last message in the body as `user.message`." },
  rawBody: "application/json",
  replies: { 200: { description: "The upstream's status and bytes.", mediaType: "*/*" } },
  async handle(c, { stream }) {
    const { method, headers } = c.req.raw;
    const config = upstreamNamed(c.env, c.req.param("upstream") ?? "");
    const path = pathUpstream(c, config.url);
    const url = beneath(config.url, path);
    const api = pickHeaders(headers, "apiHeaders");
    const request = pickHeaders(headers, "requestHeaders");
    const { bytes, json } = await readCall(c);

    if (method === "POST" && asksForStream({ method, url, body: json })) {
      const message = /^(true|1)$/i.test(headers.get("relay-message") ?? "") && "if-any";
      const run = { upstream: config.name, path, headers: api, message, dialect: "auto" } as const;
      const call = { type: "proxy", run, headers: request, once: await idempotencyOf(c, url, bytes) } as const;
      return neverRetried(await relay(c, stream, toRequest(call, bytes)));
    }
    const upstream = new Upstream(config, c.env, api);
    const response = await upstream.fetch({ method, url, headers: request, body: bytes.length ? bytes : undefined });
    if (method === "POST" && response.ok && mayMoveRun(url.pathname)) {
      // The caller's call has had its effect, so it gets its answer even if the stream cannot be told.
      await withRetry(() => hubOf(c.env, stream).notePassedOn(url.pathname, toText(bytes) || "{}")).catch(() => {});
    }
    return passOn(response, upstream.secrets);
  },
});

/** What follows the upstream's name. Some SDKs begin their paths with a version, and one that the URL ends in wins. */
function pathUpstream(c: RelayContext, base: string): string {
  const { searchParams } = new URL(c.req.url);
  // Taken as it came: parsing would resolve a ".." silently, where it has to be refused.
  const path = /\/v1\/streams\/[^/]+\/proxy\/[^/?]+([^?]*)/.exec(c.req.url)?.[1] ?? "";
  const hasVersion = /\/v\d\w*\/*$/.test(new URL(base).pathname);
  const query = new URLSearchParams([...searchParams].filter(([, value]) => !isApiKey(value, secretsOf(c.env))));
  return `${hasVersion ? path.replace(/^\/v\d\w*(?=\/)/, "") : path}${query.size ? `?${query}` : ""}`;
}

async function readCall(c: RelayContext): Promise<{ bytes: Uint8Array; json: Json }> {
  const isUpload = /^(multipart|audio|image|video)\/|octet-stream|pdf/i.test(c.req.header("content-type") ?? "");
  const limit = isUpload ? LIMITS.uploadBytes : LIMITS.requestBytes;
  const bytes = await readBounded(c.req.raw.body, limit);
  if (!bytes) throw new RelayError("body_too_large", `This body may have ${limit / MiB} MiB through the proxy.`);
  // The upstream has its own words for JSON that is not valid.
  const { value, fault } = parseJson(isUpload ? "" : toText(bytes));
  if (fault === TOO_DEEP) throw new RelayError("bad_request", `The request body ${fault}.`);
  return { bytes, json: obj(value) };
}

/** The SDKs send no Idempotency-Key. Some repeat a request id in a retry, and the others count their retries. */
async function idempotencyOf(c: RelayContext, url: URL, bytes: Uint8Array): Promise<IdempotencyKey> {
  const fingerprint = await fingerprintOf(joinBytes([toBytes(url.href), bytes]));
  const key = idempotencyKeyOf(c);
  if (key) return { key, fingerprint };
  const requestId = requestIdIn(c.req.raw.headers)?.slice(0, 64);
  const isFirst = !requestId && !isSdkRetry(c.req.raw.headers);
  return { key: `proxy\n${fingerprint}${requestId ?? ""}`, fingerprint, isFirst };
}

async function relay(c: RelayContext, stream: string, request: Request): Promise<Response> {
  try {
    const response = await hubOf(c.env, stream).fetch(request);
    if (!response.headers.has(PROBLEM_HEADER)) return response;
    const problem = await response.json<Problem>();
    const own = answerError(RelayError.from(problem), c);
    // A repeat of a request that the upstream refused gets that status again.
    const { upstreamStatus = 0 } = problem;
    return new Response(own.body, {
      status: upstreamStatus >= 400 ? upstreamStatus : own.status,
      headers: own.headers,
    });
  } catch (error) {
    return answerError(error, c);
  }
}

/** The SDKs send a request again after these statuses, though it may have started a run. */
function neverRetried(response: Response): Response {
  const { status } = response;
  const answer = new Response(response.body, response);
  const isRetried = status === 408 || status === 409 || status >= 500;
  if (isRetried && !isUndelivered(status)) answer.headers.set("x-should-retry", "false");
  return answer;
}
