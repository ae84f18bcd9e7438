import { RelayError } from "../../base/errors.ts";
import { str } from "../../base/json.ts";
import { oncePerVars, readVar, type Vars } from "../../base/settings.ts";
import { toBytes } from "../../base/text.ts";

const SHORTEST = 32;

export interface Secrets {
  apiKeys: Uint8Array[];
  /** The first signs; all verify. */
  tokenSecrets: Uint8Array[];
}

/** Throws unless both secrets are set: the relay fails closed. */
export const secretsOf = oncePerVars((vars): Secrets => {
  const faults: string[] = [];
  const read = (name: string): Uint8Array[] => {
    const values = valuesOf(vars, name);
    const advice = `Run: openssl rand -hex 32 | npx wrangler secret put ${name}`;
    if (values.length === 0) faults.push(`${name} is not set. ${advice}`);
    else if (values.some(({ length }) => length < SHORTEST))
      faults.push(`${name} needs ${SHORTEST} characters or more. ${advice}`);
    return values.map(toBytes);
  };
  const secrets = { apiKeys: read("RELAY_API_KEY"), tokenSecrets: read("RELAY_TOKEN_SECRET") };
  if (faults.length) throw new RelayError("not_configured", faults.join(" ; "));
  return secrets;
});

/** A secret holds several values while it is being rotated. */
export function valuesOf(vars: Vars, name: string): string[] {
  const text = str(readVar(vars, name)) ?? "";
  return text
    .split(",")
    .map((value) => value.trim())
    .filter(Boolean);
}

export function isApiKey(candidate: string, { apiKeys }: Secrets): boolean {
  const bytes = toBytes(candidate);
  return apiKeys.some((key) => key.length === bytes.length && crypto.subtle.timingSafeEqual(key, bytes));
}
