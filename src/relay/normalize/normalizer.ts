import { isObject, lookup, obj, parseJson, TOO_DEEP } from "../../base/json.ts";
import { LIMITS, MiB } from "../../base/limits.ts";
import { redact } from "../../base/redact.ts";
import { quote } from "../../base/text.ts";
import { isTerminal, type TerminalStatus } from "../../events/kinds.ts";
import {
  type Answers,
  type Draft,
  type Failure,
  isRunEvent,
  isStepEvent,
  type RawFrame,
  type RunData,
} from "../../events/types.ts";
import { closingEvents } from "./closing.ts";
import { type Decision, decide, stamp, unshown } from "./decisions.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, looksLikeJson } from "./decoder.ts";
import { type Memory, responsesIn, toMemory } from "./memory.ts";
import { allStreaming } from "./open-responses.ts";
import { plain } from "./plain.ts";
import type { RunProgress } from "./progress.ts";
import { newRunId, type ResponseState } from "./response-state.ts";
import { ResponseStats } from "./response-stats.ts";
import { RunBuilder } from "./run-builder.ts";
import { asText } from "./shapes.ts";
import { RunTracker } from "./tracker.ts";

const MOST_OPEN_RUNS = 256;
const MOST_HIDDEN = 64;
const MOST_WARNINGS = 8;
const CUT = "upstream_cut";
const STRAY =
  'A line that seems to hold an event was dropped, because it does not begin with "data:". Remove what stands before that, such as indentation, colour codes or the prefix of a log.';

/** In place of a dialect's name: detect any of them, also those that have to be asked for. */
export const AUTO = "auto";

const isSignOfLife = (name: unknown): boolean => name === "keepalive" || name === "ping";

const asPlainText = (data: string): string => (data.trim() === DONE ? DONE : data);

export interface NormalizerOptions {
  dialect?: string;
  interleaved?: boolean;
  memory?: Memory;
}

export type Sink = (draft: Draft, opensRun: boolean) => void;

/** Frames in, events out. Holds the rules that are the same for every dialect. */
export class Normalizer implements DecodeContext {
  readonly runs = new RunTracker();
  readonly expected = new Set<string>();
  responses: ResponseState[];
  interleaved: boolean;
  /** As configured, or as detected from the first frame that tells. */
  dialect: string | undefined;
  /** What the current response held that no event carries, in words for the key holder. */
  readonly warnings = new Set<string>();
  readonly #decoders: Record<string, Decoder>;
  readonly #sink: Sink;
  #decisions: Decision[] | undefined;
  #hidden: string[] = [];
  #detectsAll = false;
  #stats = new ResponseStats();

  constructor(decoders: Record<string, Decoder>, sink: Sink, options: NormalizerOptions = {}) {
    this.#decoders = decoders;
    this.#sink = sink;
    this.#choose(options.dialect);
    this.interleaved = options.interleaved ?? false;
    this.responses = responsesIn(options.memory, options.dialect);
    this.#decisions = options.memory?.decisions;
  }

  get memory(): Memory {
    return toMemory(this.responses, this.#decisions);
  }

  get failure(): Failure | undefined {
    const error = this.#stats.failure?.error;
    return error && { ...error };
  }

  /** An upstream response begins. */
  begin(dialect: string | undefined): void {
    this.#choose(dialect);
    this.#stats = new ResponseStats();
    this.warnings.clear();
    if (!this.interleaved) this.runs.forgetEnded();
  }

  /** The upstream has taken the answers to the waiting run's calls. Outputs are shown only if they are `shared`. */
  answer(answers: Answers, shared: boolean): void {
    const run = this.#waiting.at(-1);
    const response = this.responses.findLast((response) => response.waiting);
    const outputs = new Map(shared ? answers.outputs.map((one) => [one.toolCallId, asText(one.output) ?? ""]) : []);
    const approvals = new Map(answers.approvals.map((one) => [one.toolCallId, one.approve]));
    if (response) new RunBuilder(this, response, true).answer(outputs, approvals);
    else if (run && outputs.size + approvals.size > 0) this.#decisions = decide(run, outputs, approvals);
    this.expectContinuation();
  }

  /** The next response goes on with the waiting run, unless it says that it belongs to another. */
  expectContinuation(): void {
    for (const run of this.#waiting) this.expected.add(run.id);
  }

  read({ event: name, data }: RawFrame, id?: string): void {
    if (isSignOfLife(name)) return;
    const { value, fault } = parseJson(data);
    // An error is worth reporting in whatever form it comes.
    if (fault === TOO_DEEP || (fault && looksLikeJson(data) && name !== "error")) {
      this.report("bad_event", `The data of the event ${quote(name)} ${fault}; the event was skipped.`);
      return;
    }
    const frame: Frame = { name, id, data, payload: fault ? asPlainText(data) : value, body: obj(value) };
    if (name === "message" && isSignOfLife(frame.body.type)) return;
    const stats = this.#stats;
    // No provider sends a plain value under a name: where no dialect is asked for, that is the caller's own note.
    const isNote = frame.payload !== frame.body && name !== "message" && !this.dialect && !this.#detectsAll;
    if (frame.payload !== DONE && !isNote) stats.frames++;
    if (!this.dialect || stats.ofRuns === 0) this.#detect(frame);
    this.#decoder.decode(frame, this);
  }

  skip(name: string): void {
    this.report("event_too_large", `The event ${quote(name)} is over ${LIMITS.eventBytes / MiB} MiB and was skipped.`);
    this.#decoder.skipped?.(name, this);
  }

  /** The response has ended. Unless that is `final`, a run that can be recovered stays open whatever the upstream said. */
  end({ final = false } = {}): void {
    const { failure: error } = this;
    const stats = this.#stats;
    this.#decoder.end?.(this);
    for (const builder of this.interleaved ? [] : allStreaming(this)) builder.flush();
    for (const runId of error ? this.#failedRuns(final) : []) this.endRun(runId, "failed", { error });
    // A resumed response may hold nothing but repeats.
    const isRepeat = stats.unknown === 0 && this.runs.open.size > 0;
    if (stats.hasNothingKnown && !isRepeat && !this.interleaved && !this.warnings.size) this.#warnOfNothingKnown();
    stats.failure = undefined;
    this.expected.clear();
  }

  warn(message: string): void {
    if (this.warnings.size < MOST_WARNINGS) this.warnings.add(message);
  }

  warnOfStray(): void {
    this.warn(STRAY);
  }

  hide(secrets: string[]): void {
    if (secrets.length) this.#hidden = [...new Set([...secrets, ...this.#hidden])].slice(0, MOST_HIDDEN);
  }

  emit(draft: Draft): void {
    if (this.#decisions) this.#showDecisions(draft, this.#decisions);
    // Nearly all events are deltas of a run that is under way, and none of the rules below concerns those.
    if (this.runs.extend(draft)) {
      if (!draft.synthetic) this.#stats.noteContent();
      this.#sink(draft, false);
      return;
    }
    const failure =
      draft.kind === "stream.error" ? draft.data : (isRunEvent(draft) || isStepEvent(draft)) && draft.data.error;
    if (failure) failure.message = redact(failure.message, this.#hidden);
    const opensRun = this.runs.opens(draft);
    if (opensRun) this.#makeRoom();
    if (draft.kind === "run.completed") this.#completeMessages(draft.runId ?? "");
    // Among several open runs, an event that names nothing belongs to none.
    const isAnonymous = !(draft.runId ?? draft.stepId ?? draft.messageId);
    if (!(isAnonymous && this.interleaved && this.runs.open.size !== 1)) this.runs.observe(draft);
    if (isTerminal(draft.kind)) this.responses = this.responses.filter((response) => response.runId !== draft.runId);
    if (!draft.synthetic) this.#stats.note(draft);
    this.#sink(draft, opensRun);
  }

  report(code: string, message: string, runId?: string): void {
    this.emit({ kind: "stream.error", synthetic: true, runId, data: { code, message } });
  }

  /** Ends a run that the upstream did not end. */
  endRun(runId: string, status: TerminalStatus, details: Omit<RunData, "status">): void {
    this.#closeContent(runId, status, details.error);
    this.emit({ kind: `run.${status}`, synthetic: true, runId, data: { status, ...details } });
  }

  /** Fails a run for a cause that the relay found. If the upstream's last word was an error of its own, that counts. */
  failRun(runId: string, cause: string, code = CUT): void {
    const concernsRun = (this.#stats.failure?.runId ?? runId) === runId && !this.interleaved;
    const own = code === CUT && concernsRun ? this.failure : undefined;
    const error = own ?? { code, message: cause };
    this.#closeContent(runId, "failed", error);
    if (!own) this.report(code, cause, runId);
    this.endRun(runId, "failed", { error });
  }

  cancelWaitingRuns(): void {
    for (const run of this.#waiting) this.endRun(run.id, "cancelled", { reason: "superseded" });
  }

  get #decoder(): Decoder {
    return lookup(this.#decoders, this.dialect) ?? plain;
  }

  get #waiting(): RunProgress[] {
    return [...this.runs.open.values()].filter((run) => run.status === "requires_action");
  }

  #choose(choice: string | undefined): void {
    this.#detectsAll = choice === AUTO;
    this.dialect = this.#detectsAll ? undefined : choice;
  }

  #detect(frame: Frame): void {
    if (frame.body.type === "error" || isObject(frame.body.error)) this.#stats.hasProviderError = true;
    for (const name in this.#decoders) {
      const dialect = this.#decoders[name];
      if (!dialect?.recognises(frame)) continue;
      if (this.dialect) this.#stats.resembles ??= name;
      else if (!dialect.optIn || this.#detectsAll) this.dialect = name;
      else {
        this.warn(
          `The stream looks like the dialect "${name}" and was passed on as unknown.* events. To have it read, set the dialect to "${name}" or "${AUTO}".`,
        );
      }
      return;
    }
  }

  #warnOfNothingKnown(): void {
    const { resembles = this.dialect } = this.#stats;
    const names = Object.keys(this.#decoders).join(", ");
    const cause = this.dialect
      ? `No event of a run was found in the dialect "${this.dialect}".`
      : "The stream is in no format that the relay knows, so it gave only unknown.* events and no run.";
    const fix =
      resembles === this.dialect ? `Send a whole response in one of: ${names}.` : `Set the dialect to "${resembles}".`;
    this.warn(`${cause} ${fix}`);
  }

  /** The runs that fail because the response stopped after an error. */
  #failedRuns(final: boolean): string[] {
    const { ofRuns, failure, isOnlyAnError } = this.#stats;
    const open = [...this.runs.open.values()];
    const isAnswered = ({ id }: RunProgress): boolean =>
      this.expected.has(id) || this.responses.some((response) => response.runId === id && response.answered);
    const isOwed = (run: RunProgress): boolean => run.status !== "requires_action" || (!ofRuns && isAnswered(run));
    const owed = open.filter((run) => isOwed(run) && (!this.interleaved || run.id === failure?.runId));
    // A feed goes on after its response ends, so only the caller knows when its runs are lost.
    const mayGoOn = (run: RunProgress): boolean =>
      !final && (this.interleaved || Boolean(this.#decoder.canRecover?.(run, this)));
    if (owed.length || ofRuns || this.interleaved) return owed.filter((run) => !mayGoOn(run)).map(({ id }) => id);
    return !open.some(mayGoOn) && (this.dialect || this.#detectsAll || isOnlyAnError) ? [newRunId()] : [];
  }

  #showDecisions(draft: Draft, decisions: Decision[]): void {
    stamp(draft, decisions);
    const isOver =
      (isTerminal(draft.kind) || draft.kind === "run.requires_action") && draft.runId === decisions[0]?.runId;
    if (isOver || draft.kind.startsWith("message.")) for (const late of unshown(decisions)) this.emit(late);
    if (isOver) this.#decisions = undefined;
  }

  #makeRoom(): void {
    if (!this.interleaved) this.cancelWaitingRuns();
    const [oldest] = this.runs.open.keys();
    if (oldest && this.runs.open.size >= MOST_OPEN_RUNS) {
      this.failRun(oldest, `${MOST_OPEN_RUNS} runs are open at once, and this is the oldest.`);
    }
  }

  #closeContent(runId: string, status: TerminalStatus, error?: Failure): void {
    for (const draft of closingEvents(this.runs.open.get(runId), status, error)) this.emit(draft);
  }

  /** A message's closing event repeats all its text, so it may have been skipped for its size. */
  #completeMessages(runId: string): void {
    const closing = closingEvents(this.runs.open.get(runId), "completed");
    for (const draft of closing) if (draft.kind === "message.completed") this.emit(draft);
  }
}
