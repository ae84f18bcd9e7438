// The proxy's route. It checks the key and the path, and hands the body to an object unread, so that a call costs the
// Worker the same whatever its size. objects/proxied.ts and objects/proxy-pass.ts take it from there.

import { type Problem, RelayError } from "../../../base/errors.ts";
import { settingsOf } from "../../../base/settings.ts";
import { edgeName, toRequest } from "../../objects/calls.ts";
import { hubOf, type RelayEnv } from "../../objects/env.ts";
import { OWN_KEY, type ProxyCall } from "../../objects/proxied.ts";
import { LOG_HEADER, PROBLEM_HEADER } from "../../objects/proxy-pass.ts";
import { isSdkRetry, isUpload, pickHeaders, requestIdIn } from "../../providers/sdk-headers.ts";
import { withoutSecondVersion } from "../../providers/sdk-paths.ts";
import { upstreamNamed } from "../../providers/upstreams.ts";
import type { IdempotencyKey } from "../../runs/receipts.ts";
import { didNothing, isUndelivered } from "../../upstream/exchange.ts";
import { answerError } from "../errors.ts";
import { idempotencyKeyOf, ONCE } from "../idempotency.ts";
import { operation, type RelayContext, STREAM_PATH } from "../operation.ts";
import { isApiKey, secretsOf } from "../secrets.ts";

/** The path is taken as it came: parsing would resolve a ".." silently, where it has to be refused. */
const ADDRESS = /^(.*?\/v1\/streams\/[^/]+\/proxy\/[^/?]+)([^?]*)/;

export const proxy = operation({
  id: "proxy",
  method: "all",
  path: `${STREAM_PATH}/proxy/:upstream/*`,
  access: "vendor-key",
  summary: "The base URL for a provider's SDK. It takes any method, and relays a streamed answer as a run",
  headers: {
    ...ONCE,
    "Relay-Message": "`true` logs the user's last message in the body as `user.message`.",
    "Relay-Log": "`false` passes the call on, and never makes it a run.",
  },
  rawBody: "application/json",
  replies: { 200: { description: "The upstream's status and bytes.", mediaType: "*/*" } },
  async handle(c, { stream }) {
    const call = callOf(c);
    const mayBeRun = mayLog(c) && call.method === "POST" && !call.isUpload;
    const object = mayBeRun ? hubOf(c.env, stream) : passingEdgeOf(c.env, stream);
    const response = await object.fetch(toRequest(call, c.req.raw.body)).catch((error) => answerError(error, c));
    const answer = response.headers.has(PROBLEM_HEADER)
      ? ownRefusal(await response.json<Problem>(), c)
      : new Response(response.body, response);
    if (mayBeRun && !response.headers.has(LOG_HEADER) && mayHaveStarted(answer)) {
      answer.headers.set("x-should-retry", "false");
    }
    return answer;
  },
});

/** It calls the upstream, so it is made where the Hub is. */
const passingEdgeOf = (env: RelayEnv, stream: string): Fetcher =>
  env.EDGE.getByName(edgeName(stream, "proxy"), { locationHint: settingsOf(env).LOCATION_HINT });

function callOf(c: RelayContext): ProxyCall {
  const { method, headers } = c.req.raw;
  const config = upstreamNamed(c.env, c.req.param("upstream") ?? "");
  const [, proxyUrl, pathname = ""] = ADDRESS.exec(c.req.url) ?? [];
  const { searchParams } = new URL(c.req.url);
  const query = new URLSearchParams([...searchParams].filter(([, value]) => !isApiKey(value, secretsOf(c.env))));
  const run: ProxyCall["run"] = {
    upstream: config.name,
    path: withoutSecondVersion(config.url, pathname) + (query.size ? `?${query}` : ""),
    headers: pickHeaders(headers, "apiHeaders"),
    message: /^(true|1)$/i.test(headers.get("relay-message") ?? "") && "if-any",
    dialect: "auto",
  };
  const own = pickHeaders(headers, "requestHeaders");
  return { type: "proxy", run, headers: own, once: keyOf(c), method, isUpload: isUpload(headers), proxyUrl };
}

/** A value that is mistyped must not let a private call into the log. */
function mayLog(c: RelayContext): boolean {
  const value = c.req.header(LOG_HEADER) || "true";
  if (/^(true|1)$/i.test(value)) return true;
  if (/^(false|0)$/i.test(value)) return false;
  throw new RelayError("bad_request", 'The header Relay-Log must be "true" or "false".');
}

/** The SDKs send no Idempotency-Key. Some repeat a request id in a retry, and the others count their retries. */
function keyOf(c: RelayContext): IdempotencyKey {
  const key = idempotencyKeyOf(c);
  if (key) return { key, fingerprint: "" };
  const requestId = requestIdIn(c.req.raw.headers)?.slice(0, 64) ?? "";
  return { key: OWN_KEY + requestId, fingerprint: "", isFirst: !requestId && !isSdkRetry(c.req.raw.headers) };
}

/** A repeat of a request that the upstream refused gets that status again. */
function ownRefusal(problem: Problem, c: RelayContext): Response {
  const { body, status, headers } = answerError(RelayError.from(problem), c);
  const { upstreamStatus = 0 } = problem;
  return new Response(body, { status: upstreamStatus >= 400 ? upstreamStatus : status, headers });
}

/** Whether the SDKs would send the request again after this answer, although it may have started a run. */
function mayHaveStarted({ status, headers }: Response): boolean {
  const isRetried = status === 408 || status === 409 || status >= 500;
  return isRetried && !isUndelivered(status) && !didNothing(status, headers);
}
