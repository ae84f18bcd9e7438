// Folds a range of the log into one page of a transcript: the newest runs that the query asks for and that fit. The time
// is linear in the range's events, and the memory is bounded, because runs that will not be in the page are let go early.
//
// A range can begin anywhere. A run that started before it cannot be in the page, and neither can the first run that
// starts in it, because the user's messages that led to that one may lie earlier. The page is known to be right once
// it is full and another run has been left out before it.

import { KiB, LIMITS } from "../../base/limits.ts";
import { toBytes } from "../../base/text.ts";
import { allows } from "../../events/filter.ts";
import { isTerminal } from "../../events/kinds.ts";
import { isOfTranscript, PENDING, startsAgain, type TranscriptRun } from "../../events/transcript.ts";
import { isRunEvent, type RelayEvent, type UserMessage } from "../../events/types.ts";
import { FORMATS } from "../formats/registry.ts";
import type { View } from "../formats/view.ts";
import type { KeptEvent } from "../log/compaction.ts";
import type { KeptChunk } from "../log/segments.ts";
import type { PageRange } from "./page-ranges.ts";
import { chatDraft, type RunDraft, relayDraft } from "./run-drafts.ts";
import { UnsharedOutputs } from "./unshared.ts";

/** Leaves room for the cursors and the warnings. */
const ITEM_BYTES = LIMITS.transcriptBytes - 4 * KiB;

const NOT_ASCII = /[\u0080-\uffff]/;

export interface PageQuery {
  view: View;
  /** Only the events after this `seq` are folded. */
  after: number;
  /** Only the runs that have started by this `seq` are given. */
  before: number;
  limit: number;
  unshared: boolean;
}

export interface Transcribed {
  /** The runs or messages, as a JSON array. */
  json: string;
  /** Something that was asked for is left out, to keep within the size limits. */
  isCut: boolean;
  /** The `seq` by which all runs older than the page's have started, if there are any. */
  olderThrough?: number;
  /** The page begins where the query does. */
  reachesStart: boolean;
  /** The `seq` before the last run, if that has not ended. */
  unfinishedAfter?: number;
}

interface RunContent {
  input: UserMessage[];
  draft: RunDraft;
  outputs?: UnsharedOutputs;
}

interface TranscribedRun {
  /** Of its first event. */
  seq: number;
  status: string;
  /** Absent for a run that is not in the page, or that is too large for any. */
  content?: RunContent;
  /** Its items as JSON, until the next event changes them. */
  sized?: { json: string; bytes: number };
}

export class TranscriptBuilder {
  readonly #query: PageQuery;
  readonly #range: PageRange;
  readonly #readsKind = new Map<string, boolean>();
  readonly #latestById = new Map<string, TranscribedRun>();
  /** Oldest first. */
  readonly #page = new Set<TranscribedRun>();
  #pending = new PendingMessages();
  /** The runs that start after this `seq` are known to have all their messages. It is infinite until one is. */
  #knownFrom: number;
  #olderThrough: number | undefined;
  #isCut = false;
  #unmeasured = 0;

  constructor(query: PageQuery, range: PageRange) {
    this.#query = query;
    this.#range = range;
    this.#knownFrom = range.isLast ? 0 : Infinity;
  }

  add({ events, bytes }: KeptChunk): void {
    for (const kept of events) this.#add(kept);
    this.#unmeasured += bytes;
    if (this.#unmeasured > LIMITS.transcriptBytes) this.#trim([...this.#page]);
  }

  /** Gives nothing if the range has to reach further back. */
  finish(): Transcribed | undefined {
    const { view, before, limit } = this.#query;
    const pending = this.#pendingRuns();
    this.#trim([...this.#page, ...pending]);

    const runs = [...this.#page];
    const isFull = runs.length >= limit;
    // Whoever asks for one run by its id does not wait for a search for an earlier one.
    const isBounded = this.#olderThrough !== undefined || (isFull && view.run !== undefined);
    const isWhole = this.#range.isLast || (isBounded && (isFull || this.#isCut));
    const stopsEarly = !isWhole && this.#range.isWide && this.#knownFrom < before;
    if (!isWhole && !stopsEarly) return undefined;

    const given = [...runs, ...pending];
    return {
      json: `[${given.flatMap(({ sized }) => sized?.json || []).join(",")}]`,
      isCut: ((this.#isCut || stopsEarly) && !isFull) || given.some(({ content }) => !content),
      olderThrough: this.#olderThrough ?? (stopsEarly ? this.#knownFrom : undefined),
      reachesStart: !isBounded && !stopsEarly,
      unfinishedAfter: seqBeforeUnfinished(runs.at(-1)),
    };
  }

  /** The messages without a run stand last in the latest page, as one run of their own. */
  #pendingRuns(): TranscribedRun[] {
    const { view, before } = this.#query;
    if (view.run || view.thread || before !== Infinity || this.#pending.messages.length === 0) return [];
    return [this.#withContent({ seq: Infinity, status: PENDING.status }, PENDING)];
  }

  /** Sorts events into runs as `reduceTranscript` does. */
  #add({ event, unshared }: KeptEvent): void {
    const { kind, runId: id = "" } = event;
    const isRead = this.#reads(event);
    if (isRead && kind === "user.message" && !id) {
      this.#pending.add(event.data);
      return;
    }
    let run = this.#latestById.get(id);
    if (isRead && isOfTranscript(kind) && (!run || startsAgain(kind, run.status))) run = this.#start(event);
    if (run && isRead && isRunEvent(event)) run.status = event.data.status;
    if (!run?.content) return;

    const { outputs } = run.content;
    if (outputs) for (const next of outputs.reveal(event, unshared, isRead)) addTo(run.content, next);
    else if (isRead) addTo(run.content, event);
    run.sized = undefined;
  }

  /** A chat format reads a run's hidden events too, as its subscribers do. */
  #reads({ kind, subagent }: RelayEvent): boolean {
    const { format, filter, subagents } = this.#query.view;
    if (subagent && subagents === false) return false;
    let reads = this.#readsKind.get(kind);
    if (reads === undefined) {
      if (FORMATS[format].chat) reads = kind !== "user.message" || allows(filter, kind);
      else reads = isOfTranscript(kind) && allows(filter, kind);
      this.#readsKind.set(kind, reads);
    }
    return reads;
  }

  #start({ runId: id = "", threadId, seq }: RelayEvent): TranscribedRun {
    const { view, before, limit } = this.#query;
    const run: TranscribedRun = { seq, status: "in_progress" };
    const isContinuing = this.#range.continuing.has(id) && !this.#latestById.has(id);
    const isWanted = (view.run ?? id) === id && (view.thread ?? threadId) === threadId;
    this.#latestById.set(id, run);

    if (isContinuing) {
      // Whether it takes the pending messages here depends on what the filter showed of it before the range.
      if (!this.#range.isLast && seq <= before) this.#startOver();
      return run;
    }
    if (isWanted && seq <= before) {
      if (seq > this.#knownFrom) this.#page.add(this.#withContent(run, { ...PENDING, id, status: run.status }));
      else this.#olderThrough = seq;
    }
    this.#pending = new PendingMessages();
    this.#knownFrom = Math.min(this.#knownFrom, seq);
    const [oldest] = this.#page;
    if (oldest && this.#page.size > limit) this.#leaveForOlderPage(oldest);
    return run;
  }

  #withContent(run: TranscribedRun, start: TranscriptRun): TranscribedRun {
    const { view, unshared } = this.#query;
    const { chat } = FORMATS[view.format];
    if (this.#pending.isTooLarge) return run;
    const draft = chat ? chatDraft(chat, view) : relayDraft(start);
    run.content = { input: this.#pending.messages, draft, outputs: unshared ? new UnsharedOutputs() : undefined };
    return run;
  }

  #startOver(): void {
    for (const run of this.#page) this.#leaveForOlderPage(run);
    this.#olderThrough = undefined;
    this.#knownFrom = Infinity;
    this.#isCut = false;
  }

  #leaveForOlderPage(run: TranscribedRun): void {
    this.#page.delete(run);
    run.content = run.sized = undefined;
    this.#olderThrough = Math.max(this.#olderThrough ?? 0, run.seq);
  }

  /** Keeps the newest runs that fit. The very newest may be larger than a page. */
  #trim(runs: TranscribedRun[]): void {
    let bytes = 0;
    for (const run of runs.toReversed()) {
      if (bytes <= ITEM_BYTES) bytes += measure(run);
      if (bytes <= ITEM_BYTES || run === runs.at(-1)) continue;
      this.#leaveForOlderPage(run);
      this.#isCut = true;
    }
    this.#unmeasured = 0;
  }
}

/** The user's messages that wait for a run. Past the size of the largest run, they are let go. */
class PendingMessages {
  messages: UserMessage[] = [];
  #chars = 0;

  get isTooLarge(): boolean {
    return this.#chars > LIMITS.transcriptRunBytes;
  }

  add(message: UserMessage): void {
    this.#chars += JSON.stringify(message).length;
    if (this.isTooLarge) this.messages = [message];
    else this.messages.push(message);
  }
}

function seqBeforeUnfinished(run: TranscribedRun | undefined): number | undefined {
  return run && !isTerminal(`run.${run.status}`) ? run.seq - 1 : undefined;
}

function addTo({ input, draft }: RunContent, event: RelayEvent): void {
  if (event.kind === "user.message") input.push(event.data);
  else draft.add(event);
}

/** A run that is too large for any page loses its content here. */
function measure(run: TranscribedRun): number {
  if (run.content && !run.sized) {
    const json = JSON.stringify(run.content.draft.items(run.content.input)).slice(1, -1);
    run.sized = { json, bytes: (NOT_ASCII.test(json) ? toBytes(json) : json).length + 1 };
    if (run.sized.bytes > LIMITS.transcriptRunBytes) run.content = run.sized = undefined;
  }
  return run.sized?.bytes ?? 0;
}
