import { encodingOf } from "../../base/body.ts";
import { joinBytes } from "../../base/text.ts";

const REPLACEMENT = "\uFFFD";

/** The bytes of U+FFFD as one number, and the mask that keeps as many of the last bytes. */
const SPELLINGS: Record<string, { bytes: number; mask: number }> = {
  "utf-8": { bytes: 0xefbfbd, mask: 0xffffff },
  "utf-16le": { bytes: 0xfdff, mask: 0xffff },
  "utf-16be": { bytes: 0xfffd, mask: 0xffff },
};

const wholeDecoder = new TextDecoder("utf-8", { fatal: false, ignoreBOM: true });

/** Bytes in, text out, in the encoding that the first two bytes tell. */
export class StreamTextDecoder {
  /** Bytes that the encoding does not allow were read as U+FFFD. */
  malformed = false;
  #decoder: TextDecoder | undefined;
  #encoding = "";
  #first: Uint8Array = new Uint8Array();
  /** The last two bytes so far, as one number. */
  #tail = 0;
  #betweenCharacters = false;

  decode(chunk: Uint8Array): string {
    if (chunk.length === 0) return "";
    const bytes = this.#decoder ? chunk : joinBytes([this.#first, chunk]);
    if (!this.#decoder) {
      this.#first = bytes.slice(0, 1);
      if (bytes.length < 2) return "";
      this.#encoding = encodingOf(bytes);
      this.#decoder = new TextDecoder(this.#encoding);
    }
    const last = bytes[bytes.length - 1] ?? 0;
    const endsWhole = last < 0x80 && this.#encoding === "utf-8";
    // A streaming decoder is several times slower, and only a chunk that cuts a character needs it.
    const isWhole = this.#betweenCharacters && endsWhole;
    const text = isWhole ? wholeDecoder.decode(bytes) : this.#decoder.decode(bytes, { stream: true });
    if (!this.malformed && text.includes(REPLACEMENT)) {
      this.malformed = text.split(REPLACEMENT).length - 1 > this.#spelledOut(bytes);
    }
    this.#betweenCharacters = endsWhole;
    this.#tail = ((bytes[bytes.length - 2] ?? this.#tail & 0xff) << 8) | last;
    return text;
  }

  /** How often the source itself has sent U+FFFD. */
  #spelledOut(bytes: Uint8Array): number {
    const { bytes: spelling = 0, mask = 0 } = SPELLINGS[this.#encoding] ?? {};
    let recent = this.#tail;
    let count = 0;
    for (const byte of bytes) {
      recent = ((recent << 8) | byte) & mask;
      if (recent === spelling) count++;
    }
    return count;
  }
}
