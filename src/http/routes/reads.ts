import * as z from "zod";
import { RelayError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { ENDINGS, endNotice } from "../../events/endings.ts";
import type { Subscription } from "../../fanout/subscription.ts";
import { SSE_HEADERS } from "../../fanout/transports/sse.ts";
import { FORMATS } from "../../formats/registry.ts";
import { problemOf } from "../errors.ts";
import { operation, type RelayContext, STREAM_PATH } from "../operation.ts";
import { join } from "../placement.ts";
import { flag, KINDS_QUERY, LIVE_QUERY, READ_QUERY, subscriptionOf } from "../read-query.ts";
import { regionOf } from "../regions.ts";
import { withRetry } from "../retry.ts";

const EVENT = z.looseObject({
  id: z.string().optional().describe("The cursor. A `relay.*` notice has no id, seq or ts."),
  seq: z.int().optional(),
  kind: z.string(),
  ts: z.number().optional(),
  data: z.unknown(),
});

/** The object's body is handed on untouched, so the Worker runs no code for each event. */
async function subscribe(c: RelayContext, stream: string, subscription: Subscription): Promise<Response> {
  const response = await join(
    c.env,
    stream,
    regionOf(c.req.raw.cf as IncomingRequestCfProperties | undefined),
    subscription,
  );
  // Middleware needs headers that it can change.
  return new Response(response.body, response);
}

/** An EventSource gives up for good on any status but 200, so it hears of a passing fault inside a stream. */
function comeBackLater(error: unknown, c: RelayContext, { view }: Subscription): Response {
  const problem = problemOf(error);
  if (problem.code === "misconfigured" || !c.req.header("accept")?.includes("text/event-stream"))
    throw RelayError.from(problem);
  const reason = problem.code === "stream_full" ? "stream_full" : "unavailable";
  const seconds = ENDINGS[reason].retryAfter ?? 1;
  const retry = Math.round(seconds * 1000 * (1 + Math.random()));
  const headers = { ...SSE_HEADERS, "retry-after": String(seconds) };
  return c.body(`retry: ${retry}\n\n${FORMATS[view.format].notice(endNotice(reason))}`, 200, headers);
}

export const reads = [
  operation({
    id: "subscribeEvents",
    method: "get",
    path: `${STREAM_PATH}/events`,
    access: "read",
    summary: "Subscribe over Server-Sent Events",
    query: LIVE_QUERY.extend({ named: flag("Add `event: <kind>` to each event.") }),
    headers: { "Last-Event-ID": "The cursor to resume from. It wins over `after`." },
    replies: {
      200: { description: "Each event is an `id:` and one `data:` line.", mediaType: "text/event-stream" },
      204: { description: "A reconnect with `until=run`, whose run has ended." },
    },
    async handle(c, { stream, query }) {
      const subscription = await subscriptionOf(c, stream, query.named ? "sse-named" : "sse", query);
      return subscribe(c, stream, subscription).catch((error) => comeBackLater(error, c, subscription));
    },
  }),

  operation({
    id: "subscribeSocket",
    method: "get",
    path: `${STREAM_PATH}/ws`,
    access: "read",
    summary: "Subscribe over a WebSocket",
    query: LIVE_QUERY,
    replies: { 101: { description: "Each text frame is a JSON array of events." } },
    async handle(c, { stream, query }) {
      const subscription = await subscriptionOf(c, stream, "ws", query);
      if (c.req.header("upgrade")?.toLowerCase() !== "websocket") {
        throw new RelayError("upgrade_required", "This route needs a WebSocket. For plain HTTP, use /events.");
      }
      return subscribe(c, stream, { ...subscription, isReconnect: false });
    },
  }),

  operation({
    id: "readHistory",
    method: "get",
    path: `${STREAM_PATH}/history`,
    access: "read",
    summary: "Read a page of the log",
    query: READ_QUERY.extend({
      limit: z.coerce.number().int().min(1).max(LIMITS.historyEvents).default(LIMITS.historyEvents),
    }),
    replies: {
      200: {
        description: "`next` is the cursor of the next page, or null at the head.",
        schema: z.object({ events: z.array(EVENT), next: z.string().nullable() }),
      },
    },
    async handle(c, { stream, query }) {
      const subscription = await subscriptionOf(c, stream, "sse", query);
      const page = await withRetry(() => c.env.HUB.getByName(stream).history(subscription, query.limit));
      return c.body(page, 200, { "content-type": "application/json", "cache-control": "no-store" });
    },
  }),

  operation({
    id: "resumeChat",
    method: "get",
    path: `${STREAM_PATH}/stream`,
    access: "read",
    summary: "Follow the active run as an AI SDK UI message stream",
    query: KINDS_QUERY,
    replies: {
      200: { description: "The active run from its start, as one assistant message.", mediaType: "text/event-stream" },
      204: { description: "No run is active." },
    },
    async handle(c, { stream, query }) {
      return subscribe(c, stream, await subscriptionOf(c, stream, "ui-message", { ...query, after: "run" }));
    },
  }),
];
