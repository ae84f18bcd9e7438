// Who is calling, and what they may do. Every route passes through `authorize` before its handler runs, so a route
// enforces the `access` that it declares, whatever its handler does.

import { RelayError } from "../../base/errors.ts";
import { settingsOf } from "../../base/settings.ts";
import { matchesStream } from "../../base/stream-id.ts";
import { sdkKeysIn } from "../providers/sdk-headers.ts";
import type { Operation, RelayContext } from "./operation.ts";
import { isApiKey, secretsOf } from "./secrets.ts";
import { isPower, type Rights, type Token, verifyToken } from "./tokens.ts";

const UNLIMITED: Rights = { raw: true };
const PUBLIC: Rights = { raw: false };

const bearerOf = (c: RelayContext): string | undefined =>
  /^\s*bearer\s+(.+?)\s*$/i.exec(c.req.header("authorization") ?? "")?.[1];

async function identify(c: RelayContext): Promise<"key" | Token | undefined> {
  if (hasKey(c)) return "key";
  const jwt = bearerOf(c) ?? c.req.query("token")?.trim();
  if (jwt) return verifyToken(jwt, secretsOf(c.env));
  if (c.req.header("authorization"))
    throw new RelayError("unauthorized", 'The Authorization header must read "Bearer <key or token>".');
  return undefined;
}

export function hasKey(c: RelayContext): boolean {
  const bearer = bearerOf(c);
  return bearer !== undefined && isApiKey(bearer, secretsOf(c.env));
}

/** The caller's rights. Throws unless they are enough for a route with this access on this stream. */
export async function authorize(c: RelayContext, stream: string, access: Operation["access"]): Promise<Rights> {
  if (access === "open") return PUBLIC;
  if (access === "vendor-key" && hasSdkKey(c)) return UNLIMITED;
  const caller = await identify(c);
  if (caller === "key") return UNLIMITED;
  if (!caller) return admitStranger(c, stream, access);
  if (access !== "read" && !caller.can.some((power) => power === access)) {
    const orToken = isPower(access) ? `, or a token with "can": ["${access}"]` : "";
    throw new RelayError("forbidden", `This token can only read here. This route needs the API key${orToken}.`);
  }
  if (matchesStream(caller.stream, stream)) return caller;
  throw new RelayError("forbidden", `This token is for the stream "${caller.stream}".`);
}

const hasSdkKey = (c: RelayContext): boolean =>
  sdkKeysIn(c.req.raw.headers).some((key) => isApiKey(key, secretsOf(c.env)));

/** Someone without credentials may only read a public stream. */
function admitStranger(c: RelayContext, stream: string, access: Operation["access"]): Rights {
  if (access === "vendor-key") {
    throw new RelayError("unauthorized", "Give the SDK the relay's RELAY_API_KEY as its key.");
  }
  if (access !== "read") {
    throw new RelayError("unauthorized", 'This route needs "Authorization: Bearer <RELAY_API_KEY>".');
  }
  if (settingsOf(c.env).PUBLIC_STREAMS.some((pattern) => matchesStream(pattern, stream))) return PUBLIC;
  throw new RelayError("unauthorized", "This stream is not public. Add ?token= with a token from POST /v1/tokens.");
}
