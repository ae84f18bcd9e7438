import type { Json } from "../../base/json.ts";
import type { Interrupt, Subagent } from "../../events/types.ts";
import type { CallNews, ChatCall } from "./chat/calls.ts";
import type { Prose, ProseNews } from "./chat/prose.ts";
import { type Chunk, failureOf, type ResponseEnd, RunWriter } from "./chat/run-writer.ts";

const PROSE_EVENTS = {
  text: {
    started: [{ type: "TEXT_MESSAGE_START", role: "assistant" }],
    extended: "TEXT_MESSAGE_CONTENT",
    ended: [{ type: "TEXT_MESSAGE_END" }],
  },
  reasoning: {
    started: [{ type: "REASONING_START" }, { type: "REASONING_MESSAGE_START", role: "reasoning" }],
    extended: "REASONING_MESSAGE_CONTENT",
    ended: [{ type: "REASONING_MESSAGE_END" }, { type: "REASONING_END" }],
  },
};

const APPROVAL_SCHEMA = { type: "object", properties: { approved: { type: "boolean" } }, required: ["approved"] };

/** Writes one response as one valid AG-UI run, also where it continues a run of the relay. */
export class AgUiWriter extends RunWriter {
  /** What is open has to start again. The client then appends to a message, and replaces a call's arguments. */
  protected start(): void {
    const { subagents, prose, calls } = this.state;
    this.emit({ type: "RUN_STARTED", ...this.#ids });
    for (const subagent of subagents.values()) if (subagent.isActive) this.#startSubagent(subagent);
    for (const part of prose.byId.values()) if (part.isOpen) this.onProse(part, { is: "started" });
    for (const call of calls.unsettled) if (!call.hasInput) this.#startCall(call);
  }

  protected resume(): void {}

  protected onProse({ type, id: messageId, subagent }: Prose, news: ProseNews): void {
    const events = PROSE_EVENTS[type];
    if (news.is === "extended") this.#emitFor(subagent, { type: events.extended, messageId, delta: news.text });
    else if (news.is === "cited")
      this.#emitFor(subagent, { type: "CUSTOM", name: "relay.citation", value: news.citation });
    else if (news.is === "attached") {
      // An assistant's message can only hold text. An activity is the one other thing that stays among the messages.
      this.#emitFor(subagent, {
        type: "ACTIVITY_SNAPSHOT",
        messageId: news.id,
        activityType: "relay.file",
        content: news.file,
      });
    } else for (const event of events[news.is]) this.#emitFor(subagent, { ...event, messageId });
  }

  protected onCall(call: ChatCall, news: CallNews): void {
    const { key: toolCallId, subagent, result } = call;
    switch (news.is) {
      case "started":
        this.#startCall(call);
        break;
      case "renamed":
        this.#emitFor(subagent, { type: "TOOL_CALL_END", toolCallId });
        this.#startCall(call);
        break;
      case "extended":
        this.#emitFor(subagent, { type: "TOOL_CALL_ARGS", toolCallId, delta: news.text });
        break;
      case "ready":
        this.#emitFor(subagent, { type: "TOOL_CALL_END", toolCallId });
        break;
      case "done":
        if (result?.output !== undefined) this.#endSubagents({ type: "SUBAGENT_FINISHED" }, call);
        this.#result(call, result?.output ?? JSON.stringify(result?.details) ?? "");
        break;
      case "denied":
        this.#result(call, "The call was not approved.");
        break;
      case "failed":
        this.#endSubagents({ type: "SUBAGENT_ERROR", message: news.why }, call);
        // The event has no field for an error, but the client keeps its metadata on the message.
        this.#result(call, news.why, { isError: true });
    }
  }

  protected data(name: string, value: unknown): void {
    this.aside(name, value);
  }

  protected aside(name: string, value: unknown = null): void {
    this.emit({ type: "CUSTOM", name, value });
  }

  protected finish(end: ResponseEnd): void {
    const { status, reason, usage, model, waiting = [], interrupts } = end;
    const error = failureOf(end);
    if (error) {
      this.emit({ type: "RUN_ERROR", ...error });
      return;
    }
    this.#endSubagents({
      type: "SUBAGENT_FINISHED",
      outcome: status === "requires_action" ? { type: "suspended" } : undefined,
    });
    this.emit({
      type: "RUN_FINISHED",
      ...this.#ids,
      outcome: status === "cancelled" ? { type: "cancelled" } : outcomeOf(waiting, interrupts),
      usage: usage && [{ model, ...usage }],
      metadata: status === "incomplete" ? { status, reason } : undefined,
    });
  }

  get #ids(): { threadId?: string; runId?: string } {
    const { runId, threadId = runId } = this.state.run ?? {};
    return { threadId, runId };
  }

  #startCall({ key: toolCallId, name: toolCallName, stepId, subagent, arguments: delta }: ChatCall): void {
    const parentMessageId = stepId ?? `${this.#ids.runId}/${toolCallId}`;
    this.#emitFor(subagent, { type: "TOOL_CALL_START", toolCallId, toolCallName, parentMessageId });
    if (delta) this.#emitFor(subagent, { type: "TOOL_CALL_ARGS", toolCallId, delta });
  }

  /** A client that gave the output already has a message with it. */
  #result(call: ChatCall, content: string, metadata?: Json): void {
    if (this.state.answered?.has(call)) return;
    const messageId = `${this.#ids.runId}/${call.key}/result`;
    this.#emitFor(call.subagent, {
      type: "TOOL_CALL_RESULT",
      messageId,
      toolCallId: call.key,
      role: "tool",
      content,
      metadata,
    });
  }

  /** The log has no event for a sub-agent's start, so it starts with the first thing that it says. */
  #emitFor(subagent: Subagent | undefined, chunk: Chunk): void {
    if (subagent && !this.state.subagents.has(subagent.id)) {
      this.state.subagents.set(subagent.id, { ...subagent, isActive: true });
      this.#startSubagent(subagent);
    }
    this.emit(subagent ? { ...chunk, subagentRunId: subagent.id } : chunk);
  }

  #startSubagent({ id, name = id, toolCallId = "" }: Subagent): void {
    const call = this.state.calls.byId.get(toolCallId);
    const parent = this.state.subagents.get(call?.subagent?.id ?? "");
    const isNested = parent?.isActive && parent.id !== id;
    this.emit({
      type: "SUBAGENT_STARTED",
      subagentRunId: id,
      name,
      parentToolCallId: call?.key,
      parentSubagentRunId: isNested ? parent.id : undefined,
    });
  }

  /** Ends those that work for a call, or without a call all of them. */
  #endSubagents(ending: Chunk, call?: ChatCall): void {
    for (const subagent of this.state.subagents.values()) {
      if (!subagent.isActive || (call && subagent.toolCallId !== call.id)) continue;
      subagent.isActive = false;
      this.emit({ ...ending, subagentRunId: subagent.id });
    }
  }
}

/** AG-UI has no field for `value`, and its client warns of fields that it does not know. */
function asInterrupt({ value, ...interrupt }: Interrupt): Json {
  return { id: "", reason: "", ...interrupt, metadata: value === undefined ? undefined : { value } };
}

/** An upstream's own interrupts keep their ids, because the client's answers go back to it. */
function outcomeOf(waiting: ChatCall[], upstreams?: Interrupt[]): Json {
  const interrupts =
    upstreams?.map(asInterrupt) ??
    waiting
      .filter((call) => call.needs === "approval")
      .map(({ key }) => ({ id: key, reason: "tool_call", toolCallId: key, responseSchema: APPROVAL_SCHEMA }));
  if (interrupts.length) return { type: "interrupt", interrupts };
  return { type: "success", pendingToolCallIds: waiting.length ? waiting.map(({ key }) => key) : undefined };
}
