import { isObject, lookup, obj, parseJson, TOO_DEEP } from "../base/json.ts";
import { LIMITS, MiB } from "../base/limits.ts";
import { quote, redact } from "../base/text.ts";
import { isOfRun, isTerminal, type TerminalStatus } from "../events/kinds.ts";
import {
  type Answers,
  type Draft,
  type Failure,
  isRunEvent,
  isStepEvent,
  type RawFrame,
  type RunData,
} from "../events/types.ts";
import { closingEvents } from "./closing.ts";
import { Composer, newRunId, type Turn } from "./composer.ts";
import { type Dialect, DONE, type Frame, type Output } from "./dialect.ts";
import { plain } from "./plain.ts";
import type { RunProgress } from "./progress.ts";
import { asText } from "./shapes.ts";
import { RunTracker } from "./tracker.ts";

const SIGNS_OF_LIFE = new Set<unknown>(["keepalive", "ping"]);
const MOST_OPEN_RUNS = 256;
const MOST_HIDDEN = 64;
const MOST_WARNINGS = 8;

/** In place of a dialect's name: detect any of them, also those that have to be asked for. */
export const AUTO = "auto";

/** Text that sets out as JSON is never passed on as text: it could be a run, instructions and all, with one flaw. */
export const looksLikeJson = (text: string): boolean => /^\s*(\{|\[\s*[{["])/.test(text);

const asPlainText = (data: string): string => (data.trim() === DONE ? DONE : data);

export interface NormalizerOptions {
  dialect?: string;
  interleaved?: boolean;
  memory?: Memory;
}

/** What the log cannot tell of the open runs. It is stored whenever it changes, so no delta may change it. */
export interface Memory {
  turns: Turn[];
}

/** What the current upstream response has shown so far. */
interface Seen {
  events: number;
  /** An event of a run, its steps or its messages. */
  run?: boolean;
  /** An error in the shape that providers use. */
  providerError?: boolean;
  /** The upstream's own error, unless the run went on after it. */
  failure?: Failure & { runId?: string };
}

export type Sink = (draft: Draft, opensRun: boolean) => void;

/** Frames in, events out. Holds the rules that are the same for every dialect. */
export class Normalizer implements Output {
  readonly runs = new RunTracker();
  turns: Turn[];
  interleaved: boolean;
  /** As configured, or as detected from the first frame that tells. */
  dialect: string | undefined;
  /** What the current response held that no event carries, in words for the key holder. */
  readonly warnings = new Set<string>();
  readonly #dialects: Record<string, Dialect>;
  readonly #sink: Sink;
  #hidden: string[] = [];
  #detectsAll = false;
  #continues = false;
  #seen: Seen = { events: 0 };

  constructor(dialects: Record<string, Dialect>, sink: Sink, options: NormalizerOptions = {}) {
    this.#dialects = dialects;
    this.#sink = sink;
    this.#choose(options.dialect);
    this.interleaved = options.interleaved ?? false;
    this.turns = options.memory?.turns ?? [];
  }

  get memory(): Memory {
    return { turns: this.turns };
  }

  /** An upstream response begins. */
  begin(dialect: string | undefined): void {
    this.#choose(dialect);
    this.#seen = { events: 0 };
    this.warnings.clear();
    if (!this.interleaved) this.runs.forgetEnded();
  }

  /** The upstream has taken the answers to the waiting run's calls. Outputs are shown only if they are `shared`. */
  answer({ outputs }: Answers, shared: boolean): void {
    this.#continues = true;
    const turn = this.turns.findLast((turn) => turn.waiting);
    if (!turn) return;
    turn.answered = true;
    const shown = shared ? outputs.map(({ toolCallId, output }) => [toolCallId, asText(output) ?? ""] as const) : [];
    new Composer(this, turn, true).answer(new Map(shown));
  }

  /** The next response goes on with the waiting run, unless it says that it belongs to another. */
  expectContinuation(): void {
    this.#continues = true;
    for (const turn of this.turns) if (turn.waiting) turn.answered = true;
  }

  read({ event: name, data }: RawFrame): void {
    if (SIGNS_OF_LIFE.has(name)) return;
    const { value, fault } = parseJson(data);
    // An error is worth reporting in whatever form it comes.
    if (fault === TOO_DEEP || (fault && looksLikeJson(data) && name !== "error")) {
      this.report("bad_event", `The data of the event ${quote(name)} ${fault}; the event was skipped.`);
      return;
    }
    const frame: Frame = { name, payload: fault ? asPlainText(data) : value, body: obj(value) };
    if (name === "message" && SIGNS_OF_LIFE.has(frame.body.type)) return;
    this.dialect ??= this.#detect(frame);
    this.#reader.decode(frame, this);
  }

  skip(name: string): void {
    this.report("event_too_large", `The event ${quote(name)} is over ${LIMITS.eventBytes / MiB} MiB and was skipped.`);
    this.#reader.skipped?.(name, this);
  }

  /** The response has ended. Unless that is `final`, a run that can be recovered stays open whatever the upstream said. */
  end({ final = false } = {}): void {
    this.#reader.end?.(this);
    const { failure } = this.#seen;
    for (const runId of failure ? this.#failedRuns(final) : []) {
      if (failure) this.endRun(runId, "failed", { error: { code: failure.code, message: failure.message } });
    }
    this.#seen.failure = undefined;
    this.#continues = false;
  }

  warn(message: string): void {
    if (this.warnings.size < MOST_WARNINGS) this.warnings.add(message);
  }

  hide(secrets: string[]): void {
    if (secrets.length) this.#hidden = [...new Set([...secrets, ...this.#hidden])].slice(0, MOST_HIDDEN);
  }

  emit(draft: Draft): void {
    const failure =
      draft.kind === "stream.error" ? draft.data : (isRunEvent(draft) || isStepEvent(draft)) && draft.data.error;
    if (failure) failure.message = redact(failure.message, this.#hidden);
    const opensRun = this.runs.opens(draft);
    if (opensRun) this.#makeRoom();
    if (draft.kind === "run.completed") this.#completeMessages(draft.runId ?? "");
    // Among several open runs, an event that names nothing belongs to none.
    const isAnonymous = !(draft.runId ?? draft.stepId ?? draft.messageId);
    if (!(isAnonymous && this.interleaved && this.runs.open.size !== 1)) this.runs.observe(draft);
    if (isTerminal(draft.kind)) this.turns = this.turns.filter((turn) => turn.runId !== draft.runId);
    this.#seen.events++;
    if (!draft.synthetic) this.#note(draft);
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
  failRun(runId: string, cause: string, code = "upstream_cut"): void {
    const { failure } = this.#seen;
    const isOwn = failure && code === "upstream_cut" && (failure.runId ?? runId) === runId && !this.interleaved;
    const error = isOwn ? { code: failure.code, message: failure.message } : { code, message: cause };
    this.#closeContent(runId, "failed", error);
    if (!isOwn) this.report(code, cause, runId);
    this.endRun(runId, "failed", { error });
  }

  cancelWaitingRuns(): void {
    for (const run of this.runs.open.values()) {
      if (run.status === "requires_action") this.endRun(run.id, "cancelled", { reason: "superseded" });
    }
  }

  get #reader(): Dialect {
    return lookup(this.#dialects, this.dialect) ?? plain;
  }

  #makeRoom(): void {
    if (!this.interleaved) this.cancelWaitingRuns();
    const [oldest] = this.runs.open.keys();
    if (oldest && this.runs.open.size >= MOST_OPEN_RUNS) {
      this.failRun(oldest, `${MOST_OPEN_RUNS} runs are open at once, and this is the oldest.`);
    }
  }

  #choose(choice: string | undefined): void {
    this.#detectsAll = choice === AUTO;
    this.dialect = this.#detectsAll ? undefined : choice;
  }

  #detect(frame: Frame): string | undefined {
    if (frame.body.type === "error" || isObject(frame.body.error)) this.#seen.providerError = true;
    const [name, dialect] = Object.entries(this.#dialects).find(([, dialect]) => dialect.recognises(frame)) ?? [];
    if (!dialect?.onRequest || this.#detectsAll) return name;
    this.warn(
      `The stream looks like the dialect "${name}" and was passed on as unknown.* events. To have it read, set the dialect to "${name}" or "${AUTO}".`,
    );
    return undefined;
  }

  #note(draft: Draft): void {
    const seen = this.#seen;
    if (draft.kind === "stream.error") seen.failure = { ...draft.data, runId: draft.runId };
    else if (draft.kind === "stream.done") seen.events--;
    else if (isOfRun(draft.kind)) {
      seen.run = true;
      seen.failure = undefined;
    }
  }

  /** The runs that fail because the response stopped after an error. */
  #failedRuns(final: boolean): string[] {
    const { events, run: sawRun, providerError, failure } = this.#seen;
    const open = [...this.runs.open.values()];
    const isOwed = (run: RunProgress): boolean => run.status !== "requires_action" || (this.#continues && !sawRun);
    const owed = open.filter((run) => isOwed(run) && (!this.interleaved || run.id === failure?.runId));
    // A feed goes on after its response ends, so only the caller knows when its runs are lost.
    const canGoOn = (run: RunProgress): boolean => this.interleaved || Boolean(this.#reader.canRecover?.(run, this));
    if (owed.length || sawRun || this.interleaved)
      return owed.filter((run) => final || !canGoOn(run)).map(({ id }) => id);
    if (!final && open.some(canGoOn)) return [];
    return this.dialect || this.#detectsAll || (providerError && events === 1) ? [newRunId()] : [];
  }

  #closeContent(runId: string, status: TerminalStatus, error?: Failure): void {
    for (const draft of closingEvents(this.runs.open.get(runId), status, error)) this.emit(draft);
  }

  /** A message's closing event repeats all its text, so it may have been skipped for its size. */
  #completeMessages(runId: string): void {
    for (const draft of closingEvents(this.runs.open.get(runId), "completed"))
      if (draft.kind === "message.completed") this.emit(draft);
  }
}
