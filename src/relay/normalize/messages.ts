import type { Citation, MessageDelta } from "../../events/types.ts";
import { missingDeltas } from "./progress.ts";
import type { Ending, OpenStep } from "./response-state.ts";
import { joinContent } from "./shapes.ts";
import type { Steps } from "./steps.ts";

const MOST_CITATIONS = 4096;

/** How the upstream has announced a message. */
type Announced = Pick<OpenStep, "messageId" | "held"> & { choiceIndex?: number };

/** The messages of a response. One with a `key` is the upstream's own; without, text goes to the choice's open message. */
export class Messages {
  readonly #steps: Steps;
  /** A message opens with its first content, so that one without any makes no events. */
  readonly #announced = new Map<string, Announced>();
  readonly #cited = new Set<string>();
  #earlyCitations: Citation[] = [];

  constructor(steps: Steps) {
    this.#steps = steps;
  }

  announce(key: string, announced: Announced): void {
    if (!this.#find(key)) this.#announced.set(key, announced);
  }

  has(key: string): boolean {
    return this.#announced.has(key) || this.#find(key) !== undefined;
  }

  textOf(choiceIndex: number, key?: string): string {
    return this.#steps.message(this.#steps.find("message_creation", choiceIndex, key))?.text ?? "";
  }

  write(choiceIndex: number, delta: MessageDelta, key?: string): void {
    if (!delta.text && !delta.citations && !delta.files) return;
    const step = this.#steps.find("message_creation", choiceIndex, key) ?? this.#open(choiceIndex, key);
    step.firstPart ??= key ? 0 : delta.index;
    const data = step.firstPart ? { ...delta, index: Math.max(0, delta.index - step.firstPart) } : delta;
    this.#steps.emit("message.delta", data, step);
    if (this.#earlyCitations.length) this.#sendCitations(step);
  }

  /** For sources that come apart from the text: each goes once to the choice's open message, or else to the next. */
  cite(choiceIndex: number, citations: Citation[]): void {
    for (const citation of citations) {
      const { url, fileId, title, text, start, end } = citation;
      const identity = [choiceIndex, url ?? fileId ?? title, text, start, end].join();
      if (this.#cited.has(identity) || this.#cited.size >= MOST_CITATIONS) continue;
      this.#cited.add(identity);
      this.#earlyCitations.push(citation);
    }
    const step = this.#steps.find("message_creation", choiceIndex);
    if (step && this.#earlyCitations.length) this.#sendCitations(step);
  }

  /** Sources that no text has followed get a message of their own. */
  flush(): void {
    if (this.#earlyCitations.length) this.#sendCitations(this.#steps.open("message_creation", 0));
  }

  /** The message's text has ended. It stays open until the next step, as its sources or a finish reason may follow. */
  release(key: string): void {
    this.#announced.delete(key);
    const step = this.#find(key);
    if (step) Object.assign(step, { key: undefined, held: undefined });
  }

  close(key: string): void {
    this.#announced.delete(key);
    const step = this.#find(key);
    if (step) this.#steps.close(step);
  }

  /** Closes a message that the upstream repeats whole, after sending what its deltas left out. Gives its text. */
  complete(key: string, content: MessageDelta[], ending?: Ending, choiceIndex = 0): string {
    const step = this.#find(key) ?? this.#open(choiceIndex, key);
    const sent = this.#steps.message(step);
    const whole = joinContent(content);
    const continues = whole.text.startsWith(sent?.text ?? "");
    for (const delta of missingDeltas(sent, content))
      this.write(0, continues ? delta : { ...delta, text: undefined }, key);
    // The repetition counts where deltas were lost, but it never takes back text that was sent.
    const isLess = whole.text.length < (sent?.sent.length ?? 0) && (sent?.truncated || sent?.text.includes(whole.text));
    const text = isLess ? (sent?.text ?? "") : whole.text;
    const citations = whole.citations.length ? whole.citations : (sent?.citations ?? []);
    this.#steps.close(step, ending, isLess ? {} : { message: { role: "assistant", ...whole, citations } });
    return text;
  }

  #find(key: string): OpenStep | undefined {
    return this.#steps.find("message_creation", 0, key);
  }

  /** Messages stand in the order in which they were announced, whichever has content first. */
  #open(choiceIndex: number, key: string | undefined): OpenStep {
    if (key === undefined || !this.#announced.has(key)) {
      return this.#steps.open("message_creation", choiceIndex, { key, held: key !== undefined || undefined });
    }
    const ownChoice = this.#announced.get(key)?.choiceIndex;
    for (const earlier of this.#announced.keys()) {
      if (earlier === key) break;
      if (this.#announced.get(earlier)?.choiceIndex === ownChoice) this.#openAnnounced(earlier, choiceIndex);
    }
    return this.#openAnnounced(key, choiceIndex);
  }

  #openAnnounced(key: string, usualChoice: number): OpenStep {
    const { choiceIndex = usualChoice, ...announced } = this.#announced.get(key) ?? {};
    this.#announced.delete(key);
    return this.#steps.open("message_creation", choiceIndex, { ...announced, key });
  }

  #sendCitations(step: OpenStep): void {
    const citations = this.#earlyCitations;
    this.#earlyCitations = [];
    this.#steps.emit("message.delta", { index: 0, citations }, step);
  }
}
