// A log only grows, so it cannot hold what has to be changed or forgotten, such as a list of conversations or of
// messages that wait. A stream's notes can: they are values by key, in the order in which they were added.

/** Logged with each change of the notes. It carries nothing, so the log keeps nothing of a note that is removed. */
export const NOTES_CHANGED = "app.relay.notes";

export interface Note<Value = unknown> {
  key: string;
  value: Value;
  /** When it was last written or renewed, in milliseconds since 1970. */
  updatedAt: number;
}

/** A `value` sets the note and `null` removes it. Without one, a note that exists is renewed. */
export interface NoteChange<Value = unknown> {
  key: string;
  value?: Value | null;
}

export interface NotesPage<Value = unknown> {
  notes: Note<Value>[];
  /** The relay's clock, by which a note's age can be told. */
  now: number;
}
