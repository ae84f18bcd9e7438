import * as z from "zod/mini";
import { described, strictObject } from "../../base/validate.ts";
import { DIALECT_CHOICES } from "../../dialects/registry.ts";
import { parseFilter } from "../../events/filter.ts";
import { upstreamsOf } from "../../upstream/config.ts";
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
      ttl: described(z._default(z.int().check(z.gte(1), z.lte(YEAR)), HOUR), "Seconds."),
    }),
    replies: {
      200: {
        description: "An HS256 JWT.",
        schema: z.object({ token: z.string(), expiresAt: described(z.number(), "Milliseconds since 1970.") }),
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
        schema: z.object({
          upstreams: z.array(
            z.object({
              name: z.string(),
              dialect: z.optional(z.enum(DIALECT_CHOICES)),
              follow: z.optional(z.string()),
            }),
          ),
        }),
      },
    },
    handle: (c) =>
      c.json({
        upstreams: Object.values(upstreamsOf(c.env)).map(({ name, dialect, follow }) => ({ name, dialect, follow })),
      }),
  }),

  operation({
    id: "checkHealth",
    method: "get",
    path: "/health",
    access: "open",
    summary: "Check that the Worker answers",
    replies: { 200: { description: "It touches no stream.", schema: z.object({ ok: z.literal(true) }) } },
    handle: (c) => c.json({ ok: true }),
  }),
];
