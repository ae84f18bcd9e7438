import type { Json } from "../../base/json.ts";
import { LIMITS, MiB } from "../../base/limits.ts";
import type { DecodeContext } from "./decoder.ts";

/** What the engine spends on each piece that is kept, in characters. */
const PIECE_COST = 32;

/** Bounds what a dialect gathers of the model's turn, which an API without memory wants back with the tool outputs. */
export class ReplyBudget {
  #left: number = LIMITS.keptChars;

  /** Whether this many further characters may be kept. Once some may not, none may. */
  allows(chars: number): boolean {
    this.#left -= chars + PIECE_COST;
    return this.#left >= 0;
  }

  /** The reply, unless a part of it is missing: a provider refuses a turn that was altered. */
  ifWhole(reply: Json, out: DecodeContext): Json | undefined {
    if (this.#left >= 0) return reply;
    out.warn(
      `The model's turn is over ${LIMITS.keptChars / MiB} Mi characters and was not kept, so tool outputs cannot continue its run. Send the next request yourself.`,
    );
    return undefined;
  }
}
