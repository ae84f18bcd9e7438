import { RelayError } from "../../base/errors.ts";
import type { RelayContext } from "./operation.ts";

const LONGEST_KEY = 255;

export const ONCE = { "Idempotency-Key": "A repeat with the same key gets the first answer, and has no effect." };

export function idempotencyKeyOf(c: RelayContext): string | undefined {
  const key = c.req.header("idempotency-key")?.trim();
  if (!key || key.length <= LONGEST_KEY) return key || undefined;
  throw new RelayError("bad_request", `An Idempotency-Key may have ${LONGEST_KEY} characters.`);
}
