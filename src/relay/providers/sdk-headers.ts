// The headers of all the vendors' SDKs together, since the proxy does not know which one is calling.

import { PROTOCOLS } from "./registry.ts";
import type { Sdk } from "./sdk.ts";

export const SDKS: Sdk[] = Object.values(PROTOCOLS).flatMap(({ sdk }) => sdk ?? []);

/** What any SDK may send or read. */
const COMMON: Sdk = {
  apiHeaders: /^(?!x-stainless-).*-(version|beta|features|preview)$/,
  requestHeaders: /^(accept|content-(type|encoding)|last-event-id|user-agent)$/,
  responseHeaders: /^(content-(type|disposition)|x-should-retry|.*retry-after(-ms)?|.*request-id|.*ratelimit-.*)$/,
};

/** Only headers that are named here cross the proxy, so no key or cookie can, whatever it is called. */
export function pickHeaders(
  headers: Headers,
  sort: "apiHeaders" | "requestHeaders" | "responseHeaders",
): Record<string, string> {
  const patterns = [COMMON, ...SDKS].flatMap((sdk) => sdk[sort] ?? []);
  return Object.fromEntries([...headers].filter(([name]) => patterns.some((pattern) => pattern.test(name))));
}

const valuesIn = (headers: Headers, sort: "keyHeader" | "requestIdHeader" | "uploadHeader"): string[] =>
  SDKS.flatMap((sdk) => sdk[sort] ?? []).flatMap((name) => headers.get(name)?.trim() ?? []);

/** The keys that a request has outside `Authorization`. */
export const sdkKeysIn = (headers: Headers): string[] => valuesIn(headers, "keyHeader");

/** An id that stays the same when the SDK retries. */
export const requestIdIn = (headers: Headers): string | undefined => valuesIn(headers, "requestIdHeader")[0];

const FILE_TYPES = /^(multipart|audio|image|video)\/|octet-stream|pdf/i;

export const isUpload = (headers: Headers): boolean =>
  FILE_TYPES.test(headers.get("content-type") ?? "") || valuesIn(headers, "uploadHeader").length > 0;

// Several vendors' SDKs come from one generator, which counts retries and names the language.

export const isSdkRetry = (headers: Headers): boolean => Number(headers.get("x-stainless-retry-count")) > 0;

export const isGeneratedSdk = (headers: Headers): boolean => headers.has("x-stainless-lang");
