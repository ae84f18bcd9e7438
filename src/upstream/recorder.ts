import type { Problem } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { redact } from "../base/text.ts";
import { createNormalizer, type DialectName } from "../dialects/registry.ts";
import { isOfRun, isTerminal } from "../events/kinds.ts";
import type { Draft, RawFrame } from "../events/types.ts";
import type { FrameSink } from "../normalize/frame-reader.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import type { Journal, Recorded, SourceState } from "./journal.ts";

/** What one upstream response has brought so far. */
export interface Tally {
  events: number;
  /** How many of them are about a run, its steps or its messages. */
  ofRuns: number;
  /** How many of them are a `stream.error`, and how many of those stand for a frame that could not be read. */
  errors: number;
  skipped: number;
  firstError?: string;
  lastKind?: string;
}

const emptyTally = (): Tally => ({ events: 0, ofRuns: 0, errors: 0, skipped: 0 });

/** Joins the normalizer to the journal: frames become stored events, and the stored state follows them. */
export class Recorder implements FrameSink {
  readonly journal: Journal;
  tally: Tally = emptyTally();
  /** An upstream that echoes its credentials must not hand them to subscribers. */
  #secrets: readonly string[] = [];
  readonly #interleaved: boolean;
  #normalizer: Normalizer | undefined;
  #drafts: Draft[] = [];

  constructor(journal: Journal, interleaved: boolean) {
    this.journal = journal;
    this.#interleaved = interleaved;
  }

  get state(): SourceState {
    return this.journal.state;
  }

  /** Rebuilt from the log on first use, so an object that only serves readers never pays for it. */
  get normalizer(): Normalizer {
    this.#normalizer ??= this.#restore();
    return this.#normalizer;
  }

  /** The run that the upstream has accepted and not named yet. */
  get expectedRun(): SourceState["run"] {
    const { run } = this.state;
    return run?.active && !run.id ? run : undefined;
  }

  beginResponse(dialect: DialectName | undefined, secrets: readonly string[] = []): void {
    this.tally = emptyTally();
    this.#secrets = secrets;
    this.normalizer.dialect = dialect;
    if (!this.#interleaved) this.normalizer.runs.forgetEnded();
  }

  /** Marks the start of a run before its first event, so that `after=run` is right as soon as the caller is answered. */
  expectRun(): void {
    this.record((normalizer) => normalizer.cancelWaitingRuns());
    this.state.run = { after: this.journal.head, active: true };
  }

  frame({ event, data }: RawFrame, id?: string): void {
    const raw = { event: redact(event, this.#secrets), data: redact(data, this.#secrets) };
    this.record((normalizer) => normalizer.read(raw), raw, id);
  }

  skip(name: string): void {
    this.record((normalizer) => normalizer.skip(redact(name, this.#secrets)));
  }

  /** Appends all that `work` emits as one unit, so the stored state never stands in the middle of a frame. */
  record(work: (normalizer: Normalizer) => void, raw?: RawFrame, id?: string): void {
    const { normalizer, state } = this;
    const knownRun = state.run?.id;
    work(normalizer);
    state.turns = normalizer.turns;
    const mark = this.#interleaved ? id : normalizer.turns.at(-1)?.sequence?.toString();
    // Each event of a frame carries the frame, unless that would multiply a large one.
    const copies = Math.max(1, Math.floor(LIMITS.eventBytes / (raw?.data.length || 1)));
    let attached = 0;
    const toRecord = (draft: Draft): Recorded => ({
      draft,
      mark,
      raw: !draft.synthetic && attached++ < copies ? raw : undefined,
    });
    this.journal.append(this.#drafts.splice(0).map(toRecord));
    // A crash within the batch window would lose the id that recovery needs.
    if (state.origin && state.run?.id !== knownRun) this.journal.commit();
  }

  /** For the status route, which only the key holder sees. */
  noteFailure({ code, message }: Problem): void {
    this.state.lastError = { code, message, ts: Date.now() };
    this.journal.commit();
  }

  #note(draft: Draft, opensRun: boolean): void {
    const { state, tally } = this;
    const before = this.journal.head + this.#drafts.length;
    if (opensRun) {
      const expected = this.expectedRun;
      if (!expected) state.origin = undefined;
      state.run = { id: draft.runId, after: expected?.after ?? before, active: true };
      state.openAfter ??= before;
    }
    if (isOfRun(draft.kind)) tally.ofRuns++;
    if (isOfRun(draft.kind) && !draft.synthetic) state.dialect = this.normalizer.dialect as DialectName;
    if (draft.kind.startsWith("run.")) state.answered = undefined;
    if (isTerminal(draft.kind) && state.run && state.run.id === draft.runId) state.run.active = false;
    if (isTerminal(draft.kind) && this.normalizer.runs.open.size === 0) state.openAfter = undefined;
    if (draft.kind === "stream.error") {
      state.lastError = { code: draft.data.code, message: draft.data.message.slice(0, 1000), ts: Date.now() };
      tally.firstError ??= state.lastError.message;
      tally.errors++;
      if (draft.synthetic) tally.skipped++;
    }
    tally.events++;
    tally.lastKind = draft.kind;
    this.#drafts.push(draft);
  }

  #restore(): Normalizer {
    const { dialect, turns, openAfter } = this.state;
    const options = { dialect, memory: { turns }, interleaved: this.#interleaved };
    const normalizer = createNormalizer((draft, opensRun) => this.#note(draft, opensRun), options);
    const turn = this.#interleaved ? undefined : turns.at(-1);
    for (const { event, mark } of openAfter === undefined ? [] : this.journal.replay(openAfter)) {
      normalizer.runs.observe(event);
      if (turn && mark) turn.sequence = Number(mark);
    }
    if (openAfter !== undefined && !this.journal.retains(openAfter + 1)) normalizer.runs.forgetContent();
    return normalizer;
  }
}
