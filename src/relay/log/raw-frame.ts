// The upstream's frame beside an event. Few subscribers ask for it, and escaping it as JSON would be a tenth of a
// delta's cost. So it is kept as `<length of its name> <name><data>`, unless it holds a tab or a line break, which part
// the fields of a batch. Then it is kept as JSON, as every frame is in storage formats 1 and 2.

import type { RawFrame } from "../../events/types.ts";

export function packRawFrame(frame: RawFrame | undefined): string {
  if (!frame) return "";
  const text = `${frame.event.length} ${frame.event}${frame.data}`;
  return text.includes("\t") || text.includes("\n") ? JSON.stringify(frame) : text;
}

/** Empty for an event that has no frame. */
export function rawFrameJson(packed: string): string {
  if (packed === "" || packed.startsWith("{")) return packed;
  const nameStart = packed.indexOf(" ") + 1;
  const dataStart = nameStart + Number.parseInt(packed, 10);
  return JSON.stringify({ event: packed.slice(nameStart, dataStart), data: packed.slice(dataStart) });
}
