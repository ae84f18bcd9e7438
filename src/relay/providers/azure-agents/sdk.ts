import type { Sdk } from "../sdk.ts";

export const sdk: Sdk = {
  keyHeader: "api-key",
  requestIdHeader: "x-ms-client-request-id",
  requestHeaders: /^x-ms-client-request-id$/,
  movesRun: /\/(cancel|submit_tool_outputs)$/,
  instructionFields: ["assistant_id", "instructions"],
};
