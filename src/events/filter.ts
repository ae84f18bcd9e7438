import { RelayError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { nearest, quote } from "../base/text.ts";
import { KINDS } from "./kinds.ts";
import { KIND_BY_WIRE_NAME, plainName } from "./wire-names.ts";

/** Sorted lower-case patterns: a kind, `family.*` or `*`. A kind passes if one includes it and none excludes it. */
export interface Filter {
  include: string[];
  exclude: string[];
}

export const EVERYTHING: Filter = { include: ["*"], exclude: [] };

const FAMILIES: [spelling: string, family: string][] = [
  ...["thread", "run", "step", "message", "reasoning", "stream", "user", "app", "overview", "unknown"].map(
    (name): [string, string] => [name, name],
  ),
  ["thread.run", "run"],
  ["thread.run.step", "step"],
  ["thread.message", "message"],
];

const dotNetName = (wireName: string): string => wireName.replace(/(?:^|[._])(.)/g, (_, char) => char.toUpperCase());

const SPELLINGS = new Map<string, string>([
  ...KINDS.map((kind) => [kind, kind] as const),
  ...FAMILIES.flatMap(([name, family]) => [[`${name}.*`, `${family}.*`] as const, [name, `${family}.*`] as const]),
  ...[...KIND_BY_WIRE_NAME].flatMap(([name, kind]) => [[name, kind] as const, [dotNetName(name), kind] as const]),
]);

const PATTERN_BY_SPELLING = new Map([...SPELLINGS].map(([name, pattern]) => [name.toLowerCase(), pattern]));

/** Each value may hold several comma-separated terms. No terms, or only exclusions, start from everything. */
export function parseFilter(values: readonly string[]): Filter {
  const terms = values.flatMap((value) => value.split(",").map((term) => term.trim())).filter(Boolean);
  if (terms.length > LIMITS.filterTerms || terms.join("").length > LIMITS.filterChars) {
    throw new RelayError(
      "bad_filter",
      `A filter may have ${LIMITS.filterTerms} terms and ${LIMITS.filterChars} characters; this one has ${terms.length} terms. Use families such as "run.*".`,
    );
  }
  const include = terms.filter((term) => !term.startsWith("-")).map(toPattern);
  const exclude = terms.filter((term) => term.startsWith("-")).map((term) => toPattern(term.slice(1).trim()));
  return { include: include.length ? tidy(include) : ["*"], exclude: tidy(exclude) };
}

function toPattern(term: string): string {
  const lower = term.toLowerCase();
  const pattern = lower === "*" ? lower : PATTERN_BY_SPELLING.get(lower);
  if (pattern) return pattern;
  const name = /^(?:unknown|app)\.(.+?)(\.\*)?$/i.exec(term)?.[1];
  if (name && plainName(name) === name) return lower;
  const suggestion = nearest(term, [...SPELLINGS.keys()]);
  throw new RelayError("bad_filter", `No event has the kind ${quote(term)}. Did you mean "${suggestion}"?`);
}

const covers = (pattern: string, other: string): boolean =>
  pattern.endsWith("*") ? other.startsWith(pattern.slice(0, -1)) : pattern === other;

/** Equal filters get equal terms, so their subscribers share one encoding. */
function tidy(patterns: string[]): string[] {
  const distinct = [...new Set(patterns)];
  return distinct.filter((pattern) => !distinct.some((wider) => wider !== pattern && covers(wider, pattern))).sort();
}

export function allows({ include, exclude }: Filter, kind: string): boolean {
  if (include[0] === "*" && exclude.length === 0) return true;
  const lower = kind.toLowerCase();
  return include.some((pattern) => covers(pattern, lower)) && !exclude.some((pattern) => covers(pattern, lower));
}

/** What `wanted` asks for within a token's ceiling. Refuses a filter that lies wholly outside it. */
export function withinCeiling(wanted: Filter, ceiling: Filter | undefined): Filter {
  if (!ceiling) return wanted;
  const overlap = wanted.include.flatMap((a) =>
    ceiling.include.flatMap((b) => (covers(a, b) ? [b] : covers(b, a) ? [a] : [])),
  );
  const include = tidy(overlap.filter((pattern) => !ceiling.exclude.some((barred) => covers(barred, pattern))));
  if (include.length === 0) {
    const allowed = termsOf(ceiling).join(", ") || "no kind";
    throw new RelayError("forbidden", `This token allows none of those kinds. It allows: ${allowed}.`);
  }
  return { include, exclude: tidy([...wanted.exclude, ...ceiling.exclude]) };
}

export const termsOf = ({ include, exclude }: Filter): string[] => [...include, ...exclude.map((term) => `-${term}`)];
