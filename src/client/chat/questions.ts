import { needsApproval } from "../../events/tool-calls.ts";
import type { Action } from "../../events/types.ts";
import type { UiChunk, UiMessage, UiPart } from "./types.ts";

const isOpen = (part?: UiPart): boolean => /^input-|^approval-requested$/.test(part?.state ?? "");

const partOf = (message: UiMessage | undefined, id: string | undefined): UiPart | undefined =>
  message?.parts.findLast((part) => part.toolCallId === id);

/**
 * The calls that wait for this page: approvals, and tools that run in the browser. Answers are sent when all are
 * there, and sending forgets the calls, so nothing can post in a loop.
 */
export class Questions {
  readonly #asked = new Set<string | undefined>();

  areAnswered(message: UiMessage | undefined): boolean {
    const parts = [...this.#asked].map((id) => partOf(message, id));
    return parts.length > 0 && parts.every((part) => part && !isOpen(part));
  }

  /** Whether the page has been told all that this wait asks of it. */
  cover(action: Action): boolean {
    const outputs = action.toolCalls.filter((call) => !needsApproval(action, call));
    return outputs.length === 0 || outputs.some((call) => this.#asked.has(call.id));
  }

  forget(): void {
    this.#asked.clear();
  }

  /** Notes what a chunk asks or settles. A replay of `logged` must not run the tools again that have their output. */
  hear(chunk: UiChunk, logged?: UiMessage): void {
    const { type, toolCallId: id } = chunk;
    const earlier = id ? partOf(logged, id) : undefined;
    if (earlier && !isOpen(earlier) && /^tool-input-(start|available)$/.test(type)) chunk.providerExecuted = true;
    const asks = type === "tool-approval-request" || (type === "tool-input-available" && !chunk.providerExecuted);
    if (asks) this.#asked.add(id);
    else if (type.startsWith("tool-output-")) this.#asked.delete(id);
  }

  /** The log's last message, with the answers in `shown` that are not sent yet. */
  carryOver(logged: UiMessage, shown: UiMessage | undefined): UiMessage {
    for (const id of this.#asked) if (!isOpen(partOf(logged, id))) this.#asked.delete(id);
    const parts = logged.parts.map((part) => {
      const isKept = shown?.id === logged.id && isOpen(part) && this.#asked.has(part.toolCallId);
      if (part.state === "approval-requested") this.#asked.add(part.toolCallId);
      return (isKept && partOf(shown, part.toolCallId)) || part;
    });
    return { ...logged, parts };
  }
}
