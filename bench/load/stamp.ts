/**
 * Each event's text starts with a stamp: `~`, the event's number, and when it was written. No format around the text
 * uses `~`, so a subscriber finds the stamps without parsing JSON.
 */
export const MARK = "~";
export const NUMBER_DIGITS = 6;
export const TIME_DIGITS = 9;
const WRAP = 10 ** TIME_DIGITS;

/** Microseconds on the monotonic clock, which all processes share. It wraps to fit a stamp. */
export const clock = (): number => Number(process.hrtime.bigint() / 1000n) % WRAP;

export const microsBetween = (from: number, to: number): number => (to >= from ? to - from : to - from + WRAP);

export const stamp = (number: number): string =>
  MARK + String(number).padStart(NUMBER_DIGITS, "0") + String(clock()).padStart(TIME_DIGITS, "0");

export type Sink = (bytes: Buffer, start: number, end: number) => void;

const MARK_BYTE = MARK.charCodeAt(0);
const ZERO = "0".charCodeAt(0);

/** Finds the stamps in a payload that may be cut at any byte. */
export function stampScanner(onStamp: (number: number, writtenAt: number) => void): Sink {
  let missing = 0;
  let number = 0;
  let time = 0;

  /** Reads as many of a stamp's digits as there are, and gives the place after them. */
  function readDigits(bytes: Buffer, start: number, end: number): number {
    let at = start;
    for (; missing > TIME_DIGITS && at < end; missing--) number = number * 10 + (bytes[at++] as number) - ZERO;
    for (; missing > 0 && at < end; missing--) time = time * 10 + (bytes[at++] as number) - ZERO;
    if (missing === 0) onStamp(number, time);
    return at;
  }

  return (bytes, start, end) => {
    let at = start;
    while (at < end) {
      if (missing === 0) {
        at = bytes.indexOf(MARK_BYTE, at) + 1;
        if (at === 0 || at > end) return;
        missing = NUMBER_DIGITS + TIME_DIGITS;
        number = time = 0;
      }
      at = readDigits(bytes, at, end);
    }
  };
}
