// LangChain's messages, as the JavaScript and the Python server write them.

import { id, isObject, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import type { MessageDelta } from "../../../events/types.ts";
import { digest } from "../../normalize/digest.ts";
import { asText, fileAt, readCitation } from "../../normalize/shapes.ts";

type Speaker = "user" | "assistant" | "tool";

const SPEAKER_BY_TYPE: Record<string, Speaker> = {
  ai: "assistant",
  AIMessageChunk: "assistant",
  assistant: "assistant",
  tool: "tool",
  ToolMessageChunk: "tool",
  human: "user",
  HumanMessageChunk: "user",
  user: "user",
};

/** Undefined for a system message, and for whatever else must not be shown. A node may return a plain `role`. */
export const speakerOf = ({ type, role }: Json): Speaker | undefined =>
  lookup(SPEAKER_BY_TYPE, type) ?? lookup(SPEAKER_BY_TYPE, role);

/** A message gets its id when it enters the state, so in an update it may have none yet. */
export const keyOf = (message: Json): string =>
  id(message.id) ?? `#${digest(JSON.stringify([message.content, message.tool_calls, message.tool_call_id]))}`;

export const isMadeUpKey = (key: string): boolean => key.startsWith("#");

/** The messages in a state or in a node's update, which may give one in place of a list. */
export const messagesOf = (state: unknown): Json[] => list([obj(state).messages].flat());

/** What a message or a chunk of one says, apart from its calls. */
export interface MessageContent {
  text: string;
  reasoning: string;
  /** Its files and citations. */
  attachments: MessageDelta[];
  /** The type of a block that has no place in any of these. */
  unplaced?: unknown;
}

/** Blocks that repeat a message's calls, or that nobody but the model can read. */
const SILENT_BLOCK =
  /^(tool_(use|call|call_chunk)|invalid_tool_call|function_?call|input_json_delta|redacted_thinking)$/i;

export function contentOf({ content, additional_kwargs }: Json): MessageContent {
  const read: MessageContent = { text: str(content) ?? "", reasoning: "", attachments: [] };
  if (Array.isArray(content)) for (const block of content) addBlock(block, read);
  // Reasoning that is in blocks is repeated here.
  if (!read.reasoning && isObject(additional_kwargs)) {
    const { reasoning_content, reasoning } = additional_kwargs;
    read.reasoning = str(reasoning_content) ?? (reasoning ? summaryOf(obj(reasoning)) : "");
  }
  return read;
}

const summaryOf = ({ summary }: Json): string =>
  list(summary)
    .map((part) => str(part.text) ?? "")
    .join("");

function addBlock(given: unknown, read: MessageContent): void {
  const block = typeof given === "string" ? { type: "text", text: given } : obj(given);
  const type = str(block.type) ?? "text";
  if (type === "reasoning" || type === "thinking") {
    read.reasoning += str(block.reasoning ?? block.thinking) ?? summaryOf(block);
  } else if (type === "text" || type === "text_delta") addText(block, read);
  else if (!SILENT_BLOCK.test(type)) addFile(block, read);
}

function addText({ text, thought, annotations, citations }: Json, read: MessageContent): void {
  if (thought === true) read.reasoning += str(text) ?? "";
  else read.text += str(text) ?? "";
  for (const source of list(annotations ?? citations)) {
    read.attachments.push({ index: 0, citations: [readCitation(source)] });
  }
}

function addFile(block: Json, read: MessageContent): void {
  const mediaType = id(block.mimeType ?? block.mime_type);
  const bytes = mediaType && str(block.data ?? block.base64);
  const inline = bytes ? `data:${mediaType};base64,${bytes}` : undefined;
  const url = str(block.url ?? obj(block.image_url).url ?? block.image_url) ?? inline;
  const isImage = block.type === "image" || block.type === "image_url";
  if (url)
    read.attachments.push({ index: 0, files: [{ ...fileAt(url, mediaType), ...(isImage && { type: "image_url" }) }] });
  else read.unplaced = block.type;
}

/** A tool's result as text. One that is only blocks of text is joined. */
export function outputOf({ content }: Json): string {
  const blocks = list(content);
  const isText = blocks.length > 0 && blocks.every((block) => block.type === "text");
  return isText ? blocks.map((block) => str(block.text) ?? "").join("") : (asText(content) ?? "");
}
