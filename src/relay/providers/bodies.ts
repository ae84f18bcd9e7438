// The shapes that several providers' requests share.

import { id, type Json, list, obj, str } from "../../base/json.ts";
import type { Answers, NewMessage, UserFile } from "../../events/types.ts";
import { nonEmpty } from "../normalize/shapes.ts";
import type { JsonCall } from "./protocol.ts";

export const withStreamField = (call: JsonCall): JsonCall => ({ ...call, body: { ...call.body, stream: true } });

/** A list of messages. Some APIs take the user's text in its place. */
export const asMessages = (value: unknown): Json[] =>
  typeof value === "string" ? [{ role: "user", content: value }] : list(value);

const isFromModel = ({ role, type }: Json): boolean =>
  role === "assistant" || role === "model" || /_call$|^mcp_approval_request$/.test(str(type) ?? "");

/** The entries that follow the model's last turn: answers to its calls, and what the user has said since. */
export const sinceLastTurn = (entries: Json[]): Json[] => entries.slice(entries.findLastIndex(isFromModel) + 1);

/** The last thing that the user said or attached. An entry of the user's can also hold only tool results. */
export function lastUserMessage(entries: Json[]): NewMessage | undefined {
  for (const entry of entries.toReversed()) {
    if (entry.role !== "user") continue;
    const parts = list(entry.parts ?? entry.content);
    const text = str(entry.content) ?? parts.flatMap((part) => str(part.text) ?? []).join("\n");
    const files = nonEmpty(parts.flatMap(filesIn));
    if (text || files) return { id: id(entry.id), text, files };
  }
  return undefined;
}

/** A file that is given inline can have megabytes, so only one with an address or an id is named. */
function filesIn(part: Json): UserFile[] {
  const file = { ...part, ...obj(part.image_url ?? part.image_file ?? part.file ?? part.source ?? part.fileData) };
  const address = str(file.url ?? file.file_url ?? file.fileUri ?? file.image_url);
  const url = address?.startsWith("data:") ? undefined : address;
  const fileId = str(file.file_id);
  const mediaType = str(file.mediaType ?? file.mimeType ?? file.media_type);
  return url || fileId ? [{ url, fileId, mediaType, filename: str(file.filename) }] : [];
}

/** Answers from pairs of a call's id and its output, or its approval. */
export function answersOf(outputs: [unknown, unknown][], approvals: [unknown, unknown][] = []): Answers {
  return {
    outputs: outputs.map(([callId, output]) => ({ toolCallId: id(callId) ?? "", output })),
    approvals: approvals.map(([callId, approve]) => ({ toolCallId: id(callId) ?? "", approve: approve === true })),
  };
}
