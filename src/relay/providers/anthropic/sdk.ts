import type { Sdk } from "../sdk.ts";

export const sdk: Sdk = {
  keyHeader: "x-api-key",
  apiHeaders: /^anthropic-/,
  instructionFields: ["system"],
  linkField: { name: "results_url", paths: /\/messages\/batches(?!.*\/results$)/ },
};
