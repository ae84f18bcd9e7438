import * as z from "zod/mini";
import { RelayError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { described } from "../../base/validate.ts";
import { operation, STREAM_PATH } from "../operation.ts";
import { flag, LIVE_QUERY, READ_QUERY, subscriptionOf } from "../read-query.ts";
import { withRetry } from "../retry.ts";
import { comeBackLater, subscribe } from "../subscribe.ts";

const EVENT = z.looseObject({
  id: described(z.optional(z.string()), "The cursor. A `relay.*` notice has no id, seq or ts."),
  seq: z.optional(z.int()),
  kind: z.string(),
  ts: z.optional(z.number()),
  data: z.unknown(),
});

export const reads = [
  operation({
    id: "subscribeEvents",
    method: "get",
    path: `${STREAM_PATH}/events`,
    access: "read",
    summary: "Subscribe over Server-Sent Events",
    query: z.extend(LIVE_QUERY, { named: flag("Add `event: <kind>` to each event.") }),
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
    query: z.extend(READ_QUERY, {
      limit: z._default(z.coerce.number().check(z.int(), z.gte(1), z.lte(LIMITS.historyEvents)), LIMITS.historyEvents),
    }),
    replies: {
      200: {
        description: "`next` is the cursor of the next page, or null at the head.",
        schema: z.object({ events: z.array(EVENT), next: z.nullable(z.string()) }),
      },
    },
    async handle(c, { stream, query }) {
      const subscription = await subscriptionOf(c, stream, "sse", query);
      const page = await withRetry(() =>
        c.env.HUB.getByName(stream).read({ type: "history", subscription, limit: query.limit }),
      );
      return c.body(page, 200, { "content-type": "application/json", "cache-control": "no-store" });
    },
  }),

  operation({
    id: "resumeChat",
    method: "get",
    path: `${STREAM_PATH}/stream`,
    access: "read",
    summary: "Follow the active run as an AI SDK UI message stream",
    query: z.pick(READ_QUERY, { kinds: true }),
    replies: {
      200: { description: "The active run from its start, as one assistant message.", mediaType: "text/event-stream" },
      204: { description: "No run is active." },
    },
    async handle(c, { stream, query }) {
      return subscribe(c, stream, await subscriptionOf(c, stream, "ui-message", { ...query, after: "run" }));
    },
  }),
];
