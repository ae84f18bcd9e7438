export const STREAM_ID = /^[A-Za-z0-9._:-]{1,128}$/;

/** A stream id, or a prefix that ends in `*`. */
export const STREAM_PATTERN = /^(?:[A-Za-z0-9._:-]{1,128}|[A-Za-z0-9._:-]{0,128}\*)$/;

/** The stream on which the relay reports the runs of all others. No other id has an `@`. */
export const OVERVIEW_STREAM = "@overview";

/** No prefix matches the overview, which names every stream. */
export function matchesStream(pattern: string, stream: string): boolean {
  if (stream === OVERVIEW_STREAM) return pattern === stream;
  return pattern.endsWith("*") ? stream.startsWith(pattern.slice(0, -1)) : stream === pattern;
}
