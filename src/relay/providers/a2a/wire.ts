// A2A has four spellings: versions 1.0 and 0.3, each over JSON-RPC and REST. These readers make one of them.

import { id, isObject, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import type { FileRef } from "../../../events/types.ts";
import { fileAt } from "../../normalize/shapes.ts";

type UpdateType = "task" | "message" | "statusUpdate" | "artifactUpdate";

/** What one frame says. */
export interface TaskUpdate {
  type: UpdateType;
  value: Json;
}

const TYPE_BY_KIND: Record<string, UpdateType> = {
  "artifact-update": "artifactUpdate",
  "status-update": "statusUpdate",
  task: "task",
  message: "message",
};

const TYPES = Object.values(TYPE_BY_KIND);

/** JSON-RPC wraps an update in `result`. Version 0.3 names its type in `kind` there, and all others by its one key. */
export function updateIn(body: Json): TaskUpdate | undefined {
  const result = isObject(body.result) ? body.result : body;
  const kind = lookup(TYPE_BY_KIND, result.kind);
  if (kind) return { type: kind, value: result };
  for (const type of TYPES) {
    const value = result[type];
    if (isObject(value)) return { type, value };
  }
  return undefined;
}

export const taskIdOf = ({ type, value }: TaskUpdate): string | undefined =>
  id(type === "task" ? value.id : value.taskId);

/** A task's state as version 0.3 spells it over JSON-RPC, such as `input-required`. */
export function stateOf({ status }: Json): string {
  const word = (id(obj(status).state) ?? "").toLowerCase().replace("task_state_", "").replaceAll("_", "-");
  return word === "cancelled" ? "canceled" : word;
}

export const isQuestion = (state: string): boolean => state === "input-required" || state === "auth-required";

export const isFailure = (state: string): boolean => state === "failed" || state === "rejected";

export const isFinal = (state: string): boolean => state === "completed" || state === "canceled" || isFailure(state);

export const isFromUser = ({ role }: Json): boolean => role === "user" || role === "ROLE_USER";

/** An agent's role may be left out, but any other is not the agent's. */
export const isFromAgent = ({ role }: Json): boolean => role === undefined || role === "agent" || role === "ROLE_AGENT";

export const statusMessageOf = ({ status }: Json): Json => obj(obj(status).message);

/** Version 0.3 over REST calls a message's parts `content`. */
export const partsOf = (holder: Json): Json[] => list(holder.parts ?? holder.content);

// The protocol has no reasoning and no calls. Google's Agent Development Kit (ADK) marks such parts in their metadata.

export const isThought = ({ metadata }: Json): boolean => metadata !== undefined && obj(metadata).adk_thought === true;

export const markOf = ({ metadata }: Json): unknown => obj(metadata).adk_type;

const joinText = (parts: Json[]): string => parts.map((part) => str(part.text) ?? "").join("");

export const textIn = (parts: Json[]): string => joinText(parts.filter((part) => !isThought(part)));

export const thoughtsIn = (parts: Json[]): string => joinText(parts.filter(isThought));

export function fileIn(part: Json): FileRef | undefined {
  const file = isObject(part.file) ? part.file : part;
  const mediaType = id(file.mediaType ?? file.mimeType);
  const bytes = str(file.raw ?? file.bytes ?? file.fileWithBytes);
  const inline = bytes && `data:${mediaType ?? "application/octet-stream"};base64,${bytes}`;
  const url = str(file.url ?? file.uri ?? file.fileWithUri) ?? inline;
  return url ? fileAt(url, mediaType) : undefined;
}
