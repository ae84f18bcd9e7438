// What is taken out of a payload that is passed on whole, where no decoder builds the event field by field.

import { isObject } from "../../base/json.ts";
import { plainKey, withPrivateBlanked } from "./private.ts";

const CONFIGURATION_KEYS = new Set([
  "instructions",
  "additionalinstructions",
  "overrideinstructions",
  "system",
  "systemprompt",
  "tools",
  "tooldefinitions",
  "toolresources",
  "toolchoice",
  "responseformat",
  "metadata",
  "serverurl",
  "authorization",
  "rawevent",
]);

/** Where providers put what proves a model's turn to be their own. */
const SIGNATURE_KEYS = new Set([
  "signature",
  "thoughtsignature",
  "encryptedcontent",
  "encryptedvalue",
  "fingerprint",
  "continuationtoken",
  "providermetadata",
]);

const isConnectionKey = (key: string): boolean => /connection(id|ids|list)$/.test(plainKey(key));

/** A copy without the fields and list entries that `isDropped`, at any depth. A list's entry has the key "". */
export function without<T>(value: T, isDropped: (key: string, child: unknown) => boolean): T;
export function without(value: unknown, isDropped: (key: string, child: unknown) => boolean): unknown {
  if (Array.isArray(value))
    return value.filter((child) => !isDropped("", child)).map((child) => without(child, isDropped));
  if (!isObject(value)) return value;
  const kept = Object.entries(value).filter(([key, child]) => !isDropped(key, child));
  return Object.fromEntries(kept.map(([key, child]) => [key, without(child, isDropped)]));
}

/** A copy without the agent's configuration, and with its prompts blanked. */
export const withoutConfiguration = <T>(value: T): T =>
  without(withPrivateBlanked(value), (key) => CONFIGURATION_KEYS.has(plainKey(key)) || isConnectionKey(key));

export const withoutSignatures = <T>(value: T): T => without(value, (key) => SIGNATURE_KEYS.has(plainKey(key)));

/** A provider may quote a tool's connection id in the error that says it is wrong. */
export function connectionIdsIn(value: unknown): string[] {
  if (typeof value !== "object" || value === null) return [];
  return Object.entries(value).flatMap(([key, child]) =>
    isConnectionKey(key) && typeof child === "string" && child.length >= 4 ? [child] : connectionIdsIn(child),
  );
}
