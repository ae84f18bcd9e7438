import type { Sdk } from "../sdk.ts";

export const sdk: Sdk = {
  keyHeader: "x-goog-api-key",
  requestHeaders: /^x-goog-api-client$/,
};
