import type { Dialect } from "../normalize/dialect.ts";
import { plain } from "../normalize/plain.ts";

export const gemini: Dialect = {
  onRequest: true,
  recognises: ({ body }) => Array.isArray(body.candidates),
  decode: plain.decode,
};
