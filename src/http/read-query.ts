import * as z from "zod/mini";
import { RelayError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { described } from "../base/validate.ts";
import { parseCursor } from "../events/cursor.ts";
import { parseFilter, withinCeiling } from "../events/filter.ts";
import type { Failure } from "../events/types.ts";
import type { Subscription } from "../fanout/subscription.ts";
import type { FormatName } from "../formats/view.ts";
import { upstreamsIfValid } from "../upstream/config.ts";
import { rightsOf } from "./auth.ts";
import type { RelayContext } from "./operation.ts";

export const flag = (meaning: string): z.ZodMiniOptional<z.ZodMiniType<boolean>> =>
  described(z.optional(z.stringbool()), meaning);

export const KINDS_QUERY = z.object({
  kinds: described(
    z.optional(z.array(z.string())),
    "Kinds, families (`message.*`), `*` and exclusions (`-message.delta`), comma-separated or repeated.",
  ),
});

export const READ_QUERY = z.extend(KINDS_QUERY, {
  after: described(
    z.optional(z.string().check(z.trim())),
    "A cursor, `now`, or `run` for the start of the latest run.",
  ),
  compact: flag("Merge adjacent deltas while catching up."),
  until: described(z.optional(z.literal("run")), "End after the next terminal `run.*` event."),
  raw: flag("Add each event's upstream frame. Needs the key, or a token with `raw`."),
});

export const LIVE_QUERY = z.extend(READ_QUERY, {
  hello: flag("Begin with `relay.open`, which holds the cursor that this connection starts from."),
});

/** The stream may be one that should be followed. The details are for the key holder. */
const MISCONFIGURED: Failure = {
  code: "misconfigured",
  message: "UPSTREAMS is not valid, so no feed is followed. GET /v1/upstreams tells why.",
};

/** Checks a read request against the reader's rights. An object trusts what comes out of here. */
export async function subscriptionOf(
  c: RelayContext,
  stream: string,
  format: FormatName,
  query: Partial<z.infer<typeof LIVE_QUERY>>,
): Promise<Subscription> {
  const { ceiling, expiresAt, raw: mayReadRaw } = await rightsOf(c, stream);
  const { kinds = [], raw = false, compact = false, hello = false, until } = query;
  if (raw && !mayReadRaw) throw new RelayError("forbidden", 'raw=true needs the API key, or a token with "raw": true.');
  const lastEventId = format === "ui-message" ? undefined : c.req.header("last-event-id")?.trim();
  const after = lastEventId || query.after;
  if (after && after !== "now" && after !== "run" && !parseCursor(after)) {
    throw new RelayError(
      "bad_cursor",
      `${quote(after)} is not a cursor. Give an event's id (not its seq), "now" or "run".`,
    );
  }
  const view = { format, filter: withinCeiling(parseFilter(kinds), ceiling), raw, untilRun: until === "run" };
  return {
    view,
    after: after || undefined,
    isReconnect: Boolean(lastEventId),
    compact,
    hello,
    ceiling,
    expiresAt,
    warning: upstreamsIfValid(c.env) ? undefined : MISCONFIGURED,
  };
}
