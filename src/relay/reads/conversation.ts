import { LIMITS } from "../../base/limits.ts";
import { toBytes } from "../../base/text.ts";
import { allows } from "../../events/filter.ts";
import { isTerminal } from "../../events/kinds.ts";
import { isOfTranscript, PENDING, startsAgain, type TranscriptRun } from "../../events/transcript.ts";
import { isRunEvent, type RelayEvent, type UserMessage } from "../../events/types.ts";
import { FORMATS } from "../formats/registry.ts";
import type { View } from "../formats/view.ts";
import type { Entry } from "../log/entry.ts";
import { exactEvent } from "../log/entry.ts";
import { chatDraft, type RunDraft, relayDraft } from "./run-drafts.ts";

/** Leaves room for the cursor and the warnings. */
const ITEM_BYTES = LIMITS.transcriptBytes - 4096;

interface TranscribedRun {
  /** The `seq` before its first event. */
  after: number;
  status: string;
  input: UserMessage[];
  /** Absent for a run that is left out. */
  draft?: RunDraft;
  /** Its items as JSON, until the next event changes them. */
  sized?: { json: string; bytes: number };
}

export interface Transcribed {
  /** The runs or messages, as a JSON array. */
  json: string;
  /** Runs were left out to keep within the size limit. */
  isCut: boolean;
  /** The `seq` before the last run, if that has not ended. */
  unfinishedAfter?: number;
}

/** Builds a transcript in a view's format, in time that is linear in its events and within a bounded memory. */
export class TranscriptBuilder {
  readonly #view: View;
  readonly #limit: number;
  readonly #latestById = new Map<string, TranscribedRun>();
  /** Oldest first. */
  readonly #kept = new Set<TranscribedRun>();
  #pending: TranscribedRun | undefined;
  #unmeasured = 0;
  #isCut = false;

  constructor(view: View, limit: number) {
    this.#view = view;
    this.#limit = limit;
  }

  add(entry: Entry): void {
    if (!readsKind(this.#view, entry.kind)) return;
    const event = exactEvent(entry);
    const run = this.#runOf(event);
    if (run && isRunEvent(event)) run.status = event.data.status;
    if (!run?.draft) return;
    if (event.kind === "user.message") run.input.push(event.data);
    else run.draft.add(event);
    run.sized = undefined;
    this.#unmeasured += entry.json.length;
    if (this.#unmeasured > LIMITS.transcriptBytes) this.#trim();
  }

  finish(): Transcribed {
    if (this.#view.run || this.#view.thread) this.#leaveOut(this.#pending);
    this.#trim();
    const runs = [...this.#kept];
    const last = runs.findLast((run) => run !== this.#pending);
    const isFull = runs.filter((run) => run !== this.#pending).length >= this.#limit;
    return {
      json: `[${runs.flatMap(({ sized }) => sized?.json || []).join(",")}]`,
      isCut: this.#isCut && !isFull,
      unfinishedAfter: last && !isTerminal(`run.${last.status}`) ? last.after : undefined,
    };
  }

  /** Sorts events into runs as `reduceTranscript` does. */
  #runOf(event: RelayEvent): TranscribedRun | undefined {
    const { kind, runId: id = "", threadId, seq } = event;
    if (kind === "user.message" && !id) {
      if (!this.#pending?.draft) this.#pending = this.#keep(seq, PENDING, []);
      return this.#pending;
    }
    const known = this.#latestById.get(id);
    if (!isOfTranscript(kind) || (known && !startsAgain(kind, known.status))) return known;

    const run = this.#keep(seq, { ...PENDING, id, status: "in_progress" }, this.#pending?.input ?? []);
    this.#leaveOut(this.#pending);
    this.#pending = undefined;
    this.#latestById.set(id, run);
    const { run: wantedRun = id, thread: wantedThread = threadId } = this.#view;
    if (wantedRun !== id || wantedThread !== threadId) this.#leaveOut(run);
    for (const oldest of this.#kept) {
      if (this.#kept.size <= this.#limit) break;
      this.#leaveOut(oldest);
    }
    return run;
  }

  #keep(seq: number, start: TranscriptRun, input: UserMessage[]): TranscribedRun {
    const { chat } = FORMATS[this.#view.format];
    const draft = chat ? chatDraft(chat, this.#view) : relayDraft(start);
    const run = { after: seq - 1, status: start.status, input, draft };
    this.#kept.add(run);
    return run;
  }

  #leaveOut(run: TranscribedRun | undefined): void {
    if (run) this.#kept.delete(Object.assign(run, { draft: undefined, sized: undefined, input: [] }));
  }

  /** Keeps the newest runs that fit. */
  #trim(): void {
    let bytes = 0;
    for (const run of [...this.#kept].reverse()) {
      if (bytes <= ITEM_BYTES) bytes += measure(run);
      if (bytes <= ITEM_BYTES) continue;
      this.#leaveOut(run);
      this.#isCut = true;
    }
    this.#unmeasured = 0;
  }
}

/** A chat format reads a run's hidden events too, as its subscribers do. */
export function readsKind({ format, filter }: View, kind: string): boolean {
  if (!FORMATS[format].chat) return isOfTranscript(kind) && allows(filter, kind);
  return kind === "user.message" ? allows(filter, kind) : !kind.startsWith("unknown.");
}

function measure(run: TranscribedRun): number {
  if (!run.sized) {
    const json = JSON.stringify(run.draft?.items(run.input)).slice(1, -1);
    run.sized = { json, bytes: toBytes(json).length + 1 };
  }
  return run.sized.bytes;
}
