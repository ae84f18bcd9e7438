import * as z from "zod/mini";
import { MiB } from "./limits.ts";
import { OVERVIEW_STREAM, STREAM_PATTERN } from "./stream-id.ts";
import { validate } from "./validate.ts";

/** A Worker's variables and secrets. Any name can occur, since `UPSTREAMS` names its own secrets. */
export type Vars = object;

export const readVar = (vars: Vars, name: string): unknown =>
  Object.hasOwn(vars, name) ? Reflect.get(vars, name) : undefined;

const isBlank = (value: unknown): boolean => typeof value === "string" && value.trim() === "";

const readAs = <T>(read: (value: unknown) => unknown, schema: z.ZodMiniType<T>, fallback: T): z.ZodMiniType<T> =>
  z.pipe(z.transform(read), z._default(schema, fallback as z.core.util.NoUndefined<T>));

/** A variable that is blank or absent has its default. */
export const variable = <T>(schema: z.ZodMiniType<T>, fallback: T): z.ZodMiniType<T> =>
  readAs((value) => (isBlank(value) ? undefined : value), schema, fallback);

const count = (fallback: number): z.ZodMiniType<number> =>
  variable(z.coerce.number().check(z.int(), z.positive()), fallback);

export const seconds = (fallback: number): z.ZodMiniType<number> =>
  variable(z.coerce.number().check(z.positive()), fallback);

/** A TOML boolean, or the same as text. */
const flag = (fallback: boolean): z.ZodMiniType<boolean> =>
  readAs((value) => String(value ?? "").trim() || undefined, z.stringbool(), fallback);

/** A TOML list, or a string with commas or spaces between the items. */
export function listOf(item: z.ZodMiniType<string>, fallback: string[]): z.ZodMiniType<string[]> {
  const split = (value: unknown): unknown =>
    typeof value === "string" ? value.split(/[\s,]+/).filter(Boolean) : value;
  return readAs(split, z.array(item), fallback);
}

const EXPECTED_PATTERN = 'expected a stream id, or a prefix that ends in "*"';

export const streamPattern = z.string().check(z.regex(STREAM_PATTERN, EXPECTED_PATTERN));

/** Only a token can name the overview. */
export const tokenPattern = z
  .string()
  .check(z.regex(new RegExp(`${STREAM_PATTERN.source}|^${OVERVIEW_STREAM}$`), EXPECTED_PATTERN));

const origin = z.string().check(
  z.regex(/^(\*|[a-z][a-z0-9+.-]*:\/\/[^/*]+\/?)$/i, 'expected "*" or an origin such as https://app.example.com'),
  z.overwrite((text) => (/^https?:/i.test(text) ? (URL.parse(text)?.origin ?? text) : text.replace(/\/$/, ""))),
);

const SETTINGS = z.object({
  PUBLIC_STREAMS: listOf(streamPattern, []),
  ALLOWED_ORIGINS: listOf(origin, ["*"]),
  SUBSCRIBERS_PER_OBJECT: count(1000),
  MAX_SUBSCRIBERS: count(100_000),
  BATCH_MS: variable(z.coerce.number().check(z.gte(0), z.lte(1000)), 50),
  RETAIN_EVENTS: count(100_000),
  RETAIN_BYTES: count(128 * MiB),
  RETAIN_SECONDS: seconds(24 * 3600),
  UPSTREAM_SILENCE_SECONDS: seconds(300),
  SUBSCRIBER_STALL_SECONDS: seconds(60),
  FOLLOW_LINGER_SECONDS: seconds(60),
  OVERVIEW: flag(true),
});

export type Settings = z.infer<typeof SETTINGS>;

/** Variables do not change while an isolate lives, so what is read from them is kept. */
export function oncePerVars<T>(read: (vars: Vars) => T): (vars: Vars) => T {
  const known = new WeakMap<Vars, T>();
  return (vars) => {
    const value = known.get(vars) ?? read(vars);
    known.set(vars, value);
    return value;
  };
}

export const settingsOf = oncePerVars(
  (vars): Settings => validate(SETTINGS, vars, "misconfigured", "The configuration"),
);
