import * as z from "zod/mini";
import english from "zod/v4/locales/en.js";
import { type ErrorCode, RelayError } from "./errors.ts";
import { nearest, quote } from "./text.ts";

/** Given with each parse, as `z.config` would change the messages of a Worker that mounts the relay. */
const IN_ENGLISH = english().localeError;

/** Parses with a schema, or throws one error that names each wrong field. It never repeats a value. */
export function validate<T>(schema: z.ZodMiniType<T>, value: unknown, code: ErrorCode, subject: string): T {
  const result = schema.safeParse(value, { error: IN_ENGLISH });
  if (result.success) return result.data;
  const faults = result.error.issues
    .flatMap(narrowed)
    .slice(0, 5)
    .map(({ path, message }) => {
      const place = path.map((key) => String(key).slice(0, 64)).join(".");
      return place ? `${place}: ${message}` : message;
    });
  throw new RelayError(code, `${subject} is not valid. ${faults.join("; ")}`);
}

/** Of a union's members, the one that has the value's type says best what is wrong. */
function narrowed(issue: z.core.$ZodIssue): z.core.$ZodIssue[] {
  const hasType = (issues: z.core.$ZodIssue[]): boolean =>
    !issues.some(({ code, path }) => code === "invalid_type" && path.length === 0);
  const inner = issue.code === "invalid_union" && issue.errors.find(hasType);
  return inner ? inner.flatMap(narrowed).map((fault) => ({ ...fault, path: [...issue.path, ...fault.path] })) : [issue];
}

/** Adds the meaning that `/openapi.json` shows. */
export const described = <T extends z.ZodMiniType>(schema: T, meaning: string): T => schema.check(z.describe(meaning));

/** An object schema that refuses a mistyped key and suggests the right one. */
export function strictObject<Shape extends z.core.$ZodShape>(shape: Shape): z.ZodMiniObject<Shape, z.core.$strict> {
  const known = Object.keys(shape);
  const hint = (key: string): string => `unknown key ${quote(key, 32)} (did you mean "${nearest(key, known)}"?)`;
  return z.strictObject(shape, {
    error: (issue) => (issue.code === "unrecognized_keys" ? issue.keys.slice(0, 5).map(hint).join(", ") : undefined),
  });
}
