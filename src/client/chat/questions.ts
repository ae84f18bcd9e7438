import { needsApproval } from "../../events/tool-calls.ts";
import type { Action } from "../../events/types.ts";
import type { UiChunk, UiMessage, UiPart } from "./types.ts";

const isOpen = (part?: UiPart): boolean => /^input-|^approval-requested$/.test(part?.state ?? "");

const partOf = (message: UiMessage | undefined, id: string | undefined): UiPart | undefined =>
  message?.parts.findLast((part) => part.toolCallId === id);

const usesOf = (message: UiMessage | undefined, id: string | undefined): number | undefined =>
  message?.parts.filter((part) => part.toolCallId === id).length;

const hasOutput = (part?: UiPart): boolean => /^output-(available|error)$/.test(part?.state ?? "");

/**
 * The calls that wait for this page: approvals, and tools that run in the browser. Answers are sent when all are
 * there, and sending forgets the calls, so nothing can post in a loop. The outputs of a post that fails are kept, so
 * that no tool runs again for it.
 */
export class Questions {
  /** The post of the outputs has failed, and it is not time for another. */
  isHeld = false;
  readonly #asked = new Set<string | undefined>();
  /** The message that has the calls. */
  #messageId: string | undefined;

  areAnswered(messages: UiMessage[]): boolean {
    const message = messages.findLast(({ id }) => id === this.#messageId);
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
    this.isHeld = false;
  }

  /** The calls to which this page has given an output that it has not sent. */
  outputsIn(message: UiMessage | undefined): UiPart[] {
    return [...this.#asked].flatMap((id) => partOf(message, id) ?? []).filter(hasOutput);
  }

  hold(outputs: UiPart[]): void {
    for (const { toolCallId } of outputs) this.#asked.add(toolCallId);
    this.isHeld = outputs.length > 0;
  }

  /**
   * `Chat` gives an output to the first message that has the call's id, and some upstreams use the same ids in every
   * turn. So while a call waits, its namesakes in other messages go by another id.
   */
  setApart(messages: UiMessage[]): UiMessage[] {
    const isNamesake = ({ toolCallId }: UiPart): boolean => this.#asked.has(toolCallId);
    return messages.map((message) => {
      if (message.id === this.#messageId || !message.parts.some(isNamesake)) return message;
      const rename = (part: UiPart): UiPart => ({ ...part, toolCallId: `${message.id}/${part.toolCallId}` });
      return { ...message, parts: message.parts.map((part) => (isNamesake(part) ? rename(part) : part)) };
    });
  }

  /** Notes what a chunk asks or settles. A replay of `logged` must not run the tools again that have their output. */
  hear(chunk: UiChunk, logged?: UiMessage): void {
    const { type, toolCallId: id } = chunk;
    if (type === "start") this.#turnTo(chunk.messageId);
    const earlier = id ? partOf(logged, id) : undefined;
    if (earlier && !isOpen(earlier) && /^tool-input-(start|available)$/.test(type)) chunk.providerExecuted = true;
    const asks = type === "tool-approval-request" || (type === "tool-input-available" && !chunk.providerExecuted);
    if (asks) this.#asked.add(id);
    else if (type.startsWith("tool-output-")) this.#asked.delete(id);
  }

  /** The log's last message, with the answers in `shown` that are not sent yet. */
  carryOver(logged: UiMessage, shown: UiMessage | undefined): UiMessage {
    this.#turnTo(logged.id);
    for (const id of this.#asked) {
      const isSameCall = usesOf(logged, id) === usesOf(shown, id);
      if (!isSameCall || !isOpen(partOf(logged, id))) this.#asked.delete(id);
    }
    if (this.#asked.size === 0) this.forget();
    const parts = logged.parts.map((part) => {
      const isKept = isOpen(part) && this.#asked.has(part.toolCallId);
      if (part.state === "approval-requested") this.#asked.add(part.toolCallId);
      return (isKept && partOf(shown, part.toolCallId)) || part;
    });
    return { ...logged, parts };
  }

  #turnTo(messageId: string | undefined): void {
    if (messageId !== this.#messageId) this.forget();
    this.#messageId = messageId;
  }
}
