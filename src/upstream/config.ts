import * as z from "zod";
import { RelayError } from "../base/errors.ts";
import { lookup, parseJson } from "../base/json.ts";
import { oncePerVars, readVar, type Vars } from "../base/settings.ts";
import { matchesStream, STREAM_PATTERN } from "../base/stream-id.ts";
import { quote } from "../base/text.ts";
import { strictObject, validate } from "../base/validate.ts";
import { DIALECT_NAMES } from "../dialects/registry.ts";

const text = z.string().trim().min(1);
const secret = text.regex(/^[A-Za-z_]\w*$/, "expected the name of a Worker secret, not its value");
const headerName = text.regex(/^[\w!#$%&'*+.^`|~-]+$/, "expected a header name");
const headerValue = text.regex(/^[\t\x20-\x7e]*$/, "expected one line of ASCII");

const httpUrl = text.refine((value) => {
  const url = URL.parse(value);
  return url && /^https?:$/.test(url.protocol) && !url.username && !url.password && !url.host.includes("{");
}, "expected an http(s) URL with a fixed host and no credentials");

const AUTH = z.discriminatedUnion("type", [
  strictObject({ type: z.literal("bearer"), secret }),
  strictObject({ type: z.literal("header"), name: headerName, secret }),
  strictObject({
    type: z.literal("entra"),
    tenantId: text,
    clientId: text,
    secret,
    scope: text.default("https://ai.azure.com/.default"),
    authority: httpUrl.default("https://login.microsoftonline.com"),
  }),
]);

const UPSTREAM = strictObject({
  url: httpUrl,
  dialect: z.enum(DIALECT_NAMES).optional(),
  auth: AUTH.optional(),
  headers: z.record(headerName, headerValue).optional(),
  follow: text.regex(STREAM_PATTERN, 'expected a stream id, or a prefix that ends in "*"').optional(),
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
