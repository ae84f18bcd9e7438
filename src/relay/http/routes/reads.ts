import * as v from "valibot";
import { RelayError } from "../../../base/errors.ts";
import { LIMITS } from "../../../base/limits.ts";
import { quote } from "../../../base/text.ts";
import { described, positiveInteger } from "../../../base/validate.ts";
import { parseCursor } from "../../../events/cursor.ts";
import { FORMATS } from "../../formats/registry.ts";
import { hubOf } from "../../objects/env.ts";
import type { ReadRequest } from "../../reads/read-once.ts";
import { hasKey } from "../auth.ts";
import { operation, type RelayContext, STREAM_PATH } from "../operation.ts";
import { authorizedRead, flag, format, formatNamed, LIVE_QUERY, READ_QUERY, RUN_QUERY } from "../read-query.ts";
import { withRetry } from "../retry.ts";
import { comeBackLater, subscribe } from "../subscribe.ts";

const EVENT = v.looseObject({
  id: described(v.optional(v.string()), "The cursor. A `relay.*` notice has no id, seq or ts."),
  seq: v.optional(v.number()),
  kind: v.string(),
  ts: v.optional(v.number()),
  data: v.unknown(),
});

const WARNINGS = described(v.optional(v.array(v.string())), "About parameters that look mistaken.");

const ITEMS = v.optional(v.array(v.looseObject({ id: v.string() })));

/** The Hub's text is handed on unparsed, so that large integers keep their digits. */
async function readJsonOf(c: RelayContext, stream: string, request: ReadRequest): Promise<Response> {
  const json = await withRetry(() => hubOf(c.env, stream).read(request));
  const warnings = request.subscription.queryWarnings?.map(({ message }) => message) ?? [];
  const body = warnings.length ? `${json.slice(0, -1)},"warnings":${JSON.stringify(warnings)}}` : json;
  return c.body(body, 200, { "content-type": "application/json", "cache-control": "no-store" });
}

export const reads = [
  operation({
    id: "subscribeEvents",
    method: "get",
    path: `${STREAM_PATH}/events`,
    access: "read",
    summary: "Subscribe over Server-Sent Events",
    query: v.object({ ...LIVE_QUERY.entries, named: flag("Add `event: <kind>` to each event.") }),
    headers: { "Last-Event-ID": "The cursor to resume from. It wins over `after`." },
    replies: {
      200: { description: "Each event is an `id:` and one `data:` line.", mediaType: "text/event-stream" },
      204: { description: "A reconnect with `until=run`, whose run has ended." },
    },
    async handle(c, { stream, query }) {
      const subscription = authorizedRead(c, query.named ? "sse-named" : "sse", query);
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
      const subscription = authorizedRead(c, "ws", query);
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
    query: v.object({
      ...READ_QUERY.entries,
      limit: v.optional(v.pipe(positiveInteger, v.maxValue(LIMITS.historyEvents)), LIMITS.historyEvents),
    }),
    replies: {
      200: {
        description: "`next` is the cursor of the next page, or null at the head.",
        schema: v.object({ events: v.array(EVENT), next: v.nullable(v.string()), warnings: WARNINGS }),
      },
    },
    async handle(c, { stream, query }) {
      const subscription = authorizedRead(c, "sse", query);
      return readJsonOf(c, stream, { type: "history", subscription, limit: query.limit });
    },
  }),

  operation({
    id: "readTranscript",
    method: "get",
    path: `${STREAM_PATH}/transcript`,
    access: "read",
    summary: "Read the conversation so far",
    query: v.object({
      ...v.pick(READ_QUERY, ["kinds", "after", "until", "run", "thread", "subagents"]).entries,
      format: format("`events` gives `runs`, and is the default. The others give that library's `messages`."),
      limit: described(v.optional(positiveInteger), "Keep only this many of the last runs."),
      before: described(
        v.optional(v.pipe(v.string(), v.trim())),
        "The `before` of a page, for the runs before that page.",
      ),
      unshared: flag("Add the tool outputs that were not shared. Needs the key."),
    }),
    replies: {
      200: {
        description: "A subscription after `cursor` continues it.",
        schema: v.object({
          runs: ITEMS,
          messages: ITEMS,
          queued: described(ITEMS, "The user's messages that wait for their turn."),
          cursor: v.string(),
          before: described(v.nullable(v.string()), "Gives the runs before these. It is null if there are none."),
          gap: described(v.boolean(), "Something that was asked for is missing. If `before` is null, it is lost."),
          warnings: WARNINGS,
        }),
      },
    },
    async handle(c, { stream, query }) {
      const subscription = authorizedRead(c, formatNamed(query.format ?? "events"), query);
      const { limit, unshared } = query;
      const before = query.before || undefined;
      if (before && !parseCursor(before)) {
        throw new RelayError(
          "bad_cursor",
          `before=${quote(before)} is not a cursor. Give the \`before\` of a transcript.`,
        );
      }
      if (unshared && !hasKey(c)) throw new RelayError("forbidden", "unshared=true needs the API key.");
      return readJsonOf(c, stream, { type: "transcript", subscription, limit, before, unshared });
    },
  }),

  operation({
    id: "resumeChat",
    method: "get",
    path: `${STREAM_PATH}/stream`,
    access: "read",
    summary: "Follow one run, in a chat library's format or as events",
    query: v.object({ ...RUN_QUERY.entries, format: format("`ai-sdk` by default.") }),
    replies: {
      200: { description: "The active run from its start, or the run after `after`.", mediaType: "text/event-stream" },
      204: { description: "No run is active, and none lies after `after`." },
    },
    async handle(c, { stream, query }) {
      const name = formatNamed(query.format ?? "ai-sdk");
      const { chat } = FORMATS[name];
      const until = query.until ?? (chat ? undefined : "run");
      const subscription = authorizedRead(c, name, { ...query, until });
      const { after } = subscription;
      if (!after && !query.run) return subscribe(c, stream, { ...subscription, after: "run", emptyIf: "inactive" });
      // A chat client shows itself as busy for as long as the response is open, so it waits only if it asks to.
      const waits = after === "now" || (after && !chat);
      return subscribe(c, stream, { ...subscription, emptyIf: waits ? "never" : "exhausted" });
    },
  }),
];
