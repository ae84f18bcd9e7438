import type { Sink } from "./stamp.ts";

/** Takes a frame's header byte by byte, and answers with the payload's length at the last one. */
type HeaderReader = (byte: number) => number | undefined;

const LINE_FEED = 10;
const HEX_VALUES = Array.from({ length: 256 }, (_, byte) => Number.parseInt(String.fromCharCode(byte), 16));

/** The line break after a chunk reads as one more chunk, of no length. */
function chunkHeader(): HeaderReader {
  let length = 0;
  return (byte) => {
    const digit = HEX_VALUES[byte] as number;
    if (!Number.isNaN(digit)) length = length * 16 + digit;
    if (byte !== LINE_FEED) return undefined;
    const complete = length;
    length = 0;
    return complete;
  };
}

/** A server's frames have no mask. A length of 126 or 127 says that the real one follows, in 2 or 8 bytes. */
function webSocketHeader(): HeaderReader {
  let seen = 0;
  let size = 2;
  let length = 0;
  return (byte) => {
    seen++;
    if (seen === 2) {
      size = byte === 126 ? 4 : byte === 127 ? 10 : 2;
      length = size === 2 ? byte : 0;
    } else {
      length = length * 256 + byte;
    }
    if (seen < size) return undefined;
    seen = 0;
    return length;
  };
}

function payloads(readHeader: HeaderReader, sink: Sink): Sink {
  let missing = 0;
  return (bytes, start, end) => {
    let at = start;
    while (at < end) {
      if (missing === 0) {
        missing = readHeader(bytes[at++] as number) ?? 0;
      } else {
        const length = Math.min(missing, end - at);
        sink(bytes, at, at + length);
        at += length;
        missing -= length;
      }
    }
  };
}

/** Strips the framing that a response's head announces, without copying, and passes the payload to `sink`. */
export function unframe(head: string, sink: Sink): Sink {
  if (/^upgrade: websocket/im.test(head)) return payloads(webSocketHeader(), sink);
  if (/^transfer-encoding: chunked/im.test(head)) return payloads(chunkHeader(), sink);
  return sink;
}
