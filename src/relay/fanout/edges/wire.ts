// What a Hub and an Edge say to each other. During a deploy the two can be of different versions: only add to this.

import { MiB } from "../../../base/limits.ts";
import { joinBytes, splitBytes, toBytes, toText } from "../../../base/text.ts";
import type { EndReason } from "../../../events/types.ts";
import { type Entry, pack, unpack } from "../../log/entry.ts";
import type { Position } from "../../reads/backlog.ts";
import type { Counts } from "../fanout.ts";

/** From the Edge, as JSON text. Without `after`, a `read` asks only where the stream stands. */
export type Upward =
  { type: "counts"; counts: Counts } | { type: "read"; id: number; after?: number; pageBytes?: number };

/** From the Hub: a live batch, or the answer to the read `replyTo`. */
export interface Downward {
  position: Position;
  entries: Entry[];
  replyTo?: number;
  /** How many subscribers this Edge may hold. */
  seats?: number;
  /** End every subscriber, for this reason. */
  end?: EndReason;
}

/** A batch can outgrow a WebSocket message. A frame of exactly this size says that more follows. */
const FRAME_BYTES = MiB;
const NEWLINE = 10;

export function toFrames({ entries, ...header }: Downward): Uint8Array[] {
  const line = toBytes(`${JSON.stringify({ ...header, firstSeq: entries[0]?.seq })}\n`);
  return splitBytes(joinBytes([line, pack(entries)]), FRAME_BYTES);
}

export class FrameJoiner {
  #frames: Uint8Array[] = [];

  /** The message that this frame completes, if any. */
  add(frame: Uint8Array): Downward | undefined {
    this.#frames.push(frame);
    if (frame.length === FRAME_BYTES) return undefined;
    const bytes = joinBytes(this.#frames.splice(0));
    const lineEnd = bytes.indexOf(NEWLINE);
    const { firstSeq, ...header } = JSON.parse(toText(bytes.subarray(0, lineEnd)));
    return { ...header, entries: unpack(bytes.subarray(lineEnd + 1), firstSeq) };
  }
}

/** The Hub's answer to a newcomer that it has no room for: the Edges to try, best first. */
export interface Directions {
  slots: string[];
  /** Choose at random among this many of the first, so that one Edge does not get a whole storm of joins. */
  spread: number;
}

/** The status with which an object turns a subscriber away. It never leaves the Worker. */
export const NO_ROOM = 421;
