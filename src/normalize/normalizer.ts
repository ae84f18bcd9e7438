import { lookup, obj, parseJson, TOO_DEEP } from "../base/json.ts";
import { LIMITS, MiB } from "../base/limits.ts";
import { quote, redact } from "../base/text.ts";
import { isTerminal, type TerminalStatus } from "../events/kinds.ts";
import { type Answers, type Draft, isRunEvent, isStepEvent, type RawFrame, type RunData } from "../events/types.ts";
import { Composer, type Turn } from "./composer.ts";
import { type Dialect, DONE, type Frame, type Output } from "./dialect.ts";
import { plain } from "./plain.ts";
import { messageSoFar, type RunProgress } from "./progress.ts";
import { asText } from "./shapes.ts";
import { RunTracker } from "./tracker.ts";

const SIGNS_OF_LIFE = new Set<unknown>(["keepalive", "ping"]);
const MOST_OPEN_RUNS = 256;
const MOST_HIDDEN = 64;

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

  constructor(dialects: Record<string, Dialect>, sink: Sink, options: NormalizerOptions = {}) {
    this.#dialects = dialects;
    this.#sink = sink;
    this.dialect = options.dialect;
    this.interleaved = options.interleaved ?? false;
    this.turns = options.memory?.turns ?? [];
  }

  get memory(): Memory {
    return { turns: this.turns };
  }

  /** An upstream response begins. */
  begin(dialect: string | undefined): void {
    this.dialect = dialect;
    this.warnings.clear();
    if (!this.interleaved) this.runs.forgetEnded();
  }

  /** The upstream has taken the answers to the waiting run's calls. Outputs are shown only if they are `shared`. */
  answer({ outputs }: Answers, shared: boolean): void {
    const turn = this.turns.findLast((turn) => turn.waiting);
    if (!turn) return;
    turn.answered = true;
    const shown = shared ? outputs.map(({ toolCallId, output }) => [toolCallId, asText(output) ?? ""] as const) : [];
    new Composer(this, turn, true).answer(new Map(shown));
  }

  /** The next response goes on with the waiting run, unless it says that it belongs to another. */
  expectContinuation(): void {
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
    this.dialect ??= Object.entries(this.#dialects).find(([, dialect]) => dialect.recognises(frame))?.[0];
    this.#reader.decode(frame, this);
  }

  skip(name: string): void {
    this.report("event_too_large", `The event ${quote(name)} is over ${LIMITS.eventBytes / MiB} MiB and was skipped.`);
    this.#reader.skipped?.(name, this);
  }

  end(): void {
    this.#reader.end?.(this);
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
    if (draft.kind === "run.completed") this.#completeMessages(this.runs.open.get(draft.runId ?? ""));
    // Among several open runs, an event that names nothing belongs to none.
    const isAnonymous = !(draft.runId ?? draft.stepId ?? draft.messageId);
    if (!(isAnonymous && this.interleaved && this.runs.open.size !== 1)) this.runs.observe(draft);
    if (isTerminal(draft.kind)) this.turns = this.turns.filter((turn) => turn.runId !== draft.runId);
    this.#sink(draft, opensRun);
  }

  report(code: string, message: string, runId?: string): void {
    this.emit({ kind: "stream.error", synthetic: true, runId, data: { code, message } });
  }

  /** Ends a run that the upstream did not end. */
  endRun(runId: string, status: TerminalStatus, details: Omit<RunData, "status">): void {
    this.emit({ kind: `run.${status}`, synthetic: true, runId, data: { status, ...details } });
  }

  failRun(runId: string, cause: string): void {
    this.report("upstream_cut", cause, runId);
    this.endRun(runId, "failed", { error: { code: "upstream_cut", message: cause } });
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

  /** A message's closing event repeats all its text, so it may have been skipped for its size. */
  #completeMessages(run: RunProgress | undefined): void {
    for (const [messageId, message] of run?.messages ?? []) {
      if (!message.open || !message.announced) continue;
      this.emit({ kind: "message.completed", synthetic: true, runId: run?.id, messageId, data: messageSoFar(message) });
    }
  }
}
