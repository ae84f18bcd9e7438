// Each frame is searched for the upstream's credentials, but a model that repeats one spreads it over several deltas.
// So the end of a delta is held back while it could be the start of a secret, and goes out with the next delta. The
// first few characters of a secret are let through: ordinary words end in them, and would otherwise be delayed.

import { REDACTED, redact } from "../../base/redact.ts";
import { type Draft, isMessageEvent, isRunEvent, isStepEvent, type ToolCall } from "../../events/types.ts";

const LET_THROUGH = 3;

/** The end of a text so far that a secret begins with. */
interface Tail {
  sent: string;
  held: string;
  /** The delta that it came with, and the call if it is of a call's arguments. */
  draft: Draft;
  call?: ToolCall;
}

const keyOf = ({ kind, messageId, stepId }: Draft, index: number): string => `${kind} ${messageId ?? stepId} ${index}`;

export class SplitSecrets {
  readonly #secrets: readonly string[];
  readonly #tails = new Map<string, Tail>();

  constructor(secrets: readonly string[]) {
    this.#secrets = secrets;
  }

  /** Takes the secrets out of an event's `data`. */
  clean(draft: Draft): void {
    if (draft.kind === "message.delta" || draft.kind === "reasoning.delta") {
      const { text, index } = draft.data;
      const safe = text && this.#pass(text, draft, index);
      if (safe !== text) draft.data = { ...draft.data, text: safe };
    } else if (draft.kind === "step.delta") {
      draft.data = { toolCalls: draft.data.toolCalls.map((call) => this.#passArguments(call, draft)) };
    } else if (isMessageEvent(draft)) {
      draft.data.text = redact(draft.data.text, this.#secrets);
    } else if (isStepEvent(draft) && draft.data.toolCalls) {
      draft.data.toolCalls = this.#redactCalls(draft.data.toolCalls);
    } else if (isRunEvent(draft) && draft.data.action) {
      draft.data.action.toolCalls = this.#redactCalls(draft.data.action.toolCalls);
    }
  }

  /** Deltas with what is held back of the texts that `closing` ends, or else of all. It was no secret after all. */
  release(closing?: Draft): Draft[] {
    const deltas: Draft[] = [];
    for (const [key, tail] of this.#tails) {
      if (closing && !ends(closing, tail.draft)) continue;
      this.#tails.delete(key);
      if (tail.held) deltas.push(deltaOf(tail));
    }
    return deltas;
  }

  #redactCalls(calls: ToolCall[]): ToolCall[] {
    return calls.map((call) => (call.arguments ? { ...call, arguments: redact(call.arguments, this.#secrets) } : call));
  }

  #passArguments(call: ToolCall, draft: Draft): ToolCall {
    return call.arguments ? { ...call, arguments: this.#pass(call.arguments, draft, call.index, call) } : call;
  }

  /** What may be sent of the next piece of a text. */
  #pass(piece: string, draft: Draft, index: number, call?: ToolCall): string {
    const earlier = this.#tails.size ? this.#tails.get(keyOf(draft, index)) : undefined;
    let sentLength = earlier?.sent.length ?? 0;
    let text = piece;
    if (earlier) {
      this.#tails.delete(keyOf(draft, index));
      text = earlier.sent + earlier.held + piece;
      for (const secret of this.#secrets) {
        const at = text.indexOf(secret);
        if (at < 0) continue;
        text = text.slice(0, at) + REDACTED + text.slice(at + secret.length);
        sentLength = Math.min(sentLength, at);
      }
    }
    const start = this.#startOfTail(text);
    if (start === text.length) return text.slice(sentLength);
    const isShort = text.length - start <= LET_THROUGH;
    const end = isShort ? text.length : Math.max(start, sentLength);
    this.#tails.set(keyOf(draft, index), { sent: text.slice(start, end), held: text.slice(end), draft, call });
    return text.slice(sentLength, end);
  }

  /** Where the longest end of `text` begins that a secret starts with. */
  #startOfTail(text: string): number {
    let start = text.length;
    for (const secret of this.#secrets) {
      const first = secret.charAt(0);
      let at = text.indexOf(first, text.length - secret.length + 1);
      while (at >= 0 && !secret.startsWith(text.slice(at))) at = text.indexOf(first, at + 1);
      if (at >= 0) start = Math.min(start, at);
    }
    return start;
  }
}

/** Whether no more of a delta's text can follow `event`. */
function ends(event: Draft, delta: Draft): boolean {
  if (isRunEvent(event)) return event.runId === delta.runId;
  if (isMessageEvent(event)) return event.messageId === delta.messageId;
  return isStepEvent(event) && event.stepId === delta.stepId;
}

function deltaOf({ draft, held, call }: Tail): Draft {
  if (draft.kind === "message.delta" || draft.kind === "reasoning.delta") {
    return { ...draft, data: { index: draft.data.index, text: held } };
  }
  const { index = 0, type = "function" } = call ?? {};
  return { ...draft, kind: "step.delta", data: { toolCalls: [{ index, type, arguments: held }] } };
}
