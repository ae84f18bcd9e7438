import { LIMITS } from "./limits.ts";

export type Json = Record<string, unknown>;

/** TypeScript's library does not have these yet. Neither has Node 20, whose parser then never asks for `rawJSON`. */
const { rawJSON, isRawJSON = () => false } = JSON as unknown as {
  rawJSON(text: string): object;
  isRawJSON?(value: unknown): boolean;
};

export const isObject = (value: unknown): value is Json =>
  typeof value === "object" && value !== null && !Array.isArray(value) && !isRawJSON(value);

// Readers for JSON of unknown shape: a value of the wrong type reads as absent.
export const obj = (value: unknown): Json => (isObject(value) ? value : {});
export const list = (value: unknown): Json[] => (Array.isArray(value) ? value.filter(isObject) : []);
export const str = (value: unknown): string | undefined => (typeof value === "string" ? value : undefined);
export const int = (value: unknown): number | undefined =>
  typeof value === "number" && Number.isSafeInteger(value) && value >= 0 ? value : undefined;

/** An id is repeated in many events and ends up in URLs, so it must be short and well-formed. */
export const id = (value: unknown): string | undefined => str(value)?.slice(0, 256).toWellFormed() || undefined;

/** Looks a name from outside up in a table, without reaching `Object.prototype`. */
export function lookup<T>(table: Readonly<Record<string, T>>, name: unknown): T | undefined {
  return typeof name === "string" && Object.hasOwn(table, name) ? table[name] : undefined;
}

export type Parsed = { value: unknown; fault?: undefined } | { value?: undefined; fault: string };

export const TOO_DEEP = `is nested more than ${LIMITS.jsonDepth} levels deep`;

/** The fault never quotes the text, which may hold an agent's instructions or a secret. */
export function parseJson(text: string): Parsed {
  if (isTooDeep(text)) return { fault: TOO_DEEP };
  try {
    return { value: JSON.parse(text) };
  } catch {
    return { fault: "is not valid JSON" };
  }
}

/** Whether `JSON.parse` might round a number in this text. */
export const mayRound = (text: string): boolean => /\d{16}/.test(text);

/**
 * Like `parseJson`, for JSON that is passed on and not read: an integer above 2^53 becomes an opaque value that
 * `JSON.stringify` writes with all its digits. Such a value cannot be cloned.
 */
export function parseExact(text: string): Parsed {
  const parsed = parseJson(text);
  return parsed.fault || !mayRound(text) ? parsed : { value: JSON.parse(text, keepDigits) };
}

/** A value as it crosses from the Worker to an object: as it is, or as text if it may hold such an integer. */
export type Portable<T extends object> = T | string;

export function toPortable<T extends object>(value: T): Portable<T> {
  const text = JSON.stringify(value);
  return mayRound(text) ? text : value;
}

export function fromPortable<T extends object>(value: Portable<T>): T {
  if (typeof value !== "string") return value;
  return JSON.parse(value, mayRound(value) ? keepDigits : undefined);
}

function keepDigits(_key: string, value: unknown, { source = "" }: { source?: string } = {}): unknown {
  return !Number.isSafeInteger(value) && /^-?\d+$/.test(source) ? rawJSON(source) : value;
}

/** Most events have too few brackets to be too deep, and this tells faster than the scan. */
const MANY_BRACKETS = new RegExp(`^(?:[^[{]*[[{]){${LIMITS.jsonDepth + 1}}`);

function isTooDeep(text: string): boolean {
  if (!MANY_BRACKETS.test(text)) return false;
  let depth = 0;
  let inString = false;
  for (let i = 0; i < text.length; i++) {
    const char = text[i];
    if (inString) {
      if (char === "\\") i++;
      else if (char === '"') inString = false;
    } else if (char === '"') inString = true;
    else if (char === "}" || char === "]") depth--;
    else if ((char === "{" || char === "[") && ++depth > LIMITS.jsonDepth) return true;
  }
  return false;
}
