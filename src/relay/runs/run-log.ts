import { fromPortable, type Json } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";
import { redact } from "../../base/redact.ts";
import { isOfRun, isTerminal } from "../../events/kinds.ts";
import type { Draft, Failure, RawFrame } from "../../events/types.ts";
import { exactEvent, type Recorded } from "../log/entry.ts";
import type { LogWriter } from "../log/writer.ts";
import type { FrameSink } from "../normalize/frame-reader.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import { createNormalizer, type DialectChoice, type DialectName } from "../providers/registry.ts";
import { type LatestRun, type Notes, type Origin, openState, type StoredState } from "./stored-state.ts";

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

/** The log as runs and feeds write it: frames become events, and notes on the runs are stored along with them. */
export class RunLog implements FrameSink {
  readonly writer: LogWriter;
  tally: Tally = emptyTally();
  /** Called when a frame has given a `run.*` event. */
  onMoved = (): void => {};
  #state: StoredState;
  readonly #interleaved: boolean;
  /** An upstream that echoes its credentials must not hand them to subscribers. */
  #secrets: readonly string[] = [];
  #normalizer: Normalizer | undefined;
  #drafts: Draft[] = [];
  #request: Json | undefined;

  constructor(writer: LogWriter, interleaved: boolean) {
    this.writer = writer;
    this.#interleaved = interleaved;
    // The state holds what the model said, whose large integers have to keep their digits.
    const text = writer.log.documentText("state");
    const stored = text ? fromPortable<StoredState>(text) : undefined;
    this.#state = openState(stored);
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
    return (this.notes.openAfter ?? Infinity) + 1 >= this.writer.log.bounds.first;
  }

  /** The body of the request that led to the waiting run. */
  get request(): Json {
    return this.#request ?? fromPortable<Json>(this.writer.log.documentText("request") ?? {});
  }

  /** A request can hold a whole conversation, so it is stored only when its run waits, or can outlast a restart. */
  keepRequest(origin: Origin, body: Json, { storesNow }: { storesNow: boolean }): void {
    this.notes.origin = origin;
    this.#request = body;
    if (storesNow) this.#storeRequest();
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

  beginResponse(dialect: DialectChoice | undefined, secrets: readonly string[] = []): void {
    this.tally = emptyTally();
    this.#secrets = secrets;
    this.notes.warnings = undefined;
    this.normalizer.begin(dialect);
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
    this.writer.append(drafts.map(toRecord));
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
    const isUnclaimed = draft.kind === "user.message" && !draft.runId && !this.expectedRun;
    if (isUnclaimed) this.notes.askedAfter ??= this.#head;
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

  #openRun(id: string | undefined): void {
    const { notes, expectedRun } = this;
    notes.latest = { after: notes.askedAfter ?? this.#head, startsAfter: this.#head, active: true, ...expectedRun, id };
    notes.askedAfter = undefined;
    if (!expectedRun) notes.origin = this.#request = undefined;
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
    if (!kind.startsWith("run.")) tally.content++;
    else if (kind === "run.requires_action") {
      notes.round = this.#head;
      // The relay has not seen the request behind an ingested turn, so it cannot send that request again.
      if (draft.data.reason === "needs_new_run" && this.#state.run.is === "ingesting") notes.origin = undefined;
      if (notes.origin) this.#storeRequest();
    } else if (isTerminal(kind)) {
      if (notes.latest && notes.latest.id === draft.runId) notes.latest.active = false;
      if (this.normalizer.runs.open.size === 0) notes.openAfter = undefined;
    }
  }

  #storeRequest(): void {
    if (this.#request) this.writer.stage("request", JSON.stringify(this.#request));
    this.#request = undefined;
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
    const { dialect, memory, openAfter, open = [] } = this.notes;
    const options = { dialect, memory, interleaved: this.#interleaved };
    const normalizer = createNormalizer((draft, opensRun) => this.#note(draft, opensRun), options);
    if (openAfter === undefined) return normalizer;
    for (const { id, threadId, ...data } of this.isWhole ? [] : open) {
      normalizer.runs.observe({ kind: "run.in_progress", runId: id, threadId, data });
    }
    const response = this.#interleaved ? undefined : normalizer.responses.at(-1);
    for (const entry of this.writer.log.entries(openAfter)) {
      normalizer.runs.observe(exactEvent(entry));
      if (response && entry.mark) response.cursor = JSON.parse(entry.mark);
    }
    if (!this.isWhole) normalizer.runs.forgetContent();
    return normalizer;
  }
}
