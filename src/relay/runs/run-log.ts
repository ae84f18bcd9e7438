// The log as runs and feeds write it. Frames become events, and each event updates the notes, which say what is known
// of the runs without reading the log. Both are stored in one transaction, so they agree after any crash.

import { fromPortable, type Json } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";
import { redact } from "../../base/redact.ts";
import { isOfRun, isTerminal } from "../../events/kinds.ts";
import {
  type Draft,
  type Failure,
  isRunEvent,
  type RawFrame,
  type RunData,
  type UserMessage,
} from "../../events/types.ts";
import type { Recorded } from "../log/entry.ts";
import type { LogWriter } from "../log/writer.ts";
import type { FrameSink } from "../normalize/frame-reader.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import type { JsonCall } from "../providers/protocol.ts";
import { createNormalizer, type DialectChoice, type DialectName } from "../providers/registry.ts";
import { MessageQueue } from "./queue.ts";
import { CallIds, recallRound, replayOpenRuns } from "./replay.ts";
import { StoredRequest } from "./stored-request.ts";
import {
  type LatestRun,
  type Notes,
  type Origin,
  openState,
  type RoundState,
  type StoredState,
} from "./stored-state.ts";

/** What one upstream response has brought so far. */
export interface Tally {
  events: number;
  /** How many of them are about a run, and how many of those about its steps, messages or reasoning. */
  ofRuns: number;
  content: number;
  /** How many of them are a `stream.error`, and how many of those stand for a frame that could not be read. */
  errors: number;
  skipped: number;
  firstError?: string;
  lastKind?: string;
}

const emptyTally = (): Tally => ({ events: 0, ofRuns: 0, content: 0, errors: 0, skipped: 0 });

export class RunLog implements FrameSink {
  readonly writer: LogWriter;
  readonly queue: MessageQueue;
  tally: Tally = emptyTally();
  /** When the command came that the next run is started by. */
  commandAt: number | undefined;
  /** Called when a frame has given a `run.*` event. */
  onMoved = (): void => {};
  #state: StoredState;
  readonly #interleaved: boolean;
  /** An upstream that echoes its credentials must not hand them to subscribers. */
  #secrets: readonly string[] = [];
  #normalizer: Normalizer | undefined;
  #drafts: Draft[] = [];
  readonly #request: StoredRequest;
  #callIds = new CallIds();

  constructor(writer: LogWriter, interleaved: boolean) {
    this.writer = writer;
    this.#interleaved = interleaved;
    // The state holds what the model said, whose large integers have to keep their digits.
    const text = writer.log.documentText("state");
    const stored = text ? fromPortable<StoredState>(text) : undefined;
    this.#state = openState(stored);
    this.queue = new MessageQueue(writer);
    this.#request = new StoredRequest(writer, this.notes);
    writer.track("state", () => this.#serialize(), text ?? JSON.stringify(this.#state));
  }

  get state(): Readonly<StoredState> {
    return this.#state;
  }

  get notes(): Notes {
    return this.#state.notes;
  }

  /** Rebuilt from the log on first use, so an object that only serves readers never pays for it. */
  get normalizer(): Normalizer {
    this.#normalizer ??= this.#restore();
    return this.#normalizer;
  }

  /** The run that was asked for, and that the upstream has not named yet. */
  get expectedRun(): LatestRun | undefined {
    const { latest } = this.notes;
    return latest?.active && !latest.id ? latest : undefined;
  }

  /** Whether retention has left the open runs whole. */
  get isWhole(): boolean {
    return (this.notes.openAfter ?? Infinity) + 1 >= this.writer.log.transcriptHorizon.first;
  }

  /** The body of the request that led to the waiting run. */
  get request(): Json {
    return this.#request.body;
  }

  /** The round that the open run waits in. */
  get round(): RoundState | undefined {
    if (this.#state.run.is === "waiting") this.notes.waiting ??= recallRound(this, this.#callIds);
    return this.notes.waiting;
  }

  /** A request can hold a whole conversation, so it is stored only when its run waits, or can outlast a restart. */
  keepRequest(origin: Origin, body: Json, { storesNow }: { storesNow: boolean }): void {
    this.notes.origin = origin;
    this.#request.keep(body);
    if (storesNow) this.#request.store();
  }

  /** Takes a new state, and stores it in one transaction with the events that `work` emits. */
  store(change: Partial<Omit<StoredState, "notes">>, work?: (normalizer: Normalizer) => void): void {
    this.#state = { ...this.#state, ...change };
    if (work) this.record(work);
    // No request leaves for an ingest, so its state can wait for its first event. Without one, it stores nothing.
    if (change.run?.is === "ingesting") return;
    // A run that is starting must not expire before its first event.
    this.writer.commit({ renews: change.run?.is === "starting" || change.run?.is === "answering" });
  }

  beginResponse(dialect: DialectChoice | undefined, secrets: readonly string[] = [], request?: JsonCall): void {
    this.tally = emptyTally();
    this.#secrets = secrets;
    this.notes.warnings = undefined;
    this.normalizer.begin(dialect, secrets, request);
  }

  /** Marks the start of a run before its first event, so that `after=run` is right as soon as the caller is answered. */
  expectRun(): void {
    this.normalizer.cancelWaitingRuns();
    this.#openRun(undefined);
  }

  frame({ event, data }: RawFrame, id?: string): void {
    const raw = { event: redact(event, this.#secrets), data: redact(data, this.#secrets) };
    const knownRun = this.notes.latest?.id;
    if (!this.record((normalizer) => normalizer.read(raw, id), raw, id)) return;
    // A crash within the batch window would lose the id that recovery needs.
    if (this.notes.origin && this.notes.latest?.id !== knownRun) this.writer.commit();
    this.onMoved();
  }

  skip(name: string): void {
    this.record((normalizer) => normalizer.skip(redact(name, this.#secrets)));
  }

  warn(message: string): void {
    this.normalizer.warn(message);
  }

  stray(): void {
    this.normalizer.warnOfStray();
  }

  /**
   * Appends all that `work` emits as one unit, so the stored state never stands in the middle of a frame.
   * Returns whether a `run.*` event is among it.
   */
  record(work: (normalizer: Normalizer) => void, raw?: RawFrame, id?: string): boolean {
    const { normalizer } = this;
    work(normalizer);
    const drafts = this.#drafts.splice(0);
    const mark = this.#interleaved ? id : normalizer.responses.at(-1)?.cursor;
    // Each event of a frame carries the frame, unless that would multiply a large one.
    let copies = Math.max(1, Math.floor(LIMITS.eventBytes / (raw?.data.length || 1)));
    const toRecord = (draft: Draft): Recorded => ({
      draft,
      mark,
      raw: !draft.synthetic && copies-- > 0 ? raw : undefined,
    });
    const records = drafts.map(toRecord);
    if (this.notes.unshared) this.#attachUnshared(records);
    this.writer.append(records);
    return drafts.some((draft) => draft.kind.startsWith("run."));
  }

  /** Like `record`, for events that the relay has found out and no frame has reported. */
  recordRecovered(work: (normalizer: Normalizer) => void): void {
    this.record((normalizer) => {
      work(normalizer);
      for (const draft of this.#drafts) draft.synthetic = true;
    });
  }

  /** Within `record`: an event of the caller's own, which no dialect has a say in. */
  add(draft: Draft): void {
    if (draft.kind === "user.message") this.#noteMessage(draft.data, draft.runId);
    this.#drafts.push(draft);
  }

  /** For the status route, which only the key holder sees. */
  noteFailure({ code, message }: Failure): void {
    this.notes.lastError = { code, message, ts: Date.now() };
    this.writer.commit();
  }

  get #head(): number {
    return this.writer.head + this.#drafts.length;
  }

  #attachUnshared(records: Recorded[]): void {
    const carrier = records.find(({ draft }) => draft.runId && isOfRun(draft.kind));
    if (!carrier) return;
    carrier.unshared = this.notes.unshared;
    this.notes.unshared = undefined;
  }

  #noteMessage({ id, userId }: UserMessage, runId: string | undefined): void {
    const { notes } = this;
    this.queue.remove(id);
    if (notes.latest && (runId || this.expectedRun)) {
      notes.latest.userId = userId;
    } else {
      notes.askedAfter ??= this.#head;
      notes.askedBy = userId;
    }
  }

  #openRun(id: string | undefined): void {
    const { notes, expectedRun, commandAt } = this;
    const begun = { after: notes.askedAfter ?? this.#head, startsAfter: this.#head, userId: notes.askedBy, commandAt };
    notes.latest = { ...begun, active: true, ...expectedRun, id };
    notes.askedAfter = notes.askedBy = this.commandAt = undefined;
    this.#callIds = new CallIds();
    if (expectedRun) return;
    notes.origin = undefined;
    this.#request.forget();
  }

  #note(draft: Draft, opensRun: boolean): void {
    const { notes, tally } = this;
    const { kind } = draft;
    if (opensRun) {
      this.#openRun(draft.runId);
      notes.openAfter ??= this.#head;
    }
    this.#drafts.push(draft);
    tally.events++;
    tally.lastKind = kind;
    if (kind === "stream.error") {
      notes.lastError = { code: draft.data.code, message: draft.data.message.slice(0, 1000), ts: Date.now() };
      tally.firstError ??= notes.lastError.message;
      tally.errors++;
      if (draft.synthetic) tally.skipped++;
    }
    if (!isOfRun(kind)) return;
    tally.ofRuns++;
    if (!draft.synthetic) notes.dialect = this.normalizer.dialect as DialectName;
    if (draft.kind === "run.requires_action") this.#noteWait(draft.data);
    else if (isRunEvent(draft)) this.#noteMove(draft);
    else {
      tally.content++;
      this.#callIds.observe(draft);
    }
  }

  #noteMove({ kind, runId }: Draft): void {
    const { notes } = this;
    notes.waiting = undefined;
    if (!isTerminal(kind)) return;
    if (notes.latest && notes.latest.id === runId) notes.latest.active = false;
    if (this.normalizer.runs.open.size > 0) return;
    notes.openAfter = undefined;
    this.#request.forget();
  }

  #noteWait(data: RunData): void {
    const { notes } = this;
    const round = this.#callIds.roundOf(data);
    // An upstream that says again what it waits for must not undo the claims on those calls.
    if (notes.waiting && !notes.waiting.isLogged && `${notes.waiting.keys}` === `${round.keys}`) return;
    notes.round = this.#head;
    notes.waiting = this.#interleaved ? undefined : round;
    // The relay has not seen the request behind an ingested response, so it cannot send that request again.
    if (data.reason === "needs_new_run" && this.#state.run.is === "ingesting") notes.origin = undefined;
    if (notes.origin) this.#request.store();
  }

  #serialize(): string {
    const { notes } = this;
    if (this.#normalizer) {
      const { memory, runs, warnings } = this.#normalizer;
      notes.memory = memory;
      notes.open = [...runs.open.values()].map(({ id, threadId, status, action, expiresAt }) => {
        return { id, threadId, status, action, expiresAt };
      });
      if (warnings.size) notes.warnings = [...warnings];
    }
    return JSON.stringify(this.#state);
  }

  #restore(): Normalizer {
    const { dialect, memory } = this.notes;
    const options = { dialect, memory, interleaved: this.#interleaved };
    const normalizer = createNormalizer((draft, opensRun) => this.#note(draft, opensRun), options);
    replayOpenRuns(this, normalizer, this.#callIds);
    return normalizer;
  }
}
