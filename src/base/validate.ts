import * as z from "zod";
import { type ErrorCode, RelayError } from "./errors.ts";
import { nearest, quote } from "./text.ts";

/** Parses with a schema, or throws one error that names each wrong field. It never repeats a value. */
export function validate<T>(schema: z.ZodType<T>, value: unknown, code: ErrorCode, subject: string): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const faults = result.error.issues.slice(0, 5).map(({ path, message }) => {
    const place = path.map((key) => String(key).slice(0, 64)).join(".");
    return place ? `${place}: ${message}` : message;
  });
  throw new RelayError(code, `${subject} is not valid. ${faults.join("; ")}`);
}

/** An object schema that refuses a mistyped key and suggests the right one. */
export function strictObject<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  const known = Object.keys(shape);
  const hint = (key: string): string => `unknown key ${quote(key, 32)} (did you mean "${nearest(key, known)}"?)`;
  return z.strictObject(shape, {
    error: (issue) => (issue.code === "unrecognized_keys" ? issue.keys.slice(0, 5).map(hint).join(", ") : undefined),
  });
}
