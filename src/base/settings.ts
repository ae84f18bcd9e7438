import * as z from "zod";
import { MiB } from "./limits.ts";
import { STREAM_PATTERN } from "./stream-id.ts";
import { validate } from "./validate.ts";

/** A Worker's variables and secrets. Any name can occur, since `UPSTREAMS` names its own secrets. */
export type Vars = object;

export const readVar = (vars: Vars, name: string): unknown =>
  Object.hasOwn(vars, name) ? Reflect.get(vars, name) : undefined;

const isBlank = (value: unknown): boolean => typeof value === "string" && value.trim() === "";

const optional = <T>(schema: z.ZodType<T>): z.ZodType<T> =>
  z.preprocess((value) => (isBlank(value) ? undefined : value), schema);

const count = (fallback: number): z.ZodType<number> => optional(z.coerce.number().int().positive().default(fallback));

const seconds = (fallback: number): z.ZodType<number> => optional(z.coerce.number().positive().default(fallback));

/** A TOML list, or a string with commas or spaces between the items. */
function listOf(item: z.ZodType<string>, fallback: string[]): z.ZodType<string[]> {
  const split = (value: unknown): unknown =>
    typeof value === "string" ? value.split(/[\s,]+/).filter(Boolean) : value;
  return z.preprocess(split, z.array(item).default(fallback));
}

const origin = z
  .string()
  .regex(/^(\*|[a-z][a-z0-9+.-]*:\/\/[^/*]+\/?)$/i, 'expected "*" or an origin such as https://app.example.com')
  .transform((text) => (/^https?:/i.test(text) ? (URL.parse(text)?.origin ?? text) : text.replace(/\/$/, "")));

const SETTINGS = z.object({
  PUBLIC_STREAMS: listOf(z.string().regex(STREAM_PATTERN, 'expected a stream id, or a prefix that ends in "*"'), []),
  ALLOWED_ORIGINS: listOf(origin, ["*"]),
  SUBSCRIBERS_PER_OBJECT: count(1000),
  MAX_SUBSCRIBERS: count(100_000),
  RETAIN_EVENTS: count(100_000),
  RETAIN_BYTES: count(128 * MiB),
  RETAIN_SECONDS: seconds(24 * 3600),
  UPSTREAM_SILENCE_SECONDS: seconds(300),
  SUBSCRIBER_STALL_SECONDS: seconds(60),
  FOLLOW_LINGER_SECONDS: seconds(60),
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
