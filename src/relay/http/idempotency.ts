import { RelayError } from "../../base/errors.ts";
import { toBytes } from "../../base/text.ts";
import type { IdempotencyKey } from "../runs/receipts.ts";
import { hasKey } from "./auth.ts";
import type { RelayContext } from "./operation.ts";

const LONGEST_KEY = 255;

export const ONCE = { "Idempotency-Key": "A repeat with the same key gets the first answer, and has no effect." };

export async function fingerprintOf(bytes: Uint8Array): Promise<string> {
  return btoa(String.fromCharCode(...new Uint8Array(await crypto.subtle.digest("SHA-256", bytes), 0, 12)));
}

export function idempotencyKeyOf(c: RelayContext): string | undefined {
  const key = c.req.header("idempotency-key")?.trim();
  if (!key || key.length <= LONGEST_KEY) return key || undefined;
  throw new RelayError("bad_request", `An Idempotency-Key may have ${LONGEST_KEY} characters.`);
}

/** The runtime retries some calls by itself, so a request without a key gets one of its own. */
export async function idempotencyOf(c: RelayContext, request: object): Promise<IdempotencyKey> {
  const key = idempotencyKeyOf(c) ?? crypto.randomUUID();
  // A header's value holds no line break, so a browser cannot take a key that the backend will use.
  return { key: hasKey(c) ? key : `token\n${key}`, fingerprint: await fingerprintOf(toBytes(JSON.stringify(request))) };
}
