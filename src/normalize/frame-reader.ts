import { createParser, type EventSourceMessage, type EventSourceParser } from "eventsource-parser";
import { encodingOf } from "../base/body.ts";
import { parseJson } from "../base/json.ts";
import { KiB, LIMITS } from "../base/limits.ts";
import { exceedsBytes, joinBytes } from "../base/text.ts";
import type { RawFrame } from "../events/types.ts";
import { DONE } from "./dialect.ts";
import { looksLikeJson } from "./normalizer.ts";

export interface FrameSink {
  frame(frame: RawFrame, id: string | undefined): void;
  /** An event was over the size limit; only its name is known. */
  skip(name: string): void;
  /** An id that came without an event, or with one that was skipped. */
  id?(id: string): void;
  retry?(milliseconds: number): void;
}

const HEAD_CHARS = 512;
const NOT_NEWLINE = /[^\n]/g;

/** Bytes in, SSE frames out, in bounded memory and the same however the bytes are cut. */
export class FrameReader {
  /** Characters since the last event or comment. */
  barren = 0;
  /** Bytes that the encoding does not allow were read as U+FFFD. */
  malformed = false;
  readonly #sink: FrameSink;
  readonly #parser: EventSourceParser;
  #decoders: { lenient: TextDecoder; strict: TextDecoder } | undefined;
  #undecoded: Uint8Array = new Uint8Array();
  #afterReturn = false;
  #atLineStart = true;
  /** The start of the current event, to name it if it has to be skipped. */
  #head = "";
  #skipping = false;
  #looseId: string | undefined;
  #onEvent = (message: EventSourceMessage): void => this.#deliver(message);

  constructor(sink: FrameSink) {
    this.#sink = sink;
    this.#parser = createParser({
      maxBufferSize: LIMITS.eventBytes + KiB,
      onEvent: (message) => this.#onEvent(message),
      onId: (id) => {
        this.#looseId = id;
      },
      onRetry: (milliseconds) => sink.retry?.(milliseconds),
      onComment: () => {
        this.barren = 0;
      },
    });
  }

  feed(bytes: Uint8Array): void {
    const decoded = this.#decode(bytes);
    if (!decoded) return;
    const text = (this.#afterReturn && decoded[0] === "\n" ? decoded.slice(1) : decoded).replace(/\r\n?/g, "\n");
    this.#afterReturn = decoded.endsWith("\r");
    // The parser is fed one event at a time, so that it can start afresh after one that is too large.
    for (let start = 0; start < text.length; ) {
      const blankLine = this.#atLineStart && text[start] === "\n" ? start : text.indexOf("\n\n", start);
      NOT_NEWLINE.lastIndex = blankLine;
      const end = blankLine < 0 ? text.length : (NOT_NEWLINE.exec(text)?.index ?? text.length);
      this.#feedPiece(text.slice(start, end), blankLine >= 0);
      start = end;
    }
  }

  /** Delivers a last event that lacks only its blank line. Returns whether a half-written one was dropped. */
  end(): boolean {
    let torn = /^(event|data):/m.test(this.#head);
    const lineEnded = this.#atLineStart;
    this.#onEvent = (message) => {
      const { data } = message;
      const isWhole = looksLikeJson(data) ? !parseJson(data).fault : data.trim() === DONE || (lineEnded && data !== "");
      if (isWhole) this.#deliver(message);
      else this.#looseId = undefined;
      torn = !isWhole;
    };
    this.#feedPiece("\n\n", true);
    return torn;
  }

  #decode(chunk: Uint8Array): string {
    const bytes = this.#decoders ? chunk : joinBytes([this.#undecoded, chunk]);
    if (!this.#decoders) {
      this.#undecoded = bytes.length < 2 ? bytes : new Uint8Array();
      if (bytes.length < 2) return "";
      const encoding = encodingOf(bytes);
      const strict = new TextDecoder(encoding, { fatal: true, ignoreBOM: false });
      this.#decoders = { lenient: new TextDecoder(encoding), strict };
    }
    try {
      if (!this.malformed) this.#decoders.strict.decode(bytes, { stream: true });
    } catch {
      this.malformed = true;
    }
    return this.#decoders.lenient.decode(bytes, { stream: true });
  }

  #feedPiece(piece: string, endsEvent: boolean): void {
    this.barren += piece.length;
    this.#atLineStart = piece.endsWith("\n");
    if (this.#head.length < HEAD_CHARS) this.#head += piece.slice(0, HEAD_CHARS);
    if (!this.#skipping) {
      this.#parser.feed(piece);
      this.#skipping = this.#hasOverflowed();
      if (this.#skipping) this.#sink.skip(/^event:(.*)\n/m.exec(this.#head)?.[1]?.trim() || "message");
    }
    if (!endsEvent) return;
    this.#head = "";
    if (this.#looseId) this.#sink.id?.(this.#looseId);
    this.#looseId = undefined;
    if (!this.#skipping) return;
    this.#parser.reset();
    this.#skipping = false;
    this.barren = 0;
  }

  /** A parser that has overflowed refuses all input. `onError` would tell too, at the cost of an Error for each stray line. */
  #hasOverflowed(): boolean {
    try {
      this.#parser.feed("");
      return false;
    } catch {
      return true;
    }
  }

  #deliver({ event, data, id }: EventSourceMessage): void {
    const name = event?.trim() || "message";
    this.barren = 0;
    if (exceedsBytes(data, LIMITS.eventBytes)) this.#sink.skip(name);
    else {
      this.#looseId = undefined;
      this.#sink.frame({ event: name, data }, id);
    }
  }
}
