import * as v from "valibot";
import { RelayError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { quote } from "../../base/text.ts";
import { described, type Schema, yesOrNo } from "../../base/validate.ts";
import { parseCursor } from "../../events/cursor.ts";
import { parseFilter, withinCeiling } from "../../events/filter.ts";
import type { Failure } from "../../events/types.ts";
import { FORMAT_BY_PARAMETER, FORMATS } from "../formats/registry.ts";
import type { FormatName, View } from "../formats/view.ts";
import { upstreamsIfValid } from "../providers/upstreams.ts";
import type { AuthorizedRead } from "../reads/subscription.ts";
import type { RelayContext } from "./operation.ts";
import { queryWarningsIn } from "./query-warnings.ts";

export const flag = (meaning: string): Schema<boolean | undefined> => described(v.optional(yesOrNo), meaning);

const idOf = (what: string): Schema<string | undefined> =>
  described(v.optional(v.pipe(v.string(), v.maxLength(256))), `Only the events of the ${what} with this id.`);

export const READ_QUERY = v.object({
  kinds: described(
    v.optional(v.array(v.string())),
    "Kinds, families (`message.*`), `*` and exclusions (`-message.delta`), comma-separated or repeated.",
  ),
  after: described(
    v.optional(v.pipe(v.string(), v.trim())),
    "A cursor, `now`, or `run` for the start of the latest run.",
  ),
  compact: described(
    v.optional(v.union([yesOrNo, v.literal("live")], 'expected "true", "false" or "live"')),
    "Merge adjacent deltas while catching up. `live` merges them in live batches too.",
  ),
  until: described(
    v.optional(v.picklist(["run", "action"])),
    "`run` ends after the next terminal `run.*` event. `action` also ends when the run waits.",
  ),
  run: idOf("run"),
  thread: idOf("thread"),
  subagents: flag("`false` leaves out the events that sub-agents caused."),
  raw: flag("Add each event's upstream frame. Needs the key, or a token with `raw`."),
});

export const LIVE_QUERY = v.object({
  ...READ_QUERY.entries,
  hello: flag("Begin with `relay.open`, which holds the cursor that this connection starts from."),
});

/** For the routes that can answer in a chat format. */
export const RUN_QUERY = v.object({
  ...LIVE_QUERY.entries,
  tools: described(
    v.optional(v.pipe(v.string(), v.maxLength(LIMITS.filterChars))),
    "In a chat format: the tools whose calls the reader answers, comma-separated. The response ends when one waits.",
  ),
});

/** The `format` parameter. */
export const format = (meaning: string): Schema<string | undefined> =>
  described(v.optional(v.picklist([...FORMAT_BY_PARAMETER.keys()])), meaning);

export const formatNamed = (parameter: string): FormatName => FORMAT_BY_PARAMETER.get(parameter) ?? "sse";

/** The cursor with which an EventSource comes back. A format without event ids has none. */
const lastEventIdOf = (c: RelayContext, format: FormatName): string | undefined =>
  FORMATS[format].bookmark || FORMATS[format].transport === "ws"
    ? c.req.header("last-event-id")?.trim() || undefined
    : undefined;

/** The stream may be one that should be followed. The details are for the key holder. */
const MISCONFIGURED: Failure = {
  code: "misconfigured",
  message: "UPSTREAMS is not valid, so no feed is followed. GET /v1/upstreams tells why.",
};

/** Checks a read request against the reader's rights. An object trusts what comes out of here. */
export function authorizedRead(
  c: RelayContext,
  format: FormatName,
  query: Partial<v.InferOutput<typeof RUN_QUERY>>,
): AuthorizedRead {
  const { ceiling, expiresAt, raw: mayReadRaw } = c.var.rights;
  const { kinds = [], raw = false, compact = false, hello = false, until, run, thread, tools } = query;
  if (raw && !mayReadRaw) throw new RelayError("forbidden", 'raw=true needs the API key, or a token with "raw": true.');
  const lastEventId = c.req.method === "POST" ? undefined : lastEventIdOf(c, format);
  const after = lastEventId || query.after;
  if (after && after !== "now" && after !== "run" && !parseCursor(after)) {
    throw new RelayError(
      "bad_cursor",
      `${quote(after)} is not a cursor. Give an event's id (not its seq), "now" or "run".`,
    );
  }
  const view: View = {
    format,
    filter: withinCeiling(parseFilter(kinds), ceiling),
    raw,
    untilRun: until !== undefined,
    untilAction: until === "action" || undefined,
    readerTools: tools?.split(",").map((name) => name.trim()),
    run,
    thread,
    subagents: query.subagents === false ? false : undefined,
    compactLive: compact === "live" || undefined,
  };
  return {
    view,
    after: after || undefined,
    isReconnect: Boolean(lastEventId),
    compact: compact !== false,
    hello,
    ceiling,
    expiresAt,
    warning: upstreamsIfValid(c.env) ? undefined : MISCONFIGURED,
    queryWarnings: queryWarningsIn(c.req.url),
  };
}
