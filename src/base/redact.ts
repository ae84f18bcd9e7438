export const REDACTED = "[redacted]";

/** One character as JSON or a URL escapes it, once or more. */
const ESCAPED = /(?:\\+u00|%(?:25)*)([2-7][\da-f])|\\+([^\\]?)/gi;
const CHARACTER = new RegExp(`${ESCAPED.source}|.`, "gis");

const unescaped = (text: string): string =>
  text.replace(ESCAPED, (_, hex, char) => (hex ? String.fromCharCode(Number.parseInt(hex, 16)) : char || "\\"));

/** Replaces each secret, however its characters are escaped. JSON stays valid. */
export function redact(text: string, secrets: readonly string[]): string {
  if (secrets.length === 0) return text;
  const plain = text.includes("\\") || text.includes("%") ? unescaped(text) : undefined;
  let result = text;
  for (const secret of secrets) {
    const forms =
      plain === undefined && !secret.includes(" ") ? [] : [secret, unescaped(secret), secret.replaceAll(" ", "+")];
    for (const form of new Set(forms)) if ((plain ?? text).includes(form)) result = blankEscaped(result, form);
    if (result.includes(secret)) result = result.replaceAll(secret, REDACTED);
  }
  return result;
}

function blankEscaped(text: string, secret: string): string {
  const characters: string[] = text.match(CHARACTER) ?? [];
  const plain = unescaped(text);
  for (let at = plain.indexOf(secret); at >= 0; at = plain.indexOf(secret, at + secret.length)) {
    characters.fill("", at, at + secret.length)[at] = REDACTED;
  }
  return characters.join("");
}
