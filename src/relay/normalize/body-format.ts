// A body that is JSON and not SSE gives no event. This tells what it is instead, so that its sender can be told the fix.

const ADVICE = {
  object:
    'The body is one JSON object, which is how a provider answers when it is not asked to stream. Ask it for Server-Sent Events, usually with "stream": true.',
  array:
    'The body is a JSON array. Ask the provider for Server-Sent Events, often with alt=sse in its URL, or send each entry as a "data:" line with a blank line after it.',
  lines:
    'The body is NDJSON, with one JSON object on each line. Ask the provider for Server-Sent Events, which it may have on another route, or put "data: " before each line and a blank line after it.',
};

export class BodyFormat {
  #format: keyof typeof ADVICE | "other" | undefined;
  #last = "";

  /** What the body is and how to get SSE, unless it may be SSE. */
  get advice(): string | undefined {
    return this.#format && this.#format !== "other" ? ADVICE[this.#format] : undefined;
  }

  feed(text: string): void {
    if (!this.#format) {
      const first = text.trimStart().charAt(0);
      if (first === "{") this.#format = "object";
      else if (first) this.#format = first === "[" ? "array" : "other";
    }
    if (this.#format !== "object") return;
    if (/\}\n+\{/.test(this.#last + text)) this.#format = "lines";
    this.#last = (this.#last + text).slice(-3);
  }
}
