import { errors, jwtVerify, SignJWT } from "jose";
import * as v from "valibot";
import { RelayError } from "../../base/errors.ts";
import { tokenPattern } from "../../base/settings.ts";
import { validate } from "../../base/validate.ts";
import { type Filter, parseFilter } from "../../events/filter.ts";
import type { Secrets } from "./secrets.ts";

/** What a token may be allowed to do besides reading. */
const POWERS = ["cancel", "approve"] as const;

export type Power = (typeof POWERS)[number];

export const isPower = (name: string): name is Power => POWERS.some((power) => power === name);

export const GRANT = {
  stream: tokenPattern,
  kinds: v.optional(v.pipe(v.array(v.pipe(v.string(), v.regex(/[^\s,]/, "expected a kind"))), v.minLength(1))),
  raw: v.optional(v.boolean()),
  can: v.optional(v.array(v.picklist(POWERS))),
};

const CLAIMS = v.object({ ...GRANT, exp: v.number() });

export type Claims = v.InferOutput<typeof CLAIMS>;

/** What a caller may see, and for how long. */
export interface Rights {
  ceiling?: Filter;
  raw: boolean;
  /** Milliseconds since 1970. */
  expiresAt?: number;
}

export interface Token extends Rights {
  stream: string;
  can: Power[];
}

export function signToken(claims: Claims, { tokenSecrets: [secret = new Uint8Array()] }: Secrets): Promise<string> {
  return new SignJWT(claims).setProtectedHeader({ alg: "HS256", typ: "JWT" }).sign(secret);
}

export async function verifyToken(jwt: string, { tokenSecrets }: Secrets): Promise<Token> {
  for (const secret of tokenSecrets) {
    try {
      const { payload } = await jwtVerify(jwt, secret, { algorithms: ["HS256"] });
      const { stream, kinds, raw = false, can = [], exp } = validate(CLAIMS, payload, "unauthorized", "The token");
      return { stream, raw, can, ceiling: kinds && parseFilter(kinds), expiresAt: exp * 1000 };
    } catch (error) {
      if (error instanceof errors.JWTExpired)
        throw new RelayError("token_expired", "The token has expired. Get a new one.");
      if (error instanceof RelayError) throw new RelayError("unauthorized", error.message);
      if (error instanceof errors.JWTClaimValidationFailed)
        throw new RelayError("unauthorized", `The token's ${error.message}.`);
    }
  }
  const message =
    "The credential is neither the API key (which goes in the Authorization header) nor an HS256 token signed with RELAY_TOKEN_SECRET.";
  throw new RelayError("unauthorized", message);
}
