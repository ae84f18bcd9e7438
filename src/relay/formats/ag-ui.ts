// AG-UI: each response is one valid run, also where it continues a run of the relay.

import type { Json } from "../../base/json.ts";
import type { Citation, Interrupt, UserFile } from "../../events/types.ts";
import type { CallNews, ChatCall } from "./chat/calls.ts";
import { chatFormat, frames, type MessageBuilder } from "./chat/chat-format.ts";
import { type Chunk, type Prose, type ResponseEnd, RunWriter } from "./chat/run-writer.ts";
import type { Format } from "./format.ts";

const PROSE_EVENTS = {
  text: {
    start: [{ type: "TEXT_MESSAGE_START", role: "assistant" }],
    delta: "TEXT_MESSAGE_CONTENT",
    end: [{ type: "TEXT_MESSAGE_END" }],
  },
  reasoning: {
    start: [{ type: "REASONING_START" }, { type: "REASONING_MESSAGE_START", role: "reasoning" }],
    delta: "REASONING_MESSAGE_CONTENT",
    end: [{ type: "REASONING_MESSAGE_END" }, { type: "REASONING_END" }],
  },
};

const APPROVAL_SCHEMA = { type: "object", properties: { approved: { type: "boolean" } }, required: ["approved"] };

class AgUiWriter extends RunWriter {
  /** What is open has to start again. The client then appends to a message, and replaces a call's arguments. */
  protected start(): void {
    this.emit({ type: "RUN_STARTED", ...this.#ids });
    for (const [id, { type, isOpen }] of this.state.prose) if (isOpen) this.prose(type, id, "start");
    for (const call of this.state.calls.unsettled) {
      if (!call.hasInput) this.emit(this.chunkOf(call, { is: "started" }));
      if (!call.hasInput && call.arguments) this.emit(this.chunkOf(call, { is: "extended", text: call.arguments }));
    }
  }

  protected resume(): void {}

  protected prose(type: Prose, messageId: string, phase: "start" | "end"): void {
    for (const event of PROSE_EVENTS[type][phase]) this.emit({ ...event, messageId });
  }

  protected delta(type: Prose, messageId: string, delta: string): void {
    this.emit({ type: PROSE_EVENTS[type].delta, messageId, delta });
  }

  protected cite(_id: string, citation: Citation): void {
    this.aside("relay.citation", citation);
  }

  protected chunkOf(call: ChatCall, news: CallNews): Chunk | undefined {
    const { key: toolCallId, name: toolCallName, result } = call;
    const parentMessageId = call.stepId ?? `${this.#ids.runId}/${toolCallId}`;
    switch (news.is) {
      case "started":
        return { type: "TOOL_CALL_START", toolCallId, toolCallName, parentMessageId };
      case "extended":
        return { type: "TOOL_CALL_ARGS", toolCallId, delta: news.text };
      case "ready":
        return { type: "TOOL_CALL_END", toolCallId };
      case "done":
        return this.#result(call, result?.output ?? JSON.stringify(result?.details) ?? "");
      case "denied":
        return this.#result(call, "The call was not approved.");
      case "failed":
        return this.#result(call, news.why);
      default:
        return undefined;
    }
  }

  protected data(name: string, value: unknown): void {
    this.aside(name, value);
  }

  protected aside(name: string, value: unknown = null): void {
    this.emit({ type: "CUSTOM", name, value });
  }

  protected finish({ status, error, usage, model, waiting = [], interrupts }: ResponseEnd): void {
    if (status === "failed" || status === "expired") {
      this.emit({ type: "RUN_ERROR", message: error?.message || `The run ${status}.`, code: error?.code });
    } else {
      const outcome = status === "cancelled" ? { type: "cancelled" } : outcomeOf(waiting, interrupts);
      this.emit({ type: "RUN_FINISHED", ...this.#ids, outcome, usage: usage && [{ model, ...usage }] });
    }
  }

  get #ids(): { threadId?: string; runId?: string } {
    const { runId, threadId = runId } = this.state.run ?? {};
    return { threadId, runId };
  }

  /** A client that gave the output already has a message with it. */
  #result(call: ChatCall, content: string): Chunk | undefined {
    if (this.state.answered?.has(call)) return undefined;
    const messageId = `${this.#ids.runId}/${call.key}/result`;
    return { type: "TOOL_CALL_RESULT", messageId, toolCallId: call.key, role: "tool", content };
  }
}

/** An upstream's own interrupts keep their ids, because the client's answers go back to it. */
function outcomeOf(waiting: ChatCall[], upstreams?: Interrupt[]): Json {
  const interrupts =
    upstreams?.map((interrupt) => ({ id: "", reason: "", ...interrupt })) ??
    waiting
      .filter((call) => call.needs === "approval")
      .map(({ key }) => ({ id: key, reason: "tool_call", toolCallId: key, responseSchema: APPROVAL_SCHEMA }));
  if (interrupts.length) return { type: "interrupt", interrupts };
  return { type: "success", pendingToolCallIds: waiting.length ? waiting.map(({ key }) => key) : undefined };
}

interface AgUiMessage {
  id: unknown;
  role: unknown;
  content?: string;
  toolCallId?: unknown;
  toolCalls?: Json[];
}

class AgUiBuilder implements MessageBuilder {
  /** By id, each message with the results of its calls, which follow it directly. */
  readonly #groups = new Map<unknown, { message: AgUiMessage; results: Map<unknown, AgUiMessage> }>();
  readonly #calls = new Map<unknown, { parentId: unknown; function: { name: unknown; arguments: string } }>();

  get messages(): AgUiMessage[] {
    return [...this.#groups.values()].flatMap(({ message, results }) => [message, ...results.values()]);
  }

  add({ type, messageId, role, delta, content, toolCallId, toolCallName, parentMessageId }: Chunk): void {
    const call = this.#calls.get(toolCallId);
    if (type.endsWith("MESSAGE_START")) this.#message(messageId, role).content ??= "";
    else if (type.endsWith("MESSAGE_CONTENT")) this.#message(messageId, role).content += `${delta}`;
    else if (type === "TOOL_CALL_START") {
      const started = { name: toolCallName, arguments: "" };
      const parent = this.#message(parentMessageId, "assistant");
      parent.toolCalls ??= [];
      parent.toolCalls.push({ id: toolCallId, type: "function", function: started });
      this.#calls.set(toolCallId, { parentId: parentMessageId, function: started });
    } else if (call && type === "TOOL_CALL_ARGS") call.function.arguments += delta;
    else if (call && type === "TOOL_CALL_RESULT") {
      this.#groups
        .get(call.parentId)
        ?.results.set(messageId, { id: messageId, role, toolCallId, content: `${content}` });
    }
  }

  #message(id: unknown, role: unknown): AgUiMessage {
    const group = this.#groups.get(id) ?? { message: { id, role }, results: new Map() };
    this.#groups.set(id, group);
    return group.message;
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

  userMessage({ id, text, userId, files = [] }) {
    const content = files.length ? [{ type: "text", text }, ...files.flatMap(filePart)] : text;
    return { id, role: "user", content, metadata: userId ? { userId } : undefined };
  },

  notice(notice) {
    // No run may be open, and then a comment is the only thing that the client accepts and survives.
    if (notice.kind !== "relay.end") return `: ${JSON.stringify(notice)}\n\n`;
    return frames([{ type: "RUN_ERROR", message: notice.data.message, code: notice.data.reason }]);
  },
});
