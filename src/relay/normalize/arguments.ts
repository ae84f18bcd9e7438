// Most upstreams send a call's arguments in pieces that append. Some send all that they have so far each time, send
// the whole again at the end, or begin with a `{}` that stands for nothing. Which it is shows only at the end, so
// from the first piece that could be either, the pieces are held back.

import { parseJson } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";

export const NO_ARGUMENTS = "{}";

export const isJson = (text: string): boolean => !parseJson(text).fault;

export const isWholeObject = (text: string): boolean => text.trimEnd().endsWith("}") && isJson(text);

const respelled = (text: string): string | undefined => JSON.stringify(parseJson(text).value);

export const isSameJson = (one: string, other: string): boolean => isJson(one) && respelled(one) === respelled(other);

export function isDoubtful(piece: string, sent: string): boolean {
  if (!sent) return piece === NO_ARGUMENTS;
  return piece[0] === "{" && (piece.startsWith(sent) || isWholeObject(sent));
}

/** The held pieces of one call, read both ways. */
export class HeldArguments {
  readonly #sent: string;
  /** The held pieces joined; absent once they are too many to keep. */
  #appended: string | undefined = "";
  /** All arguments, if a piece that begins with those before it replaces them. */
  #replaced: string;
  #pieces = 0;
  #replacements = 0;

  constructor(sent: string) {
    this.#sent = sent;
    this.#replaced = sent;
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
    const replaces = isPlaceholder || piece.startsWith(this.#replaced);
    this.#replaced = replaces ? piece : this.#replaced + piece;
    this.#pieces++;
    if (replaces) this.#replacements++;
    if (this.#appended !== undefined) this.#appended += piece;
    if ((this.#appended?.length ?? 0) > LIMITS.keptChars) this.#appended = undefined;
  }
}
