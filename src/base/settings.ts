import * as v from "valibot";
import { RelayError } from "./errors.ts";
import { MiB } from "./limits.ts";
import { OVERVIEW_STREAM, STREAM_PATTERN } from "./stream-id.ts";
import { numeric, positiveInteger, type Schema, validate, yesOrNo } from "./validate.ts";

/** A Worker's variables and secrets. Any name can occur, since `UPSTREAMS` names its own secrets. */
export type Vars = object;

export const readVar = (vars: Vars, name: string): unknown =>
  Object.hasOwn(vars, name) ? Reflect.get(vars, name) : undefined;

/** A variable that is blank or absent has its default. */
function variable<T>(schema: Schema<T>, fallback: T): Schema<T> {
  const read = (value: unknown): unknown => (typeof value === "string" ? value.trim() || fallback : value);
  return v.optional(v.pipe(v.unknown(), v.transform(read), schema), () => fallback);
}

const count = (fallback: number): Schema<number> => variable(positiveInteger, fallback);

const duration = v.pipe(numeric, v.gtValue(0));

export const seconds = (fallback: number): Schema<number> => variable(duration, fallback);

/** A TOML list, or a string with commas or spaces between the items. */
export function listOf(item: Schema<string>, fallback: string[]): Schema<string[]> {
  const split = (value: unknown): unknown =>
    typeof value === "string" ? value.split(/[\s,]+/).filter(Boolean) : value;
  return v.optional(v.pipe(v.unknown(), v.transform(split), v.array(item)), fallback);
}

const EXPECTED_PATTERN = 'expected a stream id, or a prefix that ends in "*"';

export const streamPattern = v.pipe(v.string(), v.regex(STREAM_PATTERN, EXPECTED_PATTERN));

/** Only a token can name the overview. */
export const tokenPattern = v.pipe(
  v.string(),
  v.regex(new RegExp(`${STREAM_PATTERN.source}|^${OVERVIEW_STREAM}$`), EXPECTED_PATTERN),
);

const origin = v.pipe(
  v.string(),
  v.regex(/^(\*|[a-z][a-z0-9+.-]*:\/\/[^/*]+\/?)$/i, 'expected "*" or an origin such as https://app.example.com'),
  v.transform((text) => (/^https?:/i.test(text) ? (URL.parse(text)?.origin ?? text) : text.replace(/\/$/, ""))),
);

const LOCATIONS = ["wnam", "enam", "sam", "weur", "eeur", "apac", "apac-ne", "apac-se", "oc", "afr", "me"] as const;

const SETTINGS = v.object({
  PUBLIC_STREAMS: listOf(streamPattern, []),
  ALLOWED_ORIGINS: listOf(origin, ["*"]),
  SUBSCRIBERS_PER_OBJECT: count(1000),
  MAX_SUBSCRIBERS: count(100_000),
  BATCH_MS: variable(v.pipe(numeric, v.minValue(0), v.maxValue(1000)), 50),
  RETAIN_EVENTS: count(100_000),
  RETAIN_BYTES: count(128 * MiB),
  RETAIN_SECONDS: seconds(24 * 3600),
  TRANSCRIPT_SECONDS: variable(v.optional(duration), undefined),
  TRANSCRIPT_BYTES: count(256 * MiB),
  UPSTREAM_SILENCE_SECONDS: seconds(300),
  SUBSCRIBER_STALL_SECONDS: seconds(60),
  FOLLOW_LINGER_SECONDS: seconds(60),
  OVERVIEW: variable(yesOrNo, true),
  LOCATION_HINT: variable(v.optional(v.picklist(LOCATIONS)), undefined),
  WORKER_CPU_MS: count(10),
});

export type Settings = v.InferOutput<typeof SETTINGS> & { TRANSCRIPT_SECONDS: number };

/** Variables do not change while an isolate lives, so what is read from them is kept. */
export function oncePerVars<T>(read: (vars: Vars) => T): (vars: Vars) => T {
  const known = new WeakMap<Vars, T>();
  return (vars) => {
    const value = known.get(vars) ?? read(vars);
    known.set(vars, value);
    return value;
  };
}

export const settingsOf = oncePerVars((vars): Settings => {
  const settings = validate(SETTINGS, vars, "misconfigured", "The configuration");
  const { RETAIN_SECONDS, TRANSCRIPT_SECONDS = RETAIN_SECONDS } = settings;
  if (TRANSCRIPT_SECONDS < RETAIN_SECONDS) {
    const message = `The configuration is not valid. TRANSCRIPT_SECONDS: expected at least RETAIN_SECONDS, which is ${RETAIN_SECONDS}. To delete streams sooner, lower RETAIN_SECONDS.`;
    throw new RelayError("misconfigured", message);
  }
  return { ...settings, TRANSCRIPT_SECONDS };
});
