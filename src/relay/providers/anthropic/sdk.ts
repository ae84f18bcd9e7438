import type { Sdk } from "../sdk.ts";

export const sdk: Sdk = {
  keyHeader: "x-api-key",
  apiHeaders: /^anthropic-/,
};
