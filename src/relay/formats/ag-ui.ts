// AG-UI: a run as events, and a conversation as the messages that its client makes of them.

import type { Json } from "../../base/json.ts";
import type { UserFile } from "../../events/types.ts";
import { AgUiWriter } from "./ag-ui-writer.ts";
import { chatFormat, frames, type MessageBuilder } from "./chat/chat-format.ts";
import type { Chunk } from "./chat/run-writer.ts";
import type { Format } from "./format.ts";

type AgUiMessage = Json & { toolCalls?: Json[] };

class AgUiBuilder implements MessageBuilder {
  readonly messages: AgUiMessage[] = [];
  readonly #byId = new Map<unknown, AgUiMessage>();
  readonly #calls = new Map<unknown, { parent: AgUiMessage; function: { name: unknown; arguments: string } }>();

  add(chunk: Chunk): void {
    const { type, messageId, role, delta, activityType, content } = chunk;
    const call = this.#calls.get(chunk.toolCallId);
    if (type.endsWith("MESSAGE_START")) this.#message(messageId, role, chunk).content ??= "";
    else if (type.endsWith("MESSAGE_CONTENT")) this.#message(messageId, role, chunk).content += `${delta}`;
    else if (type === "ACTIVITY_SNAPSHOT")
      Object.assign(this.#message(messageId, "activity", chunk), { activityType, content });
    else if (type === "TOOL_CALL_START") this.#startCall(chunk);
    else if (call && type === "TOOL_CALL_ARGS") call.function.arguments += delta;
    else if (call && type === "TOOL_CALL_RESULT") this.#addResult(call.parent, chunk);
  }

  #message(id: unknown, role: unknown, { subagentRunId }: Chunk, at = this.messages.length): AgUiMessage {
    const known = this.#byId.get(id);
    if (known) return known;
    const message = { id, role, subagentRunId };
    this.#byId.set(id, message);
    this.messages.splice(at, 0, message);
    return message;
  }

  #startCall(chunk: Chunk): void {
    const started = { name: chunk.toolCallName, arguments: "" };
    const known = this.#calls.get(chunk.toolCallId);
    if (known) {
      Object.assign(known.function, started);
      return;
    }
    const parent = this.#message(chunk.parentMessageId, "assistant", chunk);
    parent.toolCalls ??= [];
    parent.toolCalls.push({ id: chunk.toolCallId, type: "function", function: started });
    this.#calls.set(chunk.toolCallId, { parent, function: started });
  }

  /** A result follows the message with its call, after the results and activities that are already there. */
  #addResult(parent: AgUiMessage, chunk: Chunk): void {
    const { messageId, toolCallId, content, metadata } = chunk;
    let at = this.messages.lastIndexOf(parent) + 1;
    while (this.messages[at]?.role === "tool" || this.messages[at]?.role === "activity") at++;
    const result = this.#message(messageId, "tool", chunk, at);
    Object.assign(result, { toolCallId, content, metadata: metadata ?? result.metadata });
  }
}

function filePart({ url, fileId, mediaType: mimeType }: UserFile): Json[] {
  const type = /^(image|audio|video)\//.exec(mimeType ?? "")?.[1] ?? "document";
  const value = url ?? fileId;
  return value ? [{ type, source: { type: url ? "url" : "file", value, mimeType } }] : [];
}

export const agUiFormat: Format = chatFormat({
  parameter: "ag-ui",
  Writer: AgUiWriter,
  Builder: AgUiBuilder,
  startsWithRun: true,

  userMessage({ id, text, userId, revises, files = [] }) {
    const content = files.length ? [{ type: "text", text }, ...files.flatMap(filePart)] : text;
    return { id, role: "user", content, metadata: userId || revises ? { userId, revises } : undefined };
  },

  notice(notice) {
    // No run may be open, and then a comment is the only thing that the client accepts and survives.
    if (notice.kind !== "relay.end") return `: ${JSON.stringify(notice)}\n\n`;
    return frames([{ type: "RUN_ERROR", message: notice.data.message, code: notice.data.reason }]);
  },
});
