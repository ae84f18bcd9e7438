import { isObject, obj, parseJson, TOO_DEEP } from "../../base/json.ts";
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
import { Detection } from "./detection.ts";
import { type Memory, responsesIn, toMemory } from "./memory.ts";
import { allStreaming } from "./open-responses.ts";
import { isError, plain } from "./plain.ts";
import type { RunProgress } from "./progress.ts";
import { laterResponseId, newRunId, type ResponseState } from "./response-state.ts";
import { ResponseStats } from "./response-stats.ts";
import { RunBuilder } from "./run-builder.ts";
import { asText, defined } from "./shapes.ts";
import { SplitSecrets } from "./split-secrets.ts";
import { RunTracker } from "./tracker.ts";

const MOST_OPEN_RUNS = 256;
const MOST_HIDDEN = 64;
const MOST_WARNINGS = 8;
const CUT = "upstream_cut";
const STRAY =
  'A line that seems to hold an event was dropped, because it does not begin with "data:". Remove what stands before that, such as indentation, colour codes or the prefix of a log.';

const SIGNS_OF_LIFE = new Set<unknown>(["keepalive", "ping"]);

/** What a gateway sends to keep a provider's stream open. In an application's own stream, it may mean something. */
const FILLER_NAME = /^(heartbeat|keep[_-]alive)$/;
const FILLER_DATA = /^\s*(\{\s*\}|null)?\s*$/;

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
  request: DecodeContext["request"];
  /** What the current response held that no event carries, in words for the key holder. */
  readonly warnings = new Set<string>();
  readonly #decoders: Record<string, Decoder>;
  readonly #sink: Sink;
  #decisions: Decision[] | undefined;
  #hidden: string[] = [];
  #detection: Detection;
  #secrets: SplitSecrets | undefined;
  /** A frame that fails its run, while the next one may still bring the reason. */
  #unexplained: Frame | undefined;
  #stats = new ResponseStats();

  constructor(decoders: Record<string, Decoder>, sink: Sink, options: NormalizerOptions = {}) {
    this.#decoders = decoders;
    this.#sink = sink;
    this.#detection = new Detection(decoders, options.dialect);
    this.interleaved = options.interleaved ?? false;
    this.responses = responsesIn(options.memory, options.dialect);
    this.#decisions = options.memory?.decisions;
  }

  /** As configured, or as detected from the first frame that tells. */
  get dialect(): string | undefined {
    return this.#detection.dialect;
  }

  get provider(): Decoder | undefined {
    return this.#detection.provider;
  }

  /** Whether the run has failed, and only the reason is awaited. */
  get awaitsReason(): boolean {
    return this.#unexplained !== undefined;
  }

  get memory(): Memory {
    return toMemory(this.responses, this.#decisions);
  }

  get failure(): Failure | undefined {
    const error = this.#stats.failure?.error;
    return error && { ...error };
  }

  hasFinished(id?: string): boolean {
    const { finished } = this.#stats;
    return id === undefined ? finished.size > 0 : finished.has(id);
  }

  /** An upstream response begins. No event will hold one of its `secrets`, even if it comes in pieces. */
  begin(dialect: string | undefined, secrets: readonly string[] = [], request?: DecodeContext["request"]): void {
    this.request = request;
    this.#detection = new Detection(this.#decoders, dialect);
    this.#secrets = secrets.length ? new SplitSecrets(secrets) : undefined;
    this.#unexplained = undefined;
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
    if (SIGNS_OF_LIFE.has(name) || this.#isFiller(name, data)) return;
    const { value, fault } = parseJson(data);
    // An error is worth reporting in whatever form it comes.
    if (fault === TOO_DEEP || (fault && looksLikeJson(data) && name !== "error")) {
      this.report("bad_event", `The data of the event ${quote(name)} ${fault}; the event was skipped.`);
      return;
    }
    const frame: Frame = { name, id, data, payload: fault ? asPlainText(data) : value, body: obj(value) };
    if (name === "message" && SIGNS_OF_LIFE.has(frame.body.type)) return;
    const stats = this.#stats;
    // No provider sends a plain value under a name: where no dialect is asked for, that is the caller's own note.
    const isNote = frame.payload !== frame.body && name !== "message" && !this.#detection.expectsProvider;
    if (frame.payload !== DONE && !isNote) stats.frames++;
    if (!this.dialect || stats.ofRuns === 0) this.#detect(frame);
    this.#decode(frame);
  }

  skip(name: string): void {
    this.report("event_too_large", `The event ${quote(name)} is over ${LIMITS.eventBytes / MiB} MiB and was skipped.`);
    this.#decoder.skipped?.(name, this);
  }

  /** The response has ended. Unless that is `final`, a run that can be recovered stays open whatever the upstream said. */
  end({ final = false } = {}): void {
    this.#decodeUnexplained();
    const { failure: error } = this;
    const stats = this.#stats;
    this.#decoder.end?.(this);
    if (!this.interleaved) for (const builder of allStreaming(this)) builder.flush();
    for (const delta of this.#secrets?.release() ?? []) this.#sink(delta, false);
    if (error) for (const runId of this.#failedRuns(final)) this.endRun(runId, "failed", { error });
    // A resumed response may hold nothing but repeats.
    const isRepeat = stats.unknown === 0 && this.runs.open.size > 0;
    const lacksWarning = stats.hasNothingKnown && this.warnings.size === 0;
    if (lacksWarning && !isRepeat && !this.interleaved) this.warn(this.#detection.nothingKnown);
    stats.failure = undefined;
    this.expected.clear();
    this.request = undefined;
  }

  warn(message: string): void {
    if (this.warnings.size < MOST_WARNINGS) this.warnings.add(message);
  }

  warnOfLoss(message: string): void {
    this.#stats.hasLoss = true;
    this.warn(message);
  }

  warnOfStray(): void {
    this.warn(STRAY);
  }

  hide(secrets: string[]): void {
    if (secrets.length) this.#hidden = [...new Set([...secrets, ...this.#hidden])].slice(0, MOST_HIDDEN);
  }

  emit(draft: Draft): void {
    if (this.#decisions) this.#showDecisions(draft, this.#decisions);
    // Nearly all events are deltas of a run that is under way, which need none of the rules in `#follow`.
    const isDelta = this.runs.extend(draft);
    if (isDelta && !draft.synthetic) this.#stats.noteContent();
    const opensRun = !isDelta && this.runs.opens(draft);
    if (!isDelta) this.#follow(draft, opensRun);
    this.#secrets?.clean(draft);
    this.#sink(draft, opensRun);
  }

  report(code: string, message: string, runId?: string): void {
    this.emit({ kind: "stream.error", synthetic: true, runId, data: { code, message } });
  }

  /** Ends a run that the upstream did not end. */
  endRun(runId: string, status: TerminalStatus, details: Omit<RunData, "status">): void {
    this.#closeContent(runId, status, details.error);
    const response = this.responses.findLast((response) => response.runId === runId);
    const data = defined({ status, ...details, responseId: response && laterResponseId(response) });
    this.emit({ kind: `run.${status}`, synthetic: true, runId, data });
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
    return this.#detection.decoder ?? plain;
  }

  get #waiting(): RunProgress[] {
    return [...this.runs.open.values()].filter((run) => run.status === "requires_action");
  }

  /** Emits whatever has to come before an event, and notes what it does to its run. */
  #follow(draft: Draft, opensRun: boolean): void {
    const failure = failureIn(draft);
    if (failure) failure.message = redact(failure.message, this.#hidden);
    if (opensRun) this.#makeRoom();
    if (draft.kind === "run.completed") this.#complete(draft.runId ?? "", draft.data);
    for (const delta of this.#secrets?.release(draft) ?? []) this.#sink(delta, false);
    // Among several open runs, an event that names nothing belongs to none.
    const isAnonymous = !(draft.runId ?? draft.stepId ?? draft.messageId);
    const isAmbiguous = isAnonymous && this.interleaved && this.runs.open.size !== 1;
    if (!isAmbiguous) this.runs.observe(draft);
    if (isTerminal(draft.kind) || draft.kind === "run.requires_action") this.#noteFinished(draft);
    if (!draft.synthetic) this.#stats.note(draft);
  }

  #isFiller(name: string, data: string): boolean {
    if (name !== "message") return this.dialect !== undefined && FILLER_NAME.test(name);
    if (data.length > 16 || !FILLER_DATA.test(data)) return false;
    const mayBecomeKnown = this.#stats.unknown === 0 && data.trim() === "";
    return this.dialect !== undefined || mayBecomeKnown;
  }

  #detect(frame: Frame): void {
    if (frame.body.type === "error" || isObject(frame.body.error)) this.#stats.hasProviderError = true;
    const warning = this.#detection.examine(frame);
    if (warning) this.warn(warning);
  }

  #decode(frame: Frame): void {
    const decoder = this.#decoder;
    if (this.#unexplained && isError(frame)) {
      decoder.decode(frame, this);
      this.#decodeUnexplained();
      return;
    }
    this.#decodeUnexplained();
    // A feed's next frame may be long in coming, and of another run.
    if (!this.interleaved && decoder.failsWithoutReason?.(frame)) this.#unexplained = frame;
    else decoder.decode(frame, this);
  }

  #decodeUnexplained(): void {
    const frame = this.#unexplained;
    this.#unexplained = undefined;
    if (frame) this.#decoder.decode(frame, this);
  }

  #noteFinished({ kind, runId = "" }: Draft): void {
    this.#stats.noteFinished(runId);
    for (const response of this.responses) if (response.runId === runId) this.#stats.noteFinished(response.responseId);
    if (isTerminal(kind)) this.responses = this.responses.filter((response) => response.runId !== runId);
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
    return !open.some(mayGoOn) && (this.#detection.expectsProvider || isOnlyAnError) ? [newRunId()] : [];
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

  #complete(runId: string, data: RunData): void {
    const run = this.runs.open.get(runId);
    if (this.#stats.hasLoss && run?.messages.size === 0) data.reason ??= "not_understood";
    // A message's closing event repeats all its text, so it may have been skipped for its size.
    for (const draft of closingEvents(run, "completed")) if (draft.kind === "message.completed") this.emit(draft);
  }
}

function failureIn(draft: Draft): Failure | undefined {
  if (draft.kind === "stream.error") return draft.data;
  return isRunEvent(draft) || isStepEvent(draft) ? draft.data.error : undefined;
}
