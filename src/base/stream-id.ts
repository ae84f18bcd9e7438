export const STREAM_ID = /^[A-Za-z0-9._:-]{1,128}$/;

/** A stream id, or a prefix that ends in `*`. */
export const STREAM_PATTERN = /^(?:[A-Za-z0-9._:-]{1,128}|[A-Za-z0-9._:-]{0,128}\*)$/;

export function matchesStream(pattern: string, stream: string): boolean {
  return pattern.endsWith("*") ? stream.startsWith(pattern.slice(0, -1)) : stream === pattern;
}
