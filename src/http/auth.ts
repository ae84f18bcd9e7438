import { RelayError } from "../base/errors.ts";
import { settingsOf } from "../base/settings.ts";
import { matchesStream } from "../base/stream-id.ts";
import type { RelayContext } from "./operation.ts";
import { isApiKey, secretsOf } from "./secrets.ts";
import { type Power, type Token, verifyToken } from "./tokens.ts";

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

/** Lets the key through, and with a `power` also a token that has it on this stream. */
export async function requireAccess(c: RelayContext, stream: string, power?: Power): Promise<void> {
  const caller = await identify(c);
  if (!caller) throw new RelayError("unauthorized", 'This route needs "Authorization: Bearer <RELAY_API_KEY>".');
  if (caller === "key") return;
  if (!power || !caller.can.includes(power)) {
    const orToken = power ? `, or a token with "can": ["${power}"]` : "";
    throw new RelayError("forbidden", `This token can only read here. This route needs the API key${orToken}.`);
  }
  requireStream(caller, stream);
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
