// An agent server streams a message in pieces, and may state it whole any number of times: when it is finished, in each
// snapshot of its state, and after a reconnect. Each statement must add only what subscribers lack, also after a
// restart. The run's tracker knows the content of open steps, so only that of closed ones is stored here, as lengths and
// a digest. No piece of text or reasoning changes what is stored.

import type { MessageDelta } from "../../events/types.ts";
import { digest } from "../normalize/digest.ts";
import type { Ending, OpenStep } from "../normalize/response-state.ts";
import type { RunBuilder } from "../normalize/run-builder.ts";

/** A text that is no longer kept. */
export interface TextPrint {
  length: number;
  digest: number;
}

/** How much of one of the upstream's messages has been sent. */
export interface SentMessage {
  /** How the upstream refers to it. Never empty. */
  key: string;
  /** The choice that it is written in, if that is not the first. */
  choice?: number;
  /** Its text and the length of its reasoning, as far as their steps are closed. */
  text?: TextPrint;
  reasoned?: number;
  /** How many parts it has had that are neither. */
  extras?: number;
}

const REPLACED: Ending = { status: "incomplete", reason: "replaced" };

/** The print of `text`, or of `text` joined to the one that `before` stands for. */
export const printOf = (text: string, before?: TextPrint): TextPrint => ({
  length: (before?.length ?? 0) + text.length,
  digest: digest(text, before?.digest),
});

export const isPrintOf = (print: TextPrint | undefined, text: string): boolean =>
  print?.length === text.length && print.digest === digest(text);

/** Writes one of the upstream's messages. Its steps stay open until `close`, so several can stream at once. */
export class RestatedMessage {
  readonly #builder: RunBuilder;
  readonly #sent: SentMessage;

  constructor(builder: RunBuilder, sent: SentMessage) {
    this.#builder = builder;
    this.#sent = sent;
  }

  say(text: string | undefined): void {
    if (text) this.attach({ index: 0, text });
  }

  attach(delta: MessageDelta): void {
    this.#closeReasoning();
    this.#builder.messages.write(this.#sent.choice ?? 0, delta, this.#sent.key);
  }

  think(text: string | undefined): void {
    if (!text) return;
    const { steps } = this.#builder;
    const { key, choice = 0 } = this.#sent;
    const step = this.#step("reasoning") ?? steps.open("reasoning", choice, { key, held: true });
    steps.emit("reasoning.delta", { index: 0, text }, step);
  }

  /** Sends what is new in the whole message. Text cannot be taken back, so another text becomes a message of its own. */
  restate(text: string, reasoning: string): void {
    this.think(reasoning.slice(this.#reasoned));
    const missing = this.#missingFrom(text);
    if (missing !== undefined) {
      this.say(missing);
      return;
    }
    this.close(REPLACED);
    this.#sent.text = undefined;
    this.#sent.extras = undefined;
    this.say(text);
  }

  /** Those of a piece's further parts, or of the whole message's, that were not sent before. They count as sent. */
  unsent<T>(extras: T[], isWhole: boolean): T[] {
    const count = this.#sent.extras ?? 0;
    const fresh = isWhole ? extras.slice(count) : extras;
    if (fresh.length) this.#sent.extras = count + fresh.length;
    return fresh;
  }

  /** Whether exactly this text has been sent. */
  hasSaid(text: string): boolean {
    return text.length === (this.#sent.text?.length ?? 0) + this.#openText.length && this.#missingFrom(text) === "";
  }

  close(ending?: Ending): void {
    this.#closeReasoning();
    const step = this.#step("message_creation");
    if (!step) return;
    this.#sent.text = printOf(this.#openText, this.#sent.text);
    this.#builder.steps.close(step, ending);
  }

  get #openText(): string {
    return this.#builder.messages.textOf(0, this.#sent.key);
  }

  get #reasoned(): number {
    const open = this.#builder.steps.run?.steps.get(this.#step("reasoning")?.stepId ?? "");
    return (this.#sent.reasoned ?? 0) + (open?.reasoned ?? 0);
  }

  #step(type: OpenStep["type"]): OpenStep | undefined {
    return this.#builder.steps.find(type, 0, this.#sent.key);
  }

  /** What `whole` adds to the text so far, or undefined if it is another text. A snapshot may lag behind the pieces. */
  #missingFrom(whole: string): string | undefined {
    const closed = this.#sent.text;
    if (whole && closed && !isPrintOf(closed, whole.slice(0, closed.length))) return undefined;
    const rest = whole.slice(closed?.length);
    const open = this.#builder.steps.message(this.#step("message_creation"));
    if (!open) return rest;
    const isSameText = open.truncated || rest.startsWith(open.text) || open.text.startsWith(rest);
    return isSameText ? rest.slice(open.sent.length) : undefined;
  }

  #closeReasoning(): void {
    const step = this.#step("reasoning");
    if (!step) return;
    this.#sent.reasoned = this.#reasoned;
    this.#builder.steps.close(step);
  }
}
