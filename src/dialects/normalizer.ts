import { obj, parseJson, TOO_DEEP } from "../base/json.ts";
import { LIMITS, MiB } from "../base/limits.ts";
import { quote, redact } from "../base/text.ts";
import { isTerminal, type TerminalStatus } from "../events/kinds.ts";
import { type Draft, isRunEvent, isStepEvent, type RawFrame, type RunData } from "../events/types.ts";
import type { Turn } from "./composer.ts";
import { DONE, type Frame, type Output } from "./dialect.ts";
import { plain } from "./plain.ts";
import { messageSoFar, type RunProgress } from "./progress.ts";
import { DIALECT_NAMES, DIALECTS, type DialectName } from "./registry.ts";
import { RunTracker } from "./tracker.ts";

const SIGNS_OF_LIFE = new Set<unknown>(["keepalive", "ping"]);
const MOST_OPEN_RUNS = 256;
const MOST_HIDDEN = 64;

/** Text that sets out as JSON is never passed on as text: it could be a run, instructions and all, with one flaw. */
export const looksLikeJson = (text: string): boolean => /^\s*(\{|\[\s*[{["])/.test(text);

const asPlainText = (data: string): string => (data.trim() === DONE ? DONE : data);

export interface NormalizerOptions {
  dialect?: DialectName;
  interleaved?: boolean;
  turns?: Turn[];
}

/** Frames in, events out. Holds the rules that are the same for every dialect. */
export class Normalizer implements Output {
  readonly runs = new RunTracker();
  turns: Turn[];
  interleaved: boolean;
  /** As configured, or as detected from the first frame that tells. */
  dialect: DialectName | undefined;
  readonly #sink: (draft: Draft, opensRun: boolean) => void;
  #hidden: string[] = [];

  constructor(sink: (draft: Draft, opensRun: boolean) => void, options: NormalizerOptions = {}) {
    this.#sink = sink;
    this.dialect = options.dialect;
    this.interleaved = options.interleaved ?? false;
    this.turns = options.turns ?? [];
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
    this.dialect ??= DIALECT_NAMES.find((dialect) => DIALECTS[dialect].recognises(frame));
    (this.dialect ? DIALECTS[this.dialect] : plain).decode(frame, this);
  }

  skip(name: string): void {
    this.report("event_too_large", `The event ${quote(name)} is over ${LIMITS.eventBytes / MiB} MiB and was skipped.`);
    if (this.dialect) DIALECTS[this.dialect].skipped?.(name, this);
  }

  end(): void {
    if (this.dialect) DIALECTS[this.dialect].end?.(this);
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
