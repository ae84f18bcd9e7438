import { isObject } from "../base/json.ts";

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
]);

const plain = (key: string): string => key.toLowerCase().replace(/[_-]/g, "");

const isConnectionKey = (key: string): boolean => /connection(id|ids|list)$/.test(plain(key));

/** A copy without the agent's configuration, at any depth. For payloads that no dialect reads field by field. */
export function withoutConfiguration<T>(value: T): T;
export function withoutConfiguration(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutConfiguration);
  if (!isObject(value)) return value;
  const kept = Object.entries(value).filter(([key]) => !CONFIGURATION_KEYS.has(plain(key)) && !isConnectionKey(key));
  return Object.fromEntries(kept.map(([key, child]) => [key, withoutConfiguration(child)]));
}

/** Azure quotes a tool's connection id in the error that says it is wrong. */
export function connectionIdsIn(value: unknown): string[] {
  if (typeof value !== "object" || value === null) return [];
  return Object.entries(value).flatMap(([key, child]) =>
    isConnectionKey(key) && typeof child === "string" && child.length >= 4 ? [child] : connectionIdsIn(child),
  );
}
