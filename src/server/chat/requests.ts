// Reading what `useChat` and an AG-UI client post. The browser controls all of it, so only its last entry counts.

import { readBounded } from "../../base/body.ts";
import { isObject, type Json, list, obj, parseJson, str } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";
import { exceedsBytes } from "../../base/text.ts";
import type { ChatFormat } from "../../client/calls.ts";
import type { UserFile, UserMessage } from "../../events/types.ts";
import { Refusal } from "./refusal.ts";

/** What the page says to waiting calls. */
export interface Replies {
  /** The run that they are meant for, if the protocol tells. */
  runId?: string;
  /** By the id under which the page knows a call. */
  outputs: Map<unknown, { output: unknown; isError?: true }>;
  approvals: Map<unknown, boolean>;
}

type Content = { message: UserMessage } | { replies: Replies };

interface Envelope {
  format: ChatFormat;
  chatId: unknown;
  body: Json;
  /** The page does not say that its message is a new one, so it may be an edit or a regeneration. */
  mayRevise: boolean;
  /** The page follows the log, and wants only to hear that its message is safe. */
  isDetached: boolean;
}

export type MessageRequest = Envelope & { message: UserMessage };
export type RepliesRequest = Envelope & { replies: Replies };

/** Leaves room for what the backend adds to a message. */
const MESSAGE_BYTES = LIMITS.publishedBytes - 64;

/** A file travels in base64, which adds a third. */
const TOO_LARGE = "is too large to send. A message and its files may have about 750 KB in all.";

const bad = (message: string): Refusal => new Refusal(400, "bad_request", message);

export async function readChatRequest(request: Request, userId: string): Promise<MessageRequest | RepliesRequest> {
  // A form on another site can post with the user's cookies, but not with this type.
  if (!/^application\/json\b/i.test(request.headers.get("content-type") ?? "")) {
    throw new Refusal(415, "bad_request", "The request's Content-Type must be application/json.");
  }
  const bytes = await readBounded(request.body, LIMITS.requestBytes);
  if (!bytes) throw new Refusal(413, "body_too_large", `This message ${TOO_LARGE}`);
  const { value: body } = parseJson(new TextDecoder().decode(bytes));
  if (!isObject(body)) throw bad("The request body is not a JSON object.");
  const messages = list(body.messages);
  const isAgUi = "threadId" in body && "runId" in body;
  const content = isAgUi ? fromAgUi(messages, list(body.resume)) : fromUseChat(messages.at(-1) ?? {});
  const envelope: Envelope = {
    format: isAgUi ? "ag-ui" : "ai-sdk",
    chatId: isAgUi ? body.threadId : body.id,
    body,
    mayRevise: isAgUi || body.trigger === "regenerate-message" || Boolean(body.messageId),
    isDetached: body.queue === true,
  };
  if ("replies" in content) return { ...envelope, ...content };
  return { ...envelope, message: withinLimit({ ...content.message, userId }) };
}

function withinLimit(message: UserMessage): UserMessage {
  if (!exceedsBytes(JSON.stringify(message), MESSAGE_BYTES)) return message;
  const [largest] = (message.files ?? []).toSorted((one, other) => (other.url?.length ?? 0) - (one.url?.length ?? 0));
  const isFile = (largest?.url?.length ?? 0) > message.text.length;
  const file = largest?.filename ? `The file "${largest.filename.slice(0, 100)}"` : "The file";
  throw new Refusal(413, "body_too_large", `${isFile ? file : "This message"} ${TOO_LARGE}`);
}

const failed = (error: unknown): { output: unknown; isError: true } => ({ output: { error }, isError: true });

/** A send, an edit and a regeneration all end with the user's message, and differ in whether its id is new. */
function fromUseChat({ id, role, parts: given }: Json): Content {
  const parts = list(given);
  const files = parts.filter(({ type }) => type === "file");
  if (role === "user") return { message: messageOf(id, parts, files) };
  const replies: Replies = { runId: str(id) ?? "", outputs: new Map(), approvals: new Map() };
  for (const { state, toolCallId, output = null, errorText, approval } of parts) {
    // Of the calls that share an id, only the last can be waiting.
    replies.outputs.delete(toolCallId);
    if (state === "output-available") replies.outputs.set(toolCallId, { output });
    if (state === "output-error") replies.outputs.set(toolCallId, failed(str(errorText) ?? ""));
    if (state === "approval-responded") replies.approvals.set(obj(approval).id, obj(approval).approved === true);
  }
  return unlessEmpty(replies);
}

function fromAgUi(messages: Json[], resume: Json[]): Content {
  const { id, role, content } = messages.at(-1) ?? {};
  if (role === "user") {
    const parts = typeof content === "string" ? [{ type: "text", text: content }] : list(content);
    const sources = parts.map(({ source }) => obj(source)).filter(({ type }) => type === "url" || type === "data");
    const files = sources.map(({ type, value, mimeType: mediaType }) => ({
      url: type === "data" ? `data:${mediaType};base64,${value}` : value,
      mediaType,
    }));
    return { message: messageOf(id, parts, files) };
  }
  const results = messages
    .slice(messages.findLastIndex(({ role }) => role === "user") + 1)
    .filter(({ role }) => role === "tool");
  return unlessEmpty({
    outputs: new Map(
      results.map(({ toolCallId, content = "", error }) => [toolCallId, error ? failed(error) : { output: content }]),
    ),
    approvals: new Map(
      resume.map(({ interruptId, status, payload }) => [
        interruptId,
        status === "resolved" && obj(payload).approved === true,
      ]),
    ),
  });
}

function unlessEmpty(replies: Replies): Content {
  if (replies.outputs.size || replies.approvals.size) return { replies };
  throw bad("messages: the last one must be the user's, or answer a tool call.");
}

function messageOf(id: unknown, parts: Json[], attached: Json[]): UserMessage {
  if (typeof id !== "string" || !id || id.length > 256)
    throw bad("messages: the last one needs an id of 1 to 256 characters.");
  const text = parts.flatMap((part) => (part.type === "text" && str(part.text)) || []).join("\n");
  const files = attached.map(fileOf);
  if (!text.trim() && files.length === 0) throw bad("messages: the last one has neither text nor a file.");
  return { id, text, ...(files.length > 0 && { files }) };
}

/** Other tabs put the address into a link or an image. */
function fileOf({ url, mediaType, filename }: Json): UserFile {
  if (typeof url !== "string" || !/^(https?|data):/i.test(url))
    throw bad("messages: a file needs an http, https or data URL.");
  return { url, mediaType: str(mediaType), filename: str(filename) };
}
