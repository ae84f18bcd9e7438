import { RelayError } from "../../base/errors.ts";
import { settingsOf } from "../../base/settings.ts";
import { matchesStream } from "../../base/stream-id.ts";
import { sdkKeysIn } from "../providers/sdk-headers.ts";
import type { Operation, RelayContext } from "./operation.ts";
import { isApiKey, secretsOf } from "./secrets.ts";
import { isPower, type Token, verifyToken } from "./tokens.ts";

/** What a reader may see, and for how long. */
export type Rights = Pick<Token, "raw"> & Partial<Pick<Token, "ceiling" | "expiresAt">>;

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

/** Lets the key through, and to a route that asks for a power also a token that has it on this stream. */
export async function requireAccess(c: RelayContext, stream: string, access: Operation["access"]): Promise<void> {
  if (access === "open" || access === "read") return;
  if (access === "vendor-key") {
    const given = sdkKeysIn(c.req.raw.headers);
    if (hasKey(c) || given.some((key) => isApiKey(key, secretsOf(c.env)))) return;
    if (!bearerOf(c)) throw new RelayError("unauthorized", "Give the SDK the relay's RELAY_API_KEY as its key.");
  }
  const caller = await identify(c);
  if (!caller) throw new RelayError("unauthorized", 'This route needs "Authorization: Bearer <RELAY_API_KEY>".');
  if (caller === "key") return;
  if (caller.can.some((power) => power === access)) return void requireStream(caller, stream);
  const orToken = isPower(access) ? `, or a token with "can": ["${access}"]` : "";
  throw new RelayError("forbidden", `This token can only read here. This route needs the API key${orToken}.`);
}

function requireStream(token: Token, stream: string): Token {
  if (matchesStream(token.stream, stream)) return token;
  throw new RelayError("forbidden", `This token is for the stream "${token.stream}".`);
}

export async function rightsOf(c: RelayContext, stream: string): Promise<Rights> {
  const caller = await identify(c);
  if (caller === "key") return { raw: true };
  if (caller) return requireStream(caller, stream);
  if (settingsOf(c.env).PUBLIC_STREAMS.some((pattern) => matchesStream(pattern, stream))) return { raw: false };
  throw new RelayError("unauthorized", "This stream is not public. Add ?token= with a token from POST /v1/tokens.");
}
