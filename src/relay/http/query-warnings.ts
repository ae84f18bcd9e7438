// An unknown parameter is never refused, as a cache or a tracker may add any. One that looks like a typo gets a warning.

import { lookup } from "../../base/json.ts";
import { quote } from "../../base/text.ts";
import type { Failure } from "../../events/types.ts";

const PARAMETERS =
  "kinds after before compact until run thread subagents unshared raw hello named format tools limit token".split(" ");
const MOST_WARNINGS = 5;

/** By the name in lower case, without punctuation. */
const PARAMETER_BY_SYNONYM: Record<string, string> = {
  type: "kinds",
  types: "kinds",
  event: "kinds",
  events: "kinds",
  filter: "kinds",
  runid: "run",
  runs: "run",
  threadid: "thread",
  since: "after",
  from: "after",
  cursor: "after",
  offset: "after",
  lasteventid: "after",
};

/** Whether a letter was added, left out, changed, or swapped with the next. A short name is too near to other words. */
function isTypo(typed: string, name: string): boolean {
  if (name.length < 5) return typed === name;
  const at = [...name].findIndex((letter, index) => letter !== typed[index]);
  if (at < 0) return typed.length <= name.length + 1;
  const [rest, wanted] = [typed.slice(at), name.slice(at)];
  const swapped = wanted.charAt(1) + wanted.charAt(0) + wanted.slice(2);
  return rest === swapped || [rest, rest.slice(1)].some((end) => end === wanted || end === wanted.slice(1));
}

function meantBy(given: string): string | undefined {
  const plain = given.toLowerCase().replace(/[^a-z]/g, "");
  return lookup(PARAMETER_BY_SYNONYM, plain) ?? PARAMETERS.find((name) => isTypo(plain, name));
}

export function queryWarningsIn(url: string): Failure[] {
  const unknown = [...new Set(new URL(url).searchParams.keys())].filter((given) => !PARAMETERS.includes(given));
  return unknown
    .flatMap((given) => {
      const meant = meantBy(given);
      const message = `The parameter ${quote(given)} is unknown, and was ignored. Did you mean "${meant}"?`;
      return meant ? [{ code: "unknown_parameter", message }] : [];
    })
    .slice(0, MOST_WARNINGS);
}
