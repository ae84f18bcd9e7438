// The AI SDK's UI message stream: one run as one assistant message.

import { type Json, obj } from "../../base/json.ts";
import { chatFormat, frames, type MessageBuilder } from "./chat/chat-format.ts";
import type { Chunk } from "./chat/run-writer.ts";
import type { Format } from "./format.ts";
import { UiWriter } from "./ui-writer.ts";

const DONE = "data: [DONE]\n\n";

/** What each chunk changes in its tool part. */
const TOOL_CHANGES: Record<string, (chunk: Chunk, part: Json) => Json> = {
  "tool-input-start": () => ({ state: "input-streaming" }),
  "tool-input-delta": ({ inputTextDelta }, { rawInput = "" }) => ({ rawInput: `${rawInput}${inputTextDelta}` }),
  "tool-input-available": ({ toolName, input, providerMetadata }) => ({
    type: `tool-${toolName}`,
    state: "input-available",
    input,
    rawInput: undefined,
    callProviderMetadata: providerMetadata,
  }),
  "tool-approval-request": ({ approvalId }) => ({ state: "approval-requested", approval: { id: approvalId } }),
  "tool-approval-response": ({ approved }, { approval }) => ({
    state: "approval-responded",
    approval: { ...obj(approval), approved },
  }),
  "tool-output-available": ({ output }) => ({ state: "output-available", output }),
  "tool-output-error": ({ errorText }) => ({ state: "output-error", errorText, output: undefined }),
  "tool-output-denied": () => ({ state: "output-denied" }),
};

class UiMessageBuilder implements MessageBuilder {
  readonly messages: Json[] = [];
  readonly #parts: Json[] = [];
  readonly #prose = new Map<unknown, Json>();
  readonly #data = new Map<unknown, Json>();
  readonly #tools = new Map<unknown, Json>();
  readonly #approvals = new Map<unknown, Json>();

  add(chunk: Chunk): void {
    const [family, phase] = chunk.type.split("-");
    if (chunk.type === "start") this.messages[0] = { id: chunk.messageId, role: "assistant", parts: this.#parts };
    else if (chunk.type === "message-metadata")
      this.messages[0] = { ...this.messages[0], metadata: chunk.messageMetadata };
    else if (chunk.type === "start-step") this.#parts.push({ type: "step-start" });
    else if (family === "text" || family === "reasoning") this.#addProse(family, phase, chunk);
    else if (family === "tool") this.#addTool(chunk);
    else if (family === "source" || family === "file") this.#parts.push(chunk);
    else if (family === "data" && !chunk.transient) this.#addData(chunk);
  }

  /** A data part with an id replaces the earlier one. */
  #addData(chunk: Chunk): void {
    const earlier = this.#data.get(chunk.id);
    if (earlier) earlier.data = chunk.data;
    else if (chunk.id === undefined) this.#push(chunk);
    else this.#data.set(chunk.id, this.#push(chunk));
  }

  #addProse(type: string, phase: string | undefined, { id, delta }: Chunk): void {
    const part = this.#prose.get(id);
    if (part && phase === "delta") part.text = `${part.text}${delta}`;
    else if (part && phase === "end") part.state = "done";
    else this.#prose.set(id, this.#push({ type, id: type === "text" ? undefined : id, text: "", state: "streaming" }));
  }

  #addTool(chunk: Chunk): void {
    const { type, toolCallId, toolName, approvalId, providerExecuted } = chunk;
    if (type === "tool-input-start") this.#tools.set(toolCallId, this.#push({ type: `tool-${toolName}`, toolCallId }));
    const part = this.#tools.get(toolCallId) ?? this.#approvals.get(approvalId) ?? {};
    if (approvalId) this.#approvals.set(approvalId, part);
    Object.assign(part, TOOL_CHANGES[type]?.(chunk, part), providerExecuted ? { providerExecuted } : {});
  }

  #push(part: Json): Json {
    this.#parts.push(part);
    return part;
  }
}

export const uiMessageFormat: Format = chatFormat({
  parameter: "ai-sdk",
  headers: { "x-vercel-ai-ui-message-stream": "v1" },
  Writer: UiWriter,
  Builder: UiMessageBuilder,
  trailer: DONE,
  resumesByReplay: true,

  userMessage({ id, text, userId, revises, files = [] }) {
    const attached = files.flatMap(({ url, mediaType = "application/octet-stream", filename }) =>
      url ? [{ type: "file", mediaType, filename, url }] : [],
    );
    const written = text || attached.length === 0 ? [{ type: "text", text }] : [];
    return {
      id,
      role: "user",
      metadata: userId || revises ? { userId, revises } : undefined,
      parts: [...attached, ...written],
    };
  },

  notice({ kind, data }) {
    const chunk: Chunk = { type: `data-${kind.replace(".", "-")}`, data, transient: true };
    // To `useChat`, a stream that just closes has succeeded.
    return kind === "relay.end" ? frames([chunk, { type: "error", errorText: data.message }]) + DONE : frames([chunk]);
  },
});
