// Most upstreams send a call's arguments in pieces that append. Some send all that they have so far each time, send
// the whole again at the end, or begin with a `{}` that stands for nothing. Which it is shows only at the end, so
// from the first piece that could be either, the pieces are held back.

import { parseJson } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";

export const NO_ARGUMENTS = "{}";

export const isJson = (text: string): boolean => !parseJson(text).fault;

const respelled = (text: string): string | undefined => JSON.stringify(parseJson(text).value);

export const isSameJson = (one: string, other: string): boolean => isJson(one) && respelled(one) === respelled(other);

/** Follows JSON as it arrives, to tell whether an object has closed without parsing all of it again. */
export class ObjectScanner {
  length = 0;
  #depth = 0;
  #isInString = false;
  #isEscaped = false;
  #closings = 0;

  constructor(text = "") {
    this.add(text);
  }

  /** Whether the text so far is one whole object. */
  get isWhole(): boolean {
    return this.#closings === 1 && this.#depth === 0 && !this.#isInString;
  }

  add(piece: string): void {
    this.length += piece.length;
    for (let at = 0; at < piece.length; at++) {
      const char = piece[at];
      if (this.#isEscaped) this.#isEscaped = false;
      else if (char === '"') this.#isInString = !this.#isInString;
      else if (this.#isInString) this.#isEscaped = char === "\\";
      else if (char === "{" || char === "[") this.#depth++;
      else if (char === "]") this.#depth--;
      else if (char === "}" && --this.#depth === 0) this.#closings++;
    }
  }
}

/** Comparing makes the engine copy a text that was joined from pieces, so the lengths go first. */
const beginsWith = (piece: string, start: string): boolean => piece.length >= start.length && piece.startsWith(start);

export function isDoubtful(piece: string, sent: string, scanner: ObjectScanner): boolean {
  if (!sent) return piece === NO_ARGUMENTS;
  return piece[0] === "{" && (scanner.isWhole || beginsWith(piece, sent));
}

/** The held pieces of one call, read both ways. */
export class HeldArguments {
  readonly #sent: string;
  /** The held pieces joined; absent once they are too many to keep. */
  #appended: string | undefined = "";
  /** All arguments, if a piece that begins with those before it replaces them. */
  #replaced: string;
  #replacedScanner: ObjectScanner;
  #pieces = 0;
  #replacements = 0;

  constructor(sent: string) {
    this.#sent = sent;
    this.#replaced = sent;
    this.#replacedScanner = new ObjectScanner(sent);
  }

  /** Whether they are one whole object, if pieces that repeat earlier ones count once. */
  get isWholeAsReplaced(): boolean {
    return this.#replacedScanner.isWhole;
  }

  get isFull(): boolean {
    return this.#replaced.length > LIMITS.eventBytes;
  }

  /** The arguments as far as they can be told. */
  get whole(): string {
    const sent = this.#sent;
    const replaced = this.#replaced;
    if (this.#appended === undefined) return replaced;
    const appended = sent + this.#appended;
    if (isJson(appended)) return appended;
    if (isJson(replaced) || this.#replacements === this.#pieces) return replaced;
    return this.#appended === NO_ARGUMENTS || isSameJson(sent, this.#appended) ? sent : appended;
  }

  add(piece: string): void {
    const isPlaceholder = !this.#sent && this.#replaced === NO_ARGUMENTS && piece[0] === "{";
    const replaces = isPlaceholder || beginsWith(piece, this.#replaced);
    this.#replaced = replaces ? piece : this.#replaced + piece;
    if (replaces) this.#replacedScanner = new ObjectScanner();
    this.#replacedScanner.add(piece);
    this.#pieces++;
    if (replaces) this.#replacements++;
    if (this.#appended !== undefined) this.#appended += piece;
    if ((this.#appended?.length ?? 0) > LIMITS.keptChars) this.#appended = undefined;
  }
}
