import type { Sdk } from "../sdk.ts";

export const sdk: Sdk = {
  apiHeaders: /^(openai-|x-ms-oai-)/,
  responseHeaders: /^openai-(processing-ms|poll-after-ms|version)$/,
  movesRun: /\/cancel$/,
  instructionFields: ["instructions", "prompt", "agent_reference"],
};
