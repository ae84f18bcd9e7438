import type { Dialect } from "../normalize/dialect.ts";
import { plain } from "../normalize/plain.ts";

export const agUi: Dialect = {
  onRequest: true,
  recognises: ({ body }) => body.type === "RUN_STARTED",
  decode: plain.decode,
};
