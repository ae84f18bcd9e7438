// Every start of the Worker builds all schemas. Valibot's are plain objects, which cost next to nothing.

import * as v from "valibot";
import { type ErrorCode, RelayError } from "./errors.ts";
import { isObject } from "./json.ts";
import { nearest, quote } from "./text.ts";

export type Schema<T = unknown> = v.GenericSchema<unknown, T>;

type Issue = v.BaseIssue<unknown>;

const MOST_FAULTS = 5;

/** For the checks whose `expected` is absent, or in TypeScript's words. */
const WANTED_BY_TYPE: Record<string, string> = {
  strict_object: "an object",
  loose_object: "an object",
  array: "a list",
  safe_integer: "a whole number",
  finite: "a finite number",
  parse_boolean: '"true" or "false"',
};

/** Valibot's own messages repeat the value, which may be a secret. */
function explain({ type, expected, path }: Issue): string {
  if (path?.at(-1)?.origin === "key") return "is missing";
  const wanted = WANTED_BY_TYPE[type] ?? expected;
  return `Invalid input: expected ${type.endsWith("_length") ? `a length ${expected}` : wanted}`;
}

/** Parses with a schema, or throws one error that names each wrong field. It never repeats a value. */
export function validate<T>(schema: Schema<T>, value: unknown, code: ErrorCode, subject: string): T {
  const result = v.safeParse(schema, value, { message: explain, abortPipeEarly: true });
  if (result.success) return result.output;
  const faults = result.issues.flatMap((issue) => faultsOf(issue, [])).slice(0, MOST_FAULTS);
  throw new RelayError(code, `${subject} is not valid. ${faults.join("; ")}`);
}

function faultsOf({ path, issues, input, expected, message }: Issue, outer: unknown[]): string[] {
  const keys = [...outer, ...(path?.map(({ key }) => key) ?? [])];
  // Of a union's members, the one that has the value's type says best what is wrong.
  const inner = issues?.filter((issue) => issue.path?.[0].type === (Array.isArray(input) ? "array" : "object"));
  if (inner?.length) return inner.flatMap((issue) => faultsOf(issue, keys));
  // An unknown key is named in the message.
  const place = (expected === "never" ? keys.slice(0, -1) : keys).map((key) => String(key).slice(0, 64)).join(".");
  return [place ? `${place}: ${message}` : message];
}

/** Adds the meaning that `/openapi.json` shows. */
export const described = <T extends v.GenericSchema>(schema: T, meaning: string): T =>
  v.pipe(schema, v.description(meaning)) as v.GenericSchema as T;

/** An object schema that refuses a mistyped key and suggests the right one. */
export function strictObject<Entries extends v.ObjectEntries>(
  entries: Entries,
): v.StrictObjectSchema<Entries, v.ErrorMessage<v.StrictObjectIssue>> {
  const hint = (key: string): string =>
    `unknown key ${quote(key, 32)} (did you mean "${nearest(key, Object.keys(entries))}"?)`;
  return v.strictObject(entries, (issue) => (issue.expected === "never" ? hint(String(issue.input)) : explain(issue)));
}

/** Values by name. A list would pass for a record. */
export const tableOf = <T>(name: v.GenericSchema<string>, value: Schema<T>): Schema<Record<string, T>> =>
  v.pipe(v.custom<Record<string, unknown>>(isObject, "expected a table"), v.record(name, value));

/** A number, also when it is given as text. It is read from its text, since `Number` alone takes `true` for 1. */
export const numeric: Schema<number> = v.pipe(
  v.unknown(),
  v.transform(String),
  v.transform(Number),
  v.number(),
  v.finite(),
);

export const positiveInteger: Schema<number> = v.pipe(numeric, v.safeInteger(), v.minValue(1));

/** `true`, `1`, `yes` or `on` and their opposites, as text or not. */
export const yesOrNo: Schema<boolean> = v.pipe(v.unknown(), v.parseBoolean(), v.boolean());
