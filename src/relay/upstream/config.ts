import * as v from "valibot";
import { RelayError } from "../../base/errors.ts";
import { lookup, parseJson } from "../../base/json.ts";
import { oncePerVars, readVar, streamPattern, type Vars } from "../../base/settings.ts";
import { matchesStream } from "../../base/stream-id.ts";
import { quote } from "../../base/text.ts";
import { strictObject, tableOf, validate } from "../../base/validate.ts";
import { DIALECT_CHOICES } from "../providers/registry.ts";

const text = v.pipe(v.string(), v.trim(), v.minLength(1));
const secret = v.pipe(text, v.regex(/^[A-Za-z_]\w*$/, "expected the name of a Worker secret, not its value"));
const headerName = v.pipe(text, v.regex(/^[\w!#$%&'*+.^`|~-]+$/, "expected a header name"));
const headerValue = v.pipe(text, v.regex(/^[\t\x20-\x7e]*$/, "expected one line of ASCII"));

function isHttpUrl(value: string): boolean {
  const url = URL.parse(value);
  return url !== null && /^https?:$/.test(url.protocol) && !url.username && !url.password && !url.host.includes("{");
}

export const httpUrl = v.pipe(text, v.check(isHttpUrl, "expected an http(s) URL with a fixed host and no credentials"));

const AUTH = v.variant("type", [
  strictObject({ type: v.literal("bearer"), secret }),
  strictObject({ type: v.literal("header"), name: headerName, secret }),
  strictObject({
    type: v.literal("entra"),
    tenantId: text,
    clientId: text,
    secret,
    scope: v.optional(text, "https://ai.azure.com/.default"),
    authority: v.optional(httpUrl, "https://login.microsoftonline.com"),
  }),
]);

const UPSTREAM = strictObject({
  url: httpUrl,
  dialect: v.optional(v.picklist(DIALECT_CHOICES)),
  auth: v.optional(AUTH),
  headers: v.optional(tableOf(headerName, headerValue)),
  follow: v.optional(v.pipe(text, streamPattern)),
});

export type Auth = v.InferOutput<typeof AUTH>;
export type UpstreamConfig = v.InferOutput<typeof UPSTREAM> & { name: string };

export const upstreamsOf = oncePerVars((vars): Record<string, UpstreamConfig> => {
  const given = readVar(vars, "UPSTREAMS") ?? {};
  const { value, fault } = typeof given === "string" ? parseJson(given.trim() || "{}") : { value: given };
  if (fault) throw new RelayError("misconfigured", `UPSTREAMS ${fault}. Give a TOML table, or the same as JSON.`);
  const table = validate(tableOf(v.string(), UPSTREAM), value, "misconfigured", "UPSTREAMS");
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
