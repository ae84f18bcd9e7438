// Which dialect a response is in: the one that was named, or that of the first decoder which recognises a frame.

import { lookup } from "../../base/json.ts";
import type { Decoder, Frame } from "./decoder.ts";

/** In place of a dialect's name: detect any of them, also those that have to be asked for. */
export const AUTO = "auto";

export class Detection {
  /** The dialect in which the frames are read. */
  dialect: string | undefined;
  /** The dialect that the frames look like, if they are not read in it. */
  resembles: string | undefined;
  readonly #decoders: Record<string, Decoder>;
  readonly #isAuto: boolean;

  constructor(decoders: Record<string, Decoder>, choice: string | undefined) {
    this.#decoders = decoders;
    this.#isAuto = choice === AUTO;
    this.dialect = this.#isAuto ? undefined : choice;
  }

  /** Whether the stream is known or said to come from some provider. */
  get expectsProvider(): boolean {
    return this.#isAuto || this.dialect !== undefined;
  }

  get decoder(): Decoder | undefined {
    return lookup(this.#decoders, this.dialect);
  }

  get provider(): Decoder | undefined {
    return lookup(this.#decoders, this.dialect ?? this.resembles);
  }

  /** Gives a warning if the frame is in a dialect that would have to be asked for. */
  examine(frame: Frame): string | undefined {
    for (const name in this.#decoders) {
      const decoder = this.#decoders[name];
      if (!decoder?.recognises(frame)) continue;
      if (!this.dialect && (this.#isAuto || !decoder.optIn)) {
        this.dialect = name;
        return undefined;
      }
      this.resembles ??= name;
      if (this.dialect) return undefined;
      return `The stream looks like the dialect "${name}" and was passed on as unknown.* events. To have it read, set the dialect to "${name}" or "${AUTO}".`;
    }
    return undefined;
  }

  /** The warning for a response in which no event was known. */
  get nothingKnown(): string {
    const { dialect, resembles = dialect } = this;
    const cause = dialect
      ? `No event of a run was found in the dialect "${dialect}".`
      : "The stream is in no format that the relay knows, so it gave only unknown.* events and no run.";
    if (resembles !== dialect) return `${cause} Set the dialect to "${resembles}".`;
    return `${cause} Send a whole response in one of: ${Object.keys(this.#decoders).join(", ")}.`;
  }
}
