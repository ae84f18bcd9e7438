// Reads the content of an interaction's steps. It comes in a step's start, in its deltas, or in both, and a stream that
// is replayed brings it again, so everything here takes only what the step's position calls new.

import { id, int, isObject, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import { toBytes, toText } from "../../../base/text.ts";
import type { Citation } from "../../../events/types.ts";
import { passOnPart, reportError, warnOfUnplaced } from "../../normalize/plain.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { asText, defined, failedIf, fileAt, readDetails } from "../../normalize/shapes.ts";
import type { StepPosition } from "./position.ts";
import { interactionOf } from "./state.ts";

type StepPartReader = (part: Json, step: StepPosition, builder: RunBuilder) => void;

/** By the type of a delta, or of a part of a step's content. */
const PARTS: Record<string, StepPartReader> = {
  text(part, step, builder) {
    const whole = str(part.text) ?? "";
    builder.messages.write(0, { index: 0, text: step.newText(whole) }, step.key);
    if (part.annotations) cite(part, whole, step, builder);
  },
  text_annotation_delta: (part, step, builder) => cite(part, builder.messages.textOf(0), step, builder),
  image: readFile,
  audio: readFile,
  video: readFile,
  document: readFile,
  thought_summary: ({ content }, step, builder) => readSummary(obj(content), step, builder),
  thought_signature: () => {},
  arguments_delta(part, step, { calls }) {
    const slot = calls.withKey(step.key);
    if (slot) calls.append(slot, step.newText(asText(part.arguments) ?? ""));
  },
};

const isCall = (type: unknown): boolean => str(type)?.endsWith("_call") ?? false;
const isResult = (type: unknown): boolean => str(type)?.endsWith("_result") ?? false;

export function startStep(content: Json, step: StepPosition, builder: RunBuilder): void {
  const { type } = content;
  if (type === "model_output") {
    for (const part of list(content.content)) extendStep(part, step, builder);
    if (obj(content.error).message) reportError(content.error, builder.out);
  } else if (type === "thought") for (const part of list(content.summary)) readSummary(part, step, builder);
  else if (isCall(type)) startCall(content, step, builder);
  else if (isResult(type)) {
    const interaction = interactionOf(builder.response);
    interaction.callOfResult = { ...interaction.callOfResult, [step.key]: id(content.call_id) };
    readResult(content, step, builder);
  } else passOnUnread("step", content, builder);
}

export function extendStep(part: Json, step: StepPosition, builder: RunBuilder): void {
  const read = lookup(PARTS, part.type);
  if (read) read(part, step, builder);
  else if (isCall(part.type)) startCall(part, step, builder);
  else if (isResult(part.type)) readResult(part, step, builder);
  else passOnUnread("delta", part, builder);
}

export function stopStep({ key }: StepPosition, { calls, messages, response }: RunBuilder): void {
  delete interactionOf(response).callOfResult?.[key];
  messages.release(key);
  const slot = calls.withKey(key);
  if (slot?.waits) calls.endArguments(slot);
}

function passOnUnread(sort: "step" | "delta", part: Json, { out }: RunBuilder): void {
  passOnPart(sort === "step" ? "step.start" : "step.delta", { [sort]: part }, out);
  warnOfUnplaced(sort, part.type, out);
}

function readSummary(part: Json, step: StepPosition, builder: RunBuilder): void {
  builder.reason(0, step.number, step.newText(str(part.text) ?? ""));
}

function readFile(part: Json, step: StepPosition, { messages }: RunBuilder): void {
  const [mediaType, data] = [id(part.mime_type), str(part.data)];
  const url = data ? `data:${mediaType ?? ""};base64,${data}` : str(part.uri);
  const files = url ? step.newItems([fileAt(url, mediaType)]) : [];
  if (files.length) messages.write(0, { index: 0, files }, step.key);
}

/** An annotation counts bytes in `text`, with which the message so far ends. A citation counts the message's characters. */
function cite({ annotations }: Json, text: string, step: StepPosition, { messages }: RunBuilder): void {
  const sources = step.newItems(list(annotations)).filter(({ type }) => str(type)?.endsWith("citation") ?? true);
  if (sources.length === 0) return;
  const bytes = toBytes(text);
  const before = Math.max(0, messages.textOf(0).length - text.length);
  const place = (offset: number): number => before + toText(bytes.subarray(0, offset)).length;
  const citations = sources.map((source): Citation => {
    const url = str(source.url);
    const end = int(source.end_index);
    const isPlaced = end !== undefined && end <= bytes.length;
    return defined({
      type: url ? "url_citation" : "file_citation",
      url,
      title: str(source.title ?? source.name ?? source.file_name),
      fileId: str(source.document_uri),
      start: isPlaced ? place(int(source.start_index) ?? 0) : undefined,
      end: isPlaced ? place(end) : undefined,
    });
  });
  messages.cite(0, citations);
}

/** Starts the step's call, or adds to it what a delta or a replay knows. */
function startCall(content: Json, { key }: StepPosition, { calls }: RunBuilder): void {
  const { type: stepType, id: callId, name, arguments: input, signature: _signature, ...rest } = content;
  const tool = id(stepType)?.replace(/_call$/, "") ?? "";
  const isFunction = tool === "function";
  // The empty object with which a call opens stands for arguments that are still to come.
  const isPlaceholder = isObject(input) && Object.keys(input).length === 0;
  const call = defined({
    id: id(callId),
    name: id(name),
    arguments: isPlaceholder ? undefined : asText(input),
    details: isFunction ? undefined : readDetails(rest),
  });
  const known = calls.withKey(key);
  if (known) {
    calls.complete(known, call);
    return;
  }
  calls.forgetFinished(0);
  const type = tool === "mcp_server_tool" ? "mcp" : tool;
  // An agent may answer its own functions, so whether one waits shows only at the end.
  const slot = calls.start(0, key, { ...call, type, name: call.name ?? (isFunction ? undefined : tool) }, isFunction);
  if (!isFunction) slot.running = true;
}

function readResult({ type, result, is_error: isError }: Json, step: StepPosition, builder: RunBuilder): void {
  const slot = builder.calls.withId(interactionOf(builder.response).callOfResult?.[step.key]);
  const isRepeat = result !== undefined && step.newItems([result]).length === 0;
  if (!slot || isRepeat) return;
  // A search among tools answers with their definitions.
  const output = type === "tool_search_result" ? undefined : textIn(result);
  if (slot.waits) builder.calls.endArguments(slot);
  builder.calls.resolve(slot, defined({ output, details: failedIf(isError === true) }));
}

function textIn(result: unknown): string | undefined {
  const parts = Array.isArray(result) ? result.map(obj) : [];
  const isText = parts.length > 0 && parts.every(({ type }) => type === "text");
  return isText ? parts.map(({ text }) => str(text) ?? "").join("\n") : asText(result);
}
