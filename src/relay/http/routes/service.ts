import * as v from "valibot";
import { described, strictObject } from "../../../base/validate.ts";
import { parseFilter } from "../../../events/filter.ts";
import { webhookConfigOf } from "../../outbox/webhook-config.ts";
import { DIALECT_CHOICES } from "../../providers/registry.ts";
import { upstreamsOf } from "../../providers/upstreams.ts";
import { faultInSecret } from "../../upstream/credentials.ts";
import { operation } from "../operation.ts";
import { secretsOf } from "../secrets.ts";
import { GRANT, signToken } from "../tokens.ts";

const HOUR = 3600;
const YEAR = 365 * 24 * HOUR;

export const service = [
  operation({
    id: "createToken",
    method: "post",
    path: "/v1/tokens",
    access: "key",
    summary: "Make a token for a browser",
    body: strictObject({
      ...GRANT,
      ttl: described(
        v.optional(v.pipe(v.number(), v.safeInteger(), v.minValue(1), v.maxValue(YEAR)), HOUR),
        "Seconds.",
      ),
    }),
    replies: {
      200: {
        description: "An HS256 JWT.",
        schema: v.object({ token: v.string(), expiresAt: described(v.number(), "Milliseconds since 1970.") }),
      },
    },
    async handle(c, { body: { ttl, ...grant } }) {
      // A mistyped kind is refused now, not when the token is used.
      parseFilter(grant.kinds ?? []);
      const exp = Math.ceil(Date.now() / 1000) + ttl;
      c.header("cache-control", "no-store");
      return c.json({ token: await signToken({ ...grant, exp }, secretsOf(c.env)), expiresAt: exp * 1000 });
    },
  }),

  operation({
    id: "listUpstreams",
    method: "get",
    path: "/v1/upstreams",
    access: "key",
    summary: "List the configured upstreams",
    replies: {
      200: {
        description: "Without URLs or credentials.",
        schema: v.object({
          upstreams: v.array(
            v.object({
              name: v.string(),
              dialect: v.optional(v.picklist(DIALECT_CHOICES)),
              follow: v.optional(v.string()),
              problem: described(v.optional(v.string()), "Why its secret cannot be used."),
            }),
          ),
          problems: described(v.optional(v.array(v.string())), "Mistakes in the webhook's configuration."),
        }),
      },
    },
    handle(c) {
      const upstreams = Object.values(upstreamsOf(c.env)).map(({ name, dialect, follow, auth }) => {
        return { name, dialect, follow, problem: auth && faultInSecret(c.env, auth.secret) };
      });
      const { fault } = webhookConfigOf(c.env);
      return c.json({ upstreams, problems: fault ? [fault] : undefined });
    },
  }),

  operation({
    id: "checkHealth",
    method: "get",
    path: "/health",
    access: "open",
    summary: "Check that the Worker answers",
    replies: { 200: { description: "It touches no stream.", schema: v.object({ ok: v.literal(true) }) } },
    handle: (c) => c.json({ ok: true }),
  }),
];
