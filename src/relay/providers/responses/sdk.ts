import type { Sdk } from "../sdk.ts";

export const sdk: Sdk = {
  apiHeaders: /^openai-/,
  responseHeaders: /^openai-(processing-ms|poll-after-ms|version)$/,
  movesRun: /\/cancel$/,
};
