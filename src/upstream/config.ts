import * as z from "zod/mini";
import { RelayError } from "../base/errors.ts";
import { lookup, parseJson } from "../base/json.ts";
import { oncePerVars, readVar, streamPattern, type Vars } from "../base/settings.ts";
import { matchesStream } from "../base/stream-id.ts";
import { quote } from "../base/text.ts";
import { strictObject, validate } from "../base/validate.ts";
import { DIALECT_CHOICES } from "../dialects/registry.ts";

const text = z.string().check(z.trim(), z.minLength(1));
const secret = text.check(z.regex(/^[A-Za-z_]\w*$/, "expected the name of a Worker secret, not its value"));
const headerName = text.check(z.regex(/^[\w!#$%&'*+.^`|~-]+$/, "expected a header name"));
const headerValue = text.check(z.regex(/^[\t\x20-\x7e]*$/, "expected one line of ASCII"));

export const httpUrl = text.check(
  z.refine((value) => {
    const url = URL.parse(value);
    return url && /^https?:$/.test(url.protocol) && !url.username && !url.password && !url.host.includes("{");
  }, "expected an http(s) URL with a fixed host and no credentials"),
);

const AUTH = z.discriminatedUnion("type", [
  strictObject({ type: z.literal("bearer"), secret }),
  strictObject({ type: z.literal("header"), name: headerName, secret }),
  strictObject({
    type: z.literal("entra"),
    tenantId: text,
    clientId: text,
    secret,
    scope: z._default(text, "https://ai.azure.com/.default"),
    authority: z._default(httpUrl, "https://login.microsoftonline.com"),
  }),
]);

const UPSTREAM = strictObject({
  url: httpUrl,
  dialect: z.optional(z.enum(DIALECT_CHOICES)),
  auth: z.optional(AUTH),
  headers: z.optional(z.record(headerName, headerValue)),
  follow: z.optional(z.pipe(text, streamPattern)),
});

export type Auth = z.infer<typeof AUTH>;
export type UpstreamConfig = z.infer<typeof UPSTREAM> & { name: string };

export const upstreamsOf = oncePerVars((vars): Record<string, UpstreamConfig> => {
  const given = readVar(vars, "UPSTREAMS") ?? {};
  const { value, fault } = typeof given === "string" ? parseJson(given.trim() || "{}") : { value: given };
  if (fault) throw new RelayError("misconfigured", `UPSTREAMS ${fault}. Give a TOML table, or the same as JSON.`);
  const table = validate(z.record(z.string(), UPSTREAM), value, "misconfigured", "UPSTREAMS");
  return Object.fromEntries(Object.entries(table).map(([name, config]) => [name, { ...config, name }]));
});

/** For readers and stored runs, which a mistake in `UPSTREAMS` must not lock out. */
export function upstreamsIfValid(vars: Vars): Record<string, UpstreamConfig> | undefined {
  try {
    return upstreamsOf(vars);
  } catch {
    return undefined;
  }
}

export function upstreamNamed(vars: Vars, name: string): UpstreamConfig {
  const upstreams = upstreamsOf(vars);
  const config = lookup(upstreams, name);
  if (config) return config;
  const known = Object.keys(upstreams).join(", ") || "none; add one to wrangler.toml";
  throw new RelayError("unknown_upstream", `UPSTREAMS has no entry ${quote(name)}. It has: ${known}.`);
}

export function upstreamFollowedBy(vars: Vars, stream: string): UpstreamConfig | undefined {
  return Object.values(upstreamsIfValid(vars) ?? {}).find(({ follow }) => follow && matchesStream(follow, stream));
}
