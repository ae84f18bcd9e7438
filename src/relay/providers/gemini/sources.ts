// The sources that Gemini grounds an answer on, as citations.

import { int, isObject, type Json, list, obj, str } from "../../../base/json.ts";
import { toBytes, toText } from "../../../base/text.ts";
import type { Citation } from "../../../events/types.ts";
import { defined } from "../../normalize/shapes.ts";

export function readSources({ groundingMetadata, citationMetadata }: Json, text: string): Citation[] {
  const { groundingChunks, groundingSupports } = obj(groundingMetadata);
  const supports = list(groundingSupports);
  const bytes = toBytes(text);
  const cite = ({ uri, title, fileSearchStore }: Json, segment: Json = {}): Citation =>
    defined({
      type: str(uri) ? "url_citation" : "file_citation",
      url: str(uri),
      title: str(title ?? fileSearchStore),
      ...locate(segment, text, bytes),
    });
  const grounded = list(groundingChunks).flatMap((chunk, index) => {
    const source = obj(Object.values(chunk).find(isObject));
    const uses = supports.filter(({ groundingChunkIndices: used }) => Array.isArray(used) && used.includes(index));
    return uses.length ? uses.map((use) => cite(source, obj(use.segment))) : cite(source);
  });
  const { citations, citationSources } = obj(citationMetadata);
  const recited = list(citations ?? citationSources).filter(({ uri, title }) => uri ?? title);
  return [...grounded, ...recited.map((source) => cite(source, source))];
}

/** Gemini counts a segment's offsets in bytes, and events count characters. */
function locate(segment: Json, text: string, bytes: Uint8Array): Pick<Citation, "start" | "end"> {
  const [from, to] = [int(segment.startIndex) ?? 0, int(segment.endIndex)];
  const counted = to !== undefined && to <= bytes.length ? toText(bytes.subarray(from, to)) : undefined;
  const cited = str(segment.text) ?? counted;
  if (!cited) return {};
  const start = cited === counted ? toText(bytes.subarray(0, from)).length : text.indexOf(cited);
  return start < 0 ? {} : { start, end: start + cited.length };
}
