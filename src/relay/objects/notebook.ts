// Keeps a stream's notes in one document. A change is read, applied and stored without a pause, so two cannot race.

import { RelayError } from "../../base/errors.ts";
import { fromPortable } from "../../base/json.ts";
import { LIMITS, MiB } from "../../base/limits.ts";
import { exceedsBytes } from "../../base/text.ts";
import type { Note, NoteChange } from "../../events/notes.ts";
import type { RunLog } from "../runs/run-log.ts";

const DOCUMENT = "notes";

/** Logged with each change, which keeps the stream alive. It carries nothing, so a removed note leaves no trace. */
const NOTES_CHANGED = "app.relay.notes";

export class Notebook {
  readonly #log: RunLog;
  readonly #lifeMs: number;

  /** A note lasts as long as a stream would that had its last event when the note was written. */
  constructor(log: RunLog, lifeSeconds: number) {
    this.#log = log;
    this.#lifeMs = lifeSeconds * 1000;
  }

  read(): { notes: Note[] } {
    const stored = fromPortable<Note[]>(this.#log.writer.log.documentText(DOCUMENT) ?? []);
    return { notes: stored.filter(({ updatedAt }) => Date.now() < updatedAt + this.#lifeMs) };
  }

  change({ key, value }: NoteChange): { existed: boolean } {
    const byKey = new Map(this.read().notes.map((note) => [note.key, note]));
    const earlier = byKey.get(key);
    const isSet = value !== undefined && value !== null;
    if (!earlier && !isSet) return { existed: false };
    if (value === null) byKey.delete(key);
    else byKey.set(key, { key, value: value ?? earlier?.value, updatedAt: Date.now() });
    this.#store(JSON.stringify([...byKey.values()]));
    return { existed: earlier !== undefined };
  }

  #store(json: string): void {
    if (exceedsBytes(json, LIMITS.requestBytes)) {
      throw new RelayError("body_too_large", `A stream's notes may have ${LIMITS.requestBytes / MiB} MiB in all.`);
    }
    this.#log.writer.stage(DOCUMENT, json);
    this.#log.record(() => this.#log.add({ kind: NOTES_CHANGED, data: {} }));
    this.#log.writer.commit();
  }
}
