// Agents repeat their prompt wherever they keep their history: in their state, in a copy of the model's request, and in
// the events of their framework. This file tells a prompt or a signature from an application's own data by its shape.

import { isObject, type Json, list, obj, str } from "../../base/json.ts";

/** A key in lower case, without `_` and `-`. */
export const plainKey = (key: string): string => key.toLowerCase().replace(/[_-]/g, "");

/** These keys mean a prompt, or the proof that a model's turn is its own, wherever they stand. */
const PRIVATE_KEY =
  /^((system|developer|global)(prompt|message|instruction)s?|(thought|reasoning|thinking)signature|encrypted(content|value)|reasoningencryptedcontent)$/;

/** These mean a prompt beside an agent's other settings. Elsewhere they may be a recipe's steps, or a computer's name. */
const PROMPT_KEY = /^(instructions?|system)$/;

/** What a message's `role`, its `type` or its class says if it instructs the model. */
const INSTRUCTING = /^(system|developer)([._]?message(chunk)?)?$/i;

/** A message that a framework has serialized, or that Python has printed. */
const QUOTED_INSTRUCTION = /SystemMessage\(|\brole\\*["']?\s*[:=]\s*\\*["'](system|developer)\b/;

export const isInstructing = (role: unknown): boolean => typeof role === "string" && INSTRUCTING.test(role);

/** Whether a value is a system or developer message. A member of a team with the role "developer" says nothing. */
export function isInstruction(value: unknown): boolean {
  if (typeof value === "string") return QUOTED_INSTRUCTION.test(value);
  if (!isObject(value)) return false;
  const { role, type, id, content, parts, text, kwargs, data } = value;
  const className = Array.isArray(id) ? id.at(-1) : undefined;
  if (isInstructing(role)) return (content ?? parts ?? text) !== undefined;
  if (isInstructing(type) || isInstructing(className)) return (content ?? kwargs ?? obj(data).content) !== undefined;
  return false;
}

const isReasoning = (block: Json): boolean =>
  "thinking" in block || "thought" in block || /think|thought|reasoning|signature/i.test(str(block.type) ?? "");

function isToolDefinition(entry: Json): boolean {
  const { name, description, parameters, input_schema, inputSchema } = { ...entry, ...obj(entry.function) };
  return Boolean(name && description && (parameters ?? input_schema ?? inputSchema));
}

/** Whether the field `key` of `holder` is private. `isTop` says that `holder` is the whole payload. */
export function isPrivateField(holder: Json, key: string, isTop: boolean): boolean {
  const name = plainKey(key);
  if (PRIVATE_KEY.test(name)) return true;
  if (name === "signature") return isReasoning(holder);
  if (name === "data") return holder.type === "redacted_thinking";
  if (name === "providermetadata" || name === "provideroptions") return true;
  if (name === "tools" || name === "actions") return list(holder[key]).some(isToolDefinition);
  if (!PROMPT_KEY.test(name)) return false;
  return "model" in holder || (typeof holder[key] === "string" && (isTop || "tools" in holder));
}

/** What tells a subscriber which message was blanked. */
const LABELS = new Set(["role", "type", "id"]);

/** A copy of the same shape in which every text is empty. */
export function blank(value: unknown): unknown {
  if (typeof value === "string") return "";
  if (Array.isArray(value)) return value.map(blank);
  if (!isObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, LABELS.has(key) ? child : blank(child)]));
}

/** A copy with its prompts and signatures blanked. Nothing moves, so an index or a path into it still holds. */
export function withPrivateBlanked<T>(value: T, isTop?: boolean): T;
export function withPrivateBlanked(value: unknown, isTop = true): unknown {
  if (isInstruction(value)) return blank(value);
  if (Array.isArray(value)) return value.map((child) => withPrivateBlanked(child, false));
  if (!isObject(value)) return value;
  const fields = Object.entries(value).map(([key, child]) => {
    return [key, isPrivateField(value, key, isTop) ? blank(child) : withPrivateBlanked(child, false)];
  });
  return Object.fromEntries(fields);
}
