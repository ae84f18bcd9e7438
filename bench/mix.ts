/**
 * A stream of text deltas alone looks the same through every filter that passes them. The filter scenario therefore
 * makes every fifth event one of six kinds of note. Three of six can be chosen in 20 ways, so there are 20 filters
 * that each pass different events, and each nine tenths of them.
 */
const NOTE_EVERY = 5;
const NOTES = [0, 1, 2, 3, 4, 5];

export const NO_NOTE = -1;

export const noteOf = (number: number): number =>
  number % NOTE_EVERY === NOTE_EVERY - 1 ? Math.floor(number / NOTE_EVERY) % NOTES.length : NO_NOTE;

export const noteName = (note: number): string => `note${note}`;

function choose(items: number[], count: number): number[][] {
  if (count === 0) return [[]];
  return items.flatMap((item, at) => choose(items.slice(at + 1), count - 1).map((rest) => [item, ...rest]));
}

export const FILTERS = choose(NOTES, 3).map((passes) => ({
  kinds: ["message.delta", ...passes.map((note) => `unknown.${noteName(note)}`)].join(),
  skips: NOTES.filter((note) => !passes.includes(note)),
}));
