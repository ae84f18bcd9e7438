import type { Dialect } from "../normalize/dialect.ts";
import { plain } from "../normalize/plain.ts";

export const aiSdk: Dialect = {
  onRequest: true,
  recognises: ({ body }) => body.type === "start-step",
  decode: plain.decode,
};
