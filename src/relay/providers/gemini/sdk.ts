import type { Sdk } from "../sdk.ts";

export const sdk: Sdk = {
  keyHeader: "x-goog-api-key",
  requestHeaders: /^x-goog-(api-client|upload-.*)$/,
  responseHeaders: /^x-goog-upload-(url|status|size-received|chunk-granularity)$/,
  instructionFields: ["systemInstruction", "system_instruction"],
  uploadHeader: "x-goog-upload-command",
  rootPaths: /^\/upload\//,
  linkHeader: "x-goog-upload-url",
};
