import { RelayError } from "../base/errors.ts";
import { settingsOf } from "../base/settings.ts";
import { matchesStream } from "../base/stream-id.ts";
import type { RelayContext } from "./operation.ts";
import { isApiKey, secretsOf } from "./secrets.ts";
import { type Token, verifyToken } from "./tokens.ts";

/** What a reader may see, and for how long. */
export type Rights = Pick<Token, "raw"> & Partial<Pick<Token, "ceiling" | "expiresAt">>;

async function identify(c: RelayContext): Promise<"key" | Token | undefined> {
  const secrets = secretsOf(c.env);
  const header = c.req.header("authorization");
  const bearer = /^\s*bearer\s+(.+?)\s*$/i.exec(header ?? "")?.[1];
  if (bearer && isApiKey(bearer, secrets)) return "key";
  const jwt = bearer ?? c.req.query("token")?.trim();
  if (jwt) return verifyToken(jwt, secrets);
  if (header) throw new RelayError("unauthorized", 'The Authorization header must read "Bearer <key or token>".');
  return undefined;
}

export async function requireKey(c: RelayContext): Promise<void> {
  const caller = await identify(c);
  if (!caller) throw new RelayError("unauthorized", 'This route needs "Authorization: Bearer <RELAY_API_KEY>".');
  if (caller !== "key") throw new RelayError("forbidden", "A token can only read. This route needs the API key.");
}

export async function rightsOf(c: RelayContext, stream: string): Promise<Rights> {
  const caller = await identify(c);
  if (caller === "key") return { raw: true };
  if (caller && matchesStream(caller.stream, stream)) return caller;
  if (caller) throw new RelayError("forbidden", `This token is for the stream "${caller.stream}".`);
  if (settingsOf(c.env).PUBLIC_STREAMS.some((pattern) => matchesStream(pattern, stream))) return { raw: false };
  throw new RelayError("unauthorized", "This stream is not public. Add ?token= with a token from POST /v1/tokens.");
}
