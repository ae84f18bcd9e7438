// The part of a chat format that does not depend on its protocol: which run a response is about, what the reader may
// see of it, and when the response ends. `ChatProse` and `ChatCalls` follow the run's content, and a subclass turns
// their news into chunks.

import { parseExact } from "../../../base/json.ts";
import { LIMITS } from "../../../base/limits.ts";
import { allows, type Filter } from "../../../events/filter.ts";
import { isOfRun, isOpenStatus, isTerminal, phaseOf } from "../../../events/kinds.ts";
import { needsApproval } from "../../../events/tool-calls.ts";
import {
  type Interrupt,
  isMessageEvent,
  isRunEvent,
  isStepEvent,
  type RelayEvent,
  type RunData,
} from "../../../events/types.ts";
import type { View } from "../view.ts";
import { type CallNews, type ChatCall, ChatCalls } from "./calls.ts";
import { ChatProse, type Prose, type ProseNews } from "./prose.ts";
import { blankState, type Wait, type WriterState } from "./writer-state.ts";

export type Chunk = { type: string } & Record<string, unknown>;

export type WriterOptions = Partial<
  Pick<View, "untilRun" | "untilAction" | "readerTools" | "hasAnswered" | "seen" | "notices">
>;

/** How a response ends. What the reader may not see of the run's data is left out. */
export type ResponseEnd = Partial<RunData> & { status: string; waiting?: ChatCall[]; interrupts?: Interrupt[] };

/** Nothing for a run that has not failed. One whose `error` is hidden has no `code`. */
export function failureOf({ status, error }: ResponseEnd): { code?: string; message: string } | undefined {
  if (status !== "failed" && status !== "expired") return undefined;
  return { code: error?.code, message: error?.message || `The run ${status}.` };
}

const DELTA_FIELDS = ["delta", "inputTextDelta"];

const ownerOf = (chunk: Chunk): unknown => chunk.id ?? chunk.messageId ?? chunk.toolCallId;

const ASIDES = /^(stream\.error$|user\.message$|app\.|unknown\.)/;

/**
 * Follows one run, and has a subclass say it in a chat protocol. It reads every event, and the filter only decides
 * whose content is shown, so a part that starts also ends, whatever a token's ceiling hides.
 *
 * A reader who joins in mid-run gets the same treatment: the writer reads the run from its start, and says nothing
 * until it is past the events that the reader has `seen`.
 */
export abstract class RunWriter {
  readonly chunks: Chunk[] = [];
  state: WriterState;
  ended = false;
  protected readonly options: WriterOptions;
  readonly #filter: Filter;
  #isSilent = false;

  constructor(filter: Filter, options: WriterOptions = {}, state: WriterState = blankState()) {
    this.#filter = filter;
    this.options = options;
    this.state = state;
  }

  /** A run begins, or goes on for a reader who has seen its start. */
  protected abstract start(): void;
  /** The run goes on after a wait. */
  protected abstract resume(wait: Wait): void;
  protected abstract onProse(prose: Prose, news: ProseNews): void;
  protected abstract onCall(call: ChatCall, news: CallNews): void;
  /** An `app.*` event of the run. */
  protected abstract data(name: string, value: unknown): void;
  /** Something that is no part of the answer: a notice, a user's message, an error or an unknown event. */
  protected abstract aside(kind: string, value: unknown): void;
  protected abstract finish(outcome: ResponseEnd): void;

  write(event: RelayEvent): void {
    if (this.ended) return;
    this.#isSilent = event.seq <= (this.options.seen ?? 0);
    this.#follow(event);
    const { run } = this.state;
    const { kind, runId, data } = event;
    const shown = allows(this.#filter, kind);
    if (run && runId === run.runId) {
      this.#readOwn(event, shown);
      return;
    }
    const isOfAnotherRun = run && runId;
    if (!shown || this.#isSilent || isOfAnotherRun || !ASIDES.test(kind)) return;
    if (this.state.isAnnounced) this.aside(kind, data);
    else this.#hold(kind, JSON.stringify(data ?? null));
  }

  /** Ends the response if the run waits for its reader. Call it when no more events are known to follow. */
  endIfWaiting(): void {
    const { wait } = this.state;
    if (this.ended || !wait?.endsResponse || wait.seq <= (this.options.seen ?? 0)) return;
    const isAsked = (call: ChatCall): boolean =>
      !this.options.readerTools || call.needs === "approval" || this.isReaders(call);
    this.finish({ status: "requires_action", waiting: wait.calls.filter(isAsked), interrupts: wait.interrupts });
    this.ended = true;
  }

  /** Adjacent deltas of one part leave as one chunk. */
  protected emit(chunk: Chunk | undefined): void {
    if (!chunk || this.#isSilent) return;
    const last = this.chunks.at(-1);
    const isSamePart = last?.type === chunk.type && ownerOf(last) === ownerOf(chunk);
    const field = isSamePart && DELTA_FIELDS.find((name) => name in chunk);
    if (last && field) last[field] = `${last[field]}${chunk[field]}`;
    else this.chunks.push(chunk);
  }

  /** Whether the reader runs this call, should the run wait for its output. */
  protected isReaders({ name }: ChatCall): boolean {
    const { untilAction = false, readerTools = [] } = this.options;
    return untilAction || readerTools.includes(name);
  }

  get #calls(): ChatCalls {
    return new ChatCalls(this.state.calls, (call, news) => this.onCall(call, news));
  }

  get #prose(): ChatProse {
    return new ChatProse(this.state.prose, (prose, news) => this.onProse(prose, news));
  }

  /** The run is the latest that began before the reader's cursor if that is still going, and else the next. */
  #follow({ kind, runId, threadId }: RelayEvent): void {
    const { run, endedId, held } = this.state;
    if (!runId || runId === run?.runId || !isOfRun(kind)) return;
    const isStart = kind === "run.created";
    if (isStart && run && !this.#isSilent) return;
    if (!isStart && (run || runId === endedId)) return;
    this.state = { ...blankState(), held, run: { runId, threadId } };
  }

  #announce(): void {
    const { state, options } = this;
    if (state.isAnnounced || this.#isSilent) return;
    state.isAnnounced = true;
    const waiting = options.hasAnswered ? state.wait?.calls : undefined;
    state.answered = new Set(waiting?.filter((call) => call.needs === "output" && this.isReaders(call)));
    this.start();
    for (const { kind, data } of options.notices ?? []) this.aside(kind, data);
    for (const { kind, json } of state.held.splice(0)) this.aside(kind, parseExact(json).value);
  }

  /** Keeps the newest, within the limits of one `publish`. */
  #hold(kind: string, json: string): void {
    const { held } = this.state;
    held.push({ kind, json });
    const size = (): number => held.reduce((sum, { json }) => sum + json.length, 0);
    while (held.length > LIMITS.publishedEvents || size() > LIMITS.publishedBytes) held.shift();
  }

  #resume(wait: Wait): void {
    this.state.wait = undefined;
    this.resume(wait);
  }

  #readOwn(event: RelayEvent, shown: boolean): void {
    const { kind, data } = event;
    const { wait } = this.state;
    this.#announce();
    if (wait && kind === "stream.done") wait.isParked = true;
    if (wait && isAnswer(event)) Object.assign(wait, { isParked: true, endsResponse: false });
    else if (wait && continues(kind, wait)) this.#resume(wait);
    if (isRunEvent(event)) this.#readStatus(event.seq, kind, event.data, shown);
    else if (isOfRun(kind) && phaseOf(kind) === "delta") this.#readDelta(event, shown);
    else if (isOfRun(kind)) this.#readClosing(event, shown);
    else if (shown && kind.startsWith("app.")) this.data(phaseOf(kind), data);
    else if (shown && ASIDES.test(kind)) this.aside(kind, data);
  }

  #readStatus(seq: number, kind: string, data: RunData, shown: boolean): void {
    if (isTerminal(kind)) this.#end(phaseOf(kind), data, shown);
    else if (kind === "run.requires_action") this.#wait(seq, data, shown);
  }

  #readDelta({ kind, data, stepId = "", messageId = "", subagent }: RelayEvent, shown: boolean): void {
    if (this.state.calls.unsure.size) this.#calls.goOn({ stepId, subagent });
    if (!shown) return;
    const prose = this.#prose;
    if (kind === "message.delta") prose.extend(prose.find("text", messageId, subagent), data);
    if (kind === "reasoning.delta") prose.extend(prose.find("reasoning", stepId, subagent), data);
    if (kind === "step.delta") for (const call of data.toolCalls) this.#calls.extend({ stepId, subagent }, call);
  }

  #readClosing(event: RelayEvent, shown: boolean): void {
    const { stepId = "", messageId = "", subagent } = event;
    const status = phaseOf(event.kind);
    if (isOpenStatus(status)) return;
    const prose = this.#prose;
    if (isMessageEvent(event)) {
      if (shown) prose.restate(prose.find("text", messageId, subagent), event.data);
      prose.close(messageId);
    } else if (isStepEvent(event)) {
      prose.close(stepId);
      for (const call of event.data.toolCalls ?? []) this.#calls.close({ stepId, subagent }, call, status, shown);
    }
  }

  #wait(seq: number, { action = { type: "", toolCalls: [] }, reason }: RunData, shown: boolean): void {
    const { untilRun, untilAction = false } = this.options;
    this.#prose.closeAll();
    const calls = this.#calls.wait(action, shown);
    // A chat client can give an approval only once its response has ended.
    const asks = action.toolCalls.some((call) => needsApproval(action, call));
    const isReaders = untilAction || calls.some((call) => this.isReaders(call));
    const interrupts = shown && action.interrupts?.length ? action.interrupts : undefined;
    const endsResponse = asks || isReaders || Boolean(interrupts) || (reason === "needs_new_run" && !untilRun);
    const { firstSeq = seq, hasAskedReader = false, isParked } = this.state.wait ?? {};
    this.state.wait = {
      seq,
      firstSeq,
      calls,
      interrupts,
      endsResponse,
      hasAskedReader: hasAskedReader || asks || isReaders,
      isParked,
    };
  }

  #end(status: string, { reason, ...data }: RunData, shown: boolean): void {
    this.#prose.closeAll();
    this.#calls.end(status);
    this.finish({ ...(shown ? data : {}), status, reason });
    if (this.#isSilent) this.state = { ...blankState(), endedId: this.state.run?.runId };
    else this.ended = true;
  }
}

/** The relay's note of an output, a decision or a request for approval. If the run still waits, it says so next. */
function isAnswer({ kind, synthetic, data }: RelayEvent): boolean {
  return kind === "step.delta" && synthetic === true && data.toolCalls.every((call) => call.arguments === undefined);
}

/** Until its response is over, an upstream may still add to the steps that wait. */
function continues(kind: string, { isParked }: Wait): boolean {
  if (!isOfRun(kind) || kind === "run.requires_action") return false;
  return isParked || kind.startsWith("run.") || kind === "message.delta" || kind === "reasoning.delta";
}
