// Readers for the shapes that several upstreams share.

import { id, int, isObject, type Json, list, obj, str } from "../../base/json.ts";
import type { Citation, Failure, FileRef, MessageDelta, ToolCall, Usage } from "../../events/types.ts";
import { withoutConfiguration } from "./scrub.ts";

/** Drops absent fields, so that spreading the result never erases a value. */
export function defined<T extends object>(value: T): T {
  const present = {} as T;
  for (const key in value) if (value[key] !== undefined) present[key] = value[key];
  return present;
}

export const nonEmpty = <T>(items: T[]): T[] | undefined => (items.length ? items : undefined);

export const asText = (value: unknown): string | undefined =>
  value === undefined || value === null ? undefined : (str(value) ?? JSON.stringify(value));

export function readUsage(value: unknown): Usage | undefined {
  if (!isObject(value)) return undefined;
  const inputTokens = int(value.prompt_tokens ?? value.input_tokens) ?? 0;
  const outputTokens = int(value.completion_tokens ?? value.output_tokens) ?? 0;
  return { inputTokens, outputTokens, totalTokens: int(value.total_tokens) ?? inputTokens + outputTokens };
}

export function sumUsage(one: Usage | undefined, other: Usage | undefined): Usage | undefined {
  if (!one || !other) return one ?? other;
  return {
    inputTokens: one.inputTokens + other.inputTokens,
    outputTokens: one.outputTokens + other.outputTokens,
    totalTokens: one.totalTokens + other.totalTokens,
  };
}

/** An error comes nested under `error`, flat, or as plain text. */
export function readFailure(value: unknown): Failure {
  const outer = obj(value);
  // Beside a `message`, an `error` that is text only names the sort of error.
  const isFlat = str(outer.error) && str(outer.message);
  const error = isFlat ? value : (outer.error ?? value);
  const { code, type, message, errorText } = obj(error);
  return {
    code: id(code) ?? int(code)?.toString() ?? (type === "error" ? undefined : id(type)) ?? "upstream_error",
    message: str(error) || str(message) || str(errorText) || "The upstream reported an error without a message.",
  };
}

export function readCitation(annotation: Json): Citation {
  const source = { ...annotation, ...obj(annotation[str(annotation.type) ?? ""]) };
  const url = str(source.url);
  const linkOrFile = url ? "url_citation" : "file_citation";
  return defined({
    type: annotation.type === "file_path" ? "file_path" : linkOrFile,
    url,
    title: str(source.title ?? source.filename ?? source.document_title ?? source.filepath),
    fileId: str(source.file_id),
    quote: str(source.quote ?? source.cited_text) || undefined,
    text: str(source.text),
    start: int(source.start_index),
    end: int(source.end_index),
  });
}

export const fileAt = (url: string | undefined, mediaType: string | undefined): FileRef =>
  defined({ type: mediaType?.startsWith("image/") ? "image_url" : "file_url", url, mediaType });

const readImage = (type: string, image: Json): FileRef =>
  defined({ type, fileId: str(image.file_id), url: str(image.url) });

/** A message's content, whole or as a delta. A part has its text and annotations flat, or nested under `text`. */
export function readContent(content: unknown): MessageDelta[] {
  return list(content).map(readPart);
}

function readPart(part: Json, position: number): MessageDelta {
  const nested = isObject(part.text) ? part.text : undefined;
  const delta: MessageDelta = { index: int(part.index) ?? position };
  const text = str(nested?.value ?? part.refusal ?? part.text ?? part.transcript);
  const annotations = nested?.annotations ?? part.annotations;
  const citations = annotations ? nonEmpty(list(annotations).map(readCitation)) : undefined;
  if (text !== undefined) delta.text = text;
  if (citations) delta.citations = citations;
  if (part.type === "image_file" || part.type === "image_url")
    delta.files = [readImage(part.type, obj(part[part.type]))];
  return delta;
}

const PART_TYPES = new Set<unknown>([undefined, "text", "output_text", "refusal", "image_file", "image_url"]);

/** Whether `readContent` finds nothing in a part, for want of knowing its type. */
export const isUnreadPart = (part: Json): boolean => !PART_TYPES.has(part.type) && !readPart(part, 0).text;

export function joinContent(parts: MessageDelta[]): { text: string; citations: Citation[]; files: FileRef[] } {
  return {
    text: parts.map((part) => part.text ?? "").join(""),
    citations: parts.flatMap((part) => part.citations ?? []),
    files: parts.flatMap((part) => part.files ?? []),
  };
}

/** A call's fields stand under a key named after its type, except for `mcp`, whose fields are flat. */
export function readToolCall(call: Json, position: number): ToolCall {
  const { index, id: callId, type: rawType, ...flat } = call;
  const type = id(rawType) ?? Object.keys(flat).find((key) => isObject(flat[key])) ?? "function";
  const nested = Object.hasOwn(flat, type) ? flat[type] : flat;
  const { name, arguments: args, output, ...rest } = obj(nested);
  const common = { index: int(index) ?? position, id: id(callId), type, name: id(name) };
  if (type !== "code_interpreter") {
    return defined({ ...common, arguments: asText(args), output: asText(output), details: readDetails(rest) });
  }
  const outputs = list(rest.outputs);
  const logs = nonEmpty(outputs.flatMap((entry) => str(entry.logs) ?? []));
  const details = outputs.length > (logs?.length ?? 0) ? readDetails({ outputs }) : undefined;
  return defined({ ...common, arguments: str(rest.input), output: logs?.join("\n"), details });
}

/** The `details` of a call whose tool has failed. Its `output` then says why. */
export const failedIf = (hasFailed: unknown): Json | undefined => (hasFailed ? { isError: true } : undefined);

export function readDetails(fields: Json): Json | undefined {
  if (Object.keys(fields).length === 0) return undefined;
  const present = Object.entries(withoutConfiguration(fields)).filter(([, value]) => value !== null);
  return present.length ? Object.fromEntries(present) : undefined;
}
