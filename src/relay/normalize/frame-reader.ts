import { createParser, type EventSourceMessage, type EventSourceParser } from "eventsource-parser";
import { isObject, obj, parseJson } from "../../base/json.ts";
import { KiB, LIMITS } from "../../base/limits.ts";
import { exceedsBytes } from "../../base/text.ts";
import type { RawFrame } from "../../events/types.ts";
import { BodyFormat } from "./body-format.ts";
import { DONE, looksLikeJson } from "./decoder.ts";
import { isGlued, unglue } from "./glued-events.ts";
import { StreamTextDecoder } from "./text-decoder.ts";

export interface FrameSink {
  frame(frame: RawFrame, id: string | undefined): void;
  /** An event was over the size limit; only its name is known. */
  skip(name: string): void;
  /** A line seems to hold data, but SSE does not count it as such, and so it gave no event. */
  stray(): void;
  /** Tells the key holder of a fault in the framing that cost no event. */
  warn?(message: string): void;
  /** An id that came without an event, or with one that was skipped. */
  id?(id: string): void;
  retry?(milliseconds: number): void;
}

const HEAD_CHARS = 512;
const BARE_ERROR_CHARS = 64 * KiB;
const MANY_GLUED = 5;
const GLUED =
  "Many events came without a blank line between them, so they could not be read until the last had arrived. Put a blank line after each event.";
const STRAY_DATA = /^(?!(id|event|retry|data)?:).*([Dd]ata:|DATA:|\{)/m;

/** Whether the data of an event that lacks its blank line has come whole. */
function isWholeData(data: string, lineEnded: boolean): boolean {
  if (isGlued(data) || data.trim() === DONE) return true;
  return looksLikeJson(data) ? !parseJson(data).fault : lineEnded && data !== "";
}

/** Bytes in, SSE frames out, in bounded memory and the same however the bytes are cut. */
export class FrameReader {
  /** Characters since the last event or comment. */
  barren = 0;
  readonly format = new BodyFormat();
  readonly #sink: FrameSink;
  readonly #parser: EventSourceParser;
  readonly #decoder = new StreamTextDecoder();
  #afterReturn = false;
  #atLineStart = true;
  /** The start of the current event until it is delivered, to tell what it was if it never is. */
  #head = "";
  /** The text of the current event, for what the parser drops or merges. */
  #block = "";
  #eventChars = 0;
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

  /** Bytes that the encoding does not allow were read as U+FFFD. */
  get malformed(): boolean {
    return this.#decoder.malformed;
  }

  feed(bytes: Uint8Array): void {
    const decoded = this.#decoder.decode(bytes);
    if (!decoded) return;
    let text = this.#afterReturn && decoded[0] === "\n" ? decoded.slice(1) : decoded;
    if (text.includes("\r")) text = text.replace(/\r\n?/g, "\n");
    this.#afterReturn = decoded[decoded.length - 1] === "\r";
    this.format.feed(text);
    // The parser is fed one event at a time, so that it can start afresh after one that is too large.
    for (let start = 0; start < text.length; ) {
      const blankLine = this.#atLineStart && text[start] === "\n" ? start : text.indexOf("\n\n", start);
      let end = blankLine < 0 ? text.length : blankLine;
      while (end < text.length && text[end] === "\n") end++;
      this.#feedPiece(text.slice(start, end), blankLine >= 0);
      start = end;
    }
  }

  /** Delivers a last event that lacks only its blank line. Returns whether a half-written one was dropped. */
  end(): boolean {
    let torn = /^(event|data):/m.test(this.#head);
    const lineEnded = this.#atLineStart;
    this.#onEvent = (message) => {
      const isWhole = isWholeData(message.data, lineEnded);
      if (isWhole) this.#deliver(message);
      else this.#looseId = undefined;
      torn = !isWhole;
    };
    this.#feedPiece("\n\n", true);
    return torn;
  }

  #feedPiece(piece: string, endsEvent: boolean): void {
    this.barren += piece.length;
    this.#atLineStart = piece[piece.length - 1] === "\n";
    this.#eventChars += piece.length;
    if (this.#head.length < HEAD_CHARS) this.#head += piece.slice(0, HEAD_CHARS - this.#head.length);
    if (!this.#skipping) {
      this.#block += piece;
      this.#parser.feed(piece);
      this.#skipping = this.#eventChars > LIMITS.eventBytes && this.#hasOverflowed();
      if (this.#skipping) this.#sink.skip(/^event:(.*)\n/m.exec(this.#head)?.[1]?.trim() || "message");
    }
    if (endsEvent) this.#endEvent();
  }

  #endEvent(): void {
    if (this.#head && this.#eventChars <= BARE_ERROR_CHARS) this.#deliverBareError(this.#block.trim());
    if (this.#head && !this.#skipping && STRAY_DATA.test(this.#head)) this.#sink.stray();
    this.#block = "";
    this.#head = "";
    this.#eventChars = 0;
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

  /** A provider may break off a stream with the body of an error response, alone or in a list. */
  #deliverBareError(text: string): void {
    const data = text.startsWith("[") && text.endsWith("]") ? text.slice(1, -1).trim() : text;
    if (isObject(obj(parseJson(data).value).error)) this.#deliverOne({ data });
  }

  #deliver(message: EventSourceMessage): void {
    if (!isGlued(message.data)) {
      this.#deliverOne(message);
      return;
    }
    const events = unglue(this.#block);
    if (events.length >= MANY_GLUED) this.#sink.warn?.(GLUED);
    for (const event of events) this.#deliverOne(event);
  }

  #deliverOne({ event, data, id }: EventSourceMessage): void {
    const name = event?.trim() || "message";
    this.barren = 0;
    this.#head = "";
    if (exceedsBytes(data, LIMITS.eventBytes)) this.#sink.skip(name);
    else {
      this.#looseId = undefined;
      this.#sink.frame({ event: name, data }, id);
    }
  }
}
