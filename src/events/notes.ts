// A log only grows, so it cannot hold what has to be forgotten singly, such as the titles in a list of conversations.
// A stream's notes can: they are values by key, in the order in which they were added.

export interface Note<Value = unknown> {
  key: string;
  value: Value;
  /** When it was last written or renewed, in milliseconds since 1970. */
  updatedAt: number;
}

/** A `value` sets the note and `null` removes it. Without one, a note that exists is renewed. */
export interface NoteChange {
  key: string;
  value?: unknown;
}
