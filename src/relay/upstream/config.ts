import * as v from "valibot";
import { streamPattern } from "../../base/settings.ts";
import { strictObject, tableOf } from "../../base/validate.ts";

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
    scope: v.optional(text),
    authority: v.optional(httpUrl, "https://login.microsoftonline.com"),
  }),
]);

/** What an entry of `UPSTREAMS` says about HTTP. */
export const UPSTREAM = strictObject({
  url: httpUrl,
  auth: v.optional(AUTH),
  headers: v.optional(tableOf(headerName, headerValue)),
  follow: v.optional(v.pipe(text, streamPattern)),
});

export type Auth = v.InferOutput<typeof AUTH>;
export type UpstreamConfig = v.InferOutput<typeof UPSTREAM> & { name: string };
