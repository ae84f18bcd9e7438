import { parseExact } from "../../base/json.ts";
import type { Citation } from "../../events/types.ts";
import type { CallNews, ChatCall } from "./chat/calls.ts";
import { type Chunk, type Prose, type ResponseEnd, RunWriter, type Wait } from "./chat/run-writer.ts";

const FINISH_REASONS: Record<string, string> = { completed: "stop", requires_action: "tool-calls" };

/** Writes one run as the chunks of one UI message, whose id is the run's. */
export class UiWriter extends RunWriter {
  protected start(): void {
    this.emit({ type: "start", messageId: this.state.run?.runId });
    // The client cannot add to a part of an earlier response, so the rest of an open one becomes a new part.
    for (const part of this.state.prose.values()) part.isOpen = false;
  }

  /** `useChat` posts again for as long as the answered calls are in the message's last step. */
  protected resume({ seq, needsApproval, calls }: Wait): void {
    const { untilAction, seen = 0 } = this.options;
    const wasAsked = needsApproval || untilAction || calls.some((call) => this.isReaders(call));
    if (wasAsked || seq <= seen) this.emit({ type: "start-step" });
    // A new step reaches the client's state only with a chunk that changes the message, and none may follow.
    if (this.state.answered?.size) this.emit({ type: "start", messageId: this.state.run?.runId });
  }

  protected prose(type: Prose, id: string, phase: "start" | "end"): void {
    this.emit({ type: `${type}-${phase}`, id });
  }

  protected delta(type: Prose, id: string, delta: string): void {
    this.emit({ type: `${type}-delta`, id, delta });
  }

  protected cite(sourceId: string, { url, title }: Citation): void {
    // Apps put a source's URL straight into a link.
    if (url && /^https?:\/\//i.test(url)) this.emit({ type: "source-url", sourceId, url, title });
    else this.emit({ type: "source-document", sourceId, mediaType: "text/plain", title: title ?? sourceId });
  }

  protected chunkOf(call: ChatCall, news: CallNews): Chunk | undefined {
    const { name: toolName, result } = call;
    const toolCallId = call.isTwin ? call.key : call.id;
    // `useChat` runs any call that is not marked, and whose a call is shows only when the run waits.
    const isClients = this.isReaders(call) && (news.is === "started" || call.needs === "output");
    const common = { toolCallId, providerExecuted: isClients ? undefined : true };
    // The client has the output that it gave, and the log may not.
    if (this.state.answered?.has(call) && result?.output === undefined) return undefined;
    switch (news.is) {
      case "started":
        // The client looks an id up in the last step first, so a new step lets a later round use an id again.
        if (call.key !== toolCallId) this.emit({ type: "start-step" });
        return { type: "tool-input-start", toolName, ...common };
      case "extended":
        return { type: "tool-input-delta", toolCallId, inputTextDelta: news.text };
      case "ready":
        return { type: "tool-input-available", toolName, input: asValue(call.arguments) ?? {}, ...common };
      case "asked":
        return { type: "tool-approval-request", approvalId: call.key, toolCallId };
      case "decided":
        return { type: "tool-approval-response", approvalId: call.key, approved: call.approved };
      case "done":
        return {
          type: "tool-output-available",
          output: asValue(result?.output) ?? harmless(result?.details),
          ...common,
        };
      case "denied":
        return { type: "tool-output-denied", toolCallId };
      case "failed":
        return { type: "tool-output-error", errorText: news.why, ...common };
    }
  }

  protected data(name: string, value: unknown): void {
    this.emit({ type: `data-${name}`, data: harmless(value) });
  }

  protected aside(kind: string, value: unknown): void {
    this.emit({ type: "data-relay-event", data: { kind, data: harmless(value) }, transient: true });
  }

  protected finish(outcome: ResponseEnd): void {
    this.emit(lastChunk(outcome));
  }
}

function lastChunk({ status, reason, error }: ResponseEnd): Chunk {
  if (status === "cancelled") return { type: "abort" };
  if (status === "failed" || status === "expired")
    return { type: "error", errorText: error?.message || `The run ${status}.` };
  const finishReason = FINISH_REASONS[status] ?? (reason === "content_filter" ? "content-filter" : "length");
  return { type: "finish", finishReason };
}

/** The AI SDK refuses a chunk that has a prototype key, so such JSON is sent as text. */
function harmless(value: unknown = null): unknown {
  const text = JSON.stringify(value);
  return /"(__proto__|prototype)":/.test(text) ? text : value;
}

/** JSON as its value, other text as it is. */
function asValue(text: string | undefined): unknown {
  if (!text) return undefined;
  const { value, fault } = parseExact(text);
  return fault ? text : harmless(value);
}
