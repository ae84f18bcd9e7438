import { RelayError } from "../../base/errors.ts";
import { settingsOf } from "../../base/settings.ts";
import { ENDINGS, endNotice } from "../../events/endings.ts";
import type { Notice } from "../../events/types.ts";
import { SSE_HEADERS } from "../fanout/transports/sse.ts";
import { FORMATS } from "../formats/registry.ts";
import type { FormatName } from "../formats/view.ts";
import { toRequest } from "../objects/calls.ts";
import { hubOf } from "../objects/env.ts";
import { isGeneratedSdk } from "../providers/sdk-headers.ts";
import type { AuthorizedRead } from "../reads/subscription.ts";
import { responseBehind } from "./doorbell.ts";
import { problemOf } from "./errors.ts";
import type { RelayContext } from "./operation.ts";
import { join } from "./placement.ts";
import { regionOf } from "./regions.ts";
import { withRetry } from "./retry.ts";

/** The formats in which a subscriber is nothing but a cursor and a filter, which a sleeping Hub can keep. */
const CAN_SLEEP: FormatName[] = ["sse", "sse-named"];

/** Python's SSE readers, and the model vendors' SDKs, which name their language in a header. */
const needsData = (c: RelayContext): boolean =>
  /python/i.test(c.req.header("user-agent") ?? "") || isGeneratedSdk(c.req.raw.headers);

/** Such a reader takes a cursor only with an event, and may have had none by the time that its quiet response ends. */
const QUIET_END: Notice = {
  kind: "relay.end",
  data: { reason: "unavailable", message: "The response was quiet for a while. Reconnect to resume.", reconnect: true },
};

/** The object's body is handed on untouched, so the Worker runs no code for each event. */
export async function subscribe(c: RelayContext, stream: string, subscription: AuthorizedRead): Promise<Response> {
  const region = regionOf(c.req.raw.cf as IncomingRequestCfProperties | undefined);
  const offersDoorbell = c.req.method === "GET" && CAN_SLEEP.includes(subscription.view.format);
  const response = await join(c.env, stream, region, { ...subscription, offersDoorbell, needsData: needsData(c) });
  if (offersDoorbell && response.webSocket) {
    const collect = (ticket: string): Promise<Response> =>
      withRetry(() => hubOf(c.env, stream).fetch(toRequest({ type: "collect", ticket })));
    const lastEvent = needsData(c) ? FORMATS[subscription.view.format].notice(QUIET_END) : undefined;
    return responseBehind(response.webSocket, collect, { cpuMs: settingsOf(c.env).WORKER_CPU_MS, lastEvent });
  }
  // Middleware needs headers that it can change.
  return new Response(response.body, response);
}

/** An EventSource gives up for good on any status but 200, so it hears of a passing fault inside a stream. */
export function comeBackLater(error: unknown, c: RelayContext, { view }: AuthorizedRead): Response {
  const problem = problemOf(error);
  if (problem.code === "misconfigured" || !c.req.header("accept")?.includes("text/event-stream"))
    throw RelayError.from(problem);
  const reason = problem.code === "stream_full" ? "stream_full" : "unavailable";
  const seconds = ENDINGS[reason].retryAfter ?? 1;
  const retry = Math.round(seconds * 1000 * (1 + Math.random()));
  const headers = { ...SSE_HEADERS, "retry-after": String(seconds) };
  return c.body(`retry: ${retry}\n${FORMATS[view.format].notice(endNotice(reason))}`, 200, headers);
}
