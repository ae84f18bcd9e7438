export interface Cursor {
  epoch: string;
  seq: number;
  /** A bookmark names a place in the log, where an event's id says "I have seen this event". */
  bookmark: boolean;
}

/** The epoch of a stream that does not exist yet. Its one cursor means "from the very start" in any later epoch. */
export const NO_EPOCH = "0";

/** `join` gives a flat string. With a concatenated one as its id, an event takes over twice as long to serialize. */
export const eventId = (epoch: string, seq: number): string => [epoch, seq].join("-");

export const bookmark = (epoch: string, seq: number): string => `${epoch}-${seq}b`;

export function parseCursor(text: string): Cursor | undefined {
  const [, epoch, seq, mark] = /^([a-z0-9]{1,32})-(\d{1,15})(b?)$/.exec(text) ?? [];
  return epoch ? { epoch, seq: Number(seq), bookmark: mark === "b" } : undefined;
}

export function newEpoch(): string {
  return crypto.randomUUID().replaceAll("-", "").slice(0, 10);
}
