import { parseExact } from "../../base/json.ts";
import type { Citation, FileRef } from "../../events/types.ts";
import type { CallNews, ChatCall } from "./chat/calls.ts";
import type { Prose, ProseNews } from "./chat/prose.ts";
import { type Chunk, failureOf, type ResponseEnd, RunWriter } from "./chat/run-writer.ts";
import type { Wait } from "./chat/writer-state.ts";

const FINISH_REASON_BY_STATUS: Record<string, string> = { completed: "stop", requires_action: "tool-calls" };

/** Apps put a part's URL straight into a link, so no other scheme gets there. */
const WEB_URL = /^https?:\/\//i;
const DATA_URL = /^data:(?<mediaType>[^;,]*)/i;

/** Writes one run as the chunks of one UI message, whose id is the run's. */
export class UiWriter extends RunWriter {
  protected start(): void {
    this.emit({ type: "start", messageId: this.state.run?.runId });
    // The client cannot add to a part of an earlier response, so the rest of an open one becomes a new part.
    for (const prose of this.state.prose.byId.values()) if (!prose.subagent) prose.isOpen = false;
  }

  /** `useChat` posts again for as long as the answered calls are in the message's last step. */
  protected resume({ firstSeq, hasAskedReader }: Wait): void {
    if (hasAskedReader || firstSeq <= (this.options.seen ?? 0)) this.emit({ type: "start-step" });
    // A new step reaches the client's state only with a chunk that changes the message, and none may follow.
    if (this.state.answered?.size) this.emit({ type: "start", messageId: this.state.run?.runId });
  }

  protected onProse(prose: Prose, news: ProseNews): void {
    this.emit(prose.subagent ? subagentChunk(prose, news) : proseChunk(prose, news));
  }

  protected onCall(call: ChatCall, news: CallNews): void {
    this.emit(this.#callChunk(call, news));
  }

  #callChunk(call: ChatCall, news: CallNews): Chunk | undefined {
    const { name: toolName, result, subagent } = call;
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
      case "renamed":
        return undefined;
      case "extended":
        return { type: "tool-input-delta", toolCallId, inputTextDelta: news.text };
      case "ready":
        return {
          type: "tool-input-available",
          toolName,
          input: asValue(call.arguments) ?? {},
          providerMetadata: subagent && { relay: { subagent } },
          ...common,
        };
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
    const { status, reason } = outcome;
    const error = failureOf(outcome);
    if (error) {
      // The client forgets an error with the next message, and keeps metadata.
      this.emit({ type: "message-metadata", messageMetadata: { error } });
      this.emit({ type: "error", errorText: error.message });
    } else if (status === "cancelled") this.emit({ type: "abort" });
    else this.emit({ type: "finish", finishReason: FINISH_REASON_BY_STATUS[status] ?? incompleteReason(reason) });
  }
}

function proseChunk({ type, id }: Prose, news: ProseNews): Chunk {
  switch (news.is) {
    case "started":
      return { type: `${type}-start`, id };
    case "extended":
      return { type: `${type}-delta`, id, delta: news.text };
    case "ended":
      return { type: `${type}-end`, id };
    case "cited":
      return sourceChunk(news.id, news.citation);
    case "attached":
      return fileChunk(news.file);
  }
}

/**
 * What a sub-agent says is a data part, which neither an app nor `convertToModelMessages` takes for the answer. Such a
 * part can only be replaced whole, so it is sent when it begins and when it ends.
 */
function subagentChunk({ type, id, text, subagent }: Prose, news: ProseNews): Chunk | undefined {
  const part = (id: string, data: object): Chunk => ({ type: "data-relay-subagent", id, data: { subagent, ...data } });
  switch (news.is) {
    case "started":
      return part(id, { type, text, state: "streaming" });
    case "extended":
      return undefined;
    case "ended":
      return part(id, { type, text, state: "done" });
    case "cited":
      return sourceChunk(news.id, news.citation);
    case "attached":
      return part(news.id, { type: "file", file: news.file });
  }
}

function sourceChunk(sourceId: string, { url, title }: Citation): Chunk {
  if (url && WEB_URL.test(url)) return { type: "source-url", sourceId, url, title };
  return { type: "source-document", sourceId, mediaType: "text/plain", title: title ?? sourceId };
}

/** A file that a browser cannot load, such as one with only a provider's id, is a data part. */
function fileChunk(file: FileRef): Chunk {
  const { type, url = "", mediaType } = file;
  const inline = DATA_URL.exec(url);
  if (!inline && !WEB_URL.test(url)) return { type: "data-relay-file", data: file };
  const fallback = type.startsWith("image") ? "image/*" : "application/octet-stream";
  return { type: "file", url, mediaType: mediaType || inline?.groups?.mediaType || fallback };
}

/** The client refuses a word that it does not know, and these three are in every version. */
function incompleteReason(reason = ""): string {
  if (reason === "content_filter") return "content-filter";
  return /^max_(\w+_)?tokens$/.test(reason) ? "length" : "other";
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
