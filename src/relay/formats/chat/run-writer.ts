import { parseExact } from "../../../base/json.ts";
import { LIMITS } from "../../../base/limits.ts";
import { allows, type Filter } from "../../../events/filter.ts";
import { isOfRun, isOpenStatus, isTerminal, phaseOf } from "../../../events/kinds.ts";
import { needsApproval } from "../../../events/tool-calls.ts";
import {
  type Citation,
  type Interrupt,
  isMessageEvent,
  isRunEvent,
  isStepEvent,
  type RelayEvent,
  type RunData,
} from "../../../events/types.ts";
import type { View } from "../view.ts";
import { type CallNews, type CallsState, type ChatCall, ChatCalls, noCalls } from "./calls.ts";

export type Chunk = { type: string } & Record<string, unknown>;

export type Prose = "text" | "reasoning";

export type WriterOptions = Partial<
  Pick<View, "untilRun" | "untilAction" | "readerTools" | "hasAnswered" | "seen" | "notices">
>;

export interface Wait {
  seq: number;
  calls: ChatCall[];
  /** An AG-UI upstream's own questions, which need not be about a call. */
  interrupts?: Interrupt[];
  /** A response ends here, unless the log already holds what followed. */
  endsResponse: boolean;
  needsApproval: boolean;
  /** The upstream's response is over, so whatever comes next continues the run. */
  isParked?: boolean;
}

/** How a response ends. What the reader may not see of the run's data is left out. */
export type ResponseEnd = Partial<RunData> & { status: string; waiting?: ChatCall[]; interrupts?: Interrupt[] };

/** Plain data, so that it can be cloned. */
export interface WriterState {
  run?: { runId: string; threadId?: string };
  /** The run before, whose stragglers start nothing. */
  endedId?: string;
  isAnnounced?: boolean;
  /** The text and reasoning that has begun, by id. */
  prose: Map<string, { type: Prose; isOpen: boolean }>;
  sources: Set<string>;
  calls: CallsState;
  wait?: Wait;
  /** The waiting calls whose outputs came from this reader. */
  answered?: Set<ChatCall>;
  /** Events that came before the run, which has to be announced first. */
  held: { kind: string; json: string }[];
}

const blank = (): WriterState => ({ prose: new Map(), sources: new Set(), calls: noCalls(), held: [] });

const DELTA_FIELDS = ["delta", "inputTextDelta"];

const ownerOf = (chunk: Chunk): unknown => chunk.id ?? chunk.messageId ?? chunk.toolCallId;

const ASIDES = /^(stream\.error$|user\.|app\.|unknown\.)/;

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

  constructor(filter: Filter, options: WriterOptions = {}, state: WriterState = blank()) {
    this.#filter = filter;
    this.options = options;
    this.state = state;
  }

  /** A run begins, or goes on for a reader who has seen its start. */
  protected abstract start(): void;
  /** The run goes on after a wait. */
  protected abstract resume(wait: Wait): void;
  protected abstract prose(type: Prose, id: string, phase: "start" | "end"): void;
  protected abstract delta(type: Prose, id: string, text: string): void;
  protected abstract cite(id: string, citation: Citation): void;
  protected abstract chunkOf(call: ChatCall, news: CallNews): Chunk | undefined;
  /** An `app.*` event of the run. */
  protected abstract data(name: string, value: unknown): void;
  /** Something that is no part of the answer: a notice, a user's message, an error or an unknown event. */
  protected abstract aside(kind: string, value: unknown): void;
  protected abstract finish(outcome: ResponseEnd): void;

  write(event: RelayEvent): void {
    if (this.ended) return;
    this.#isSilent = event.seq <= (this.options.seen ?? 0);
    this.#follow(event);
    const { run, wait } = this.state;
    const { kind, runId, data } = event;
    const shown = allows(this.#filter, kind);
    if (run && runId === run.runId) {
      this.#announce();
      if (wait && kind === "stream.done") wait.isParked = true;
      if (wait && continues(kind, wait)) this.#resume(wait);
      if (isOfRun(kind)) this.#read(event, shown);
      else if (shown && kind.startsWith("app.")) this.data(phaseOf(kind), data);
      else if (shown && ASIDES.test(kind)) this.aside(kind, data);
    } else if (shown && !this.#isSilent && ASIDES.test(kind) && !(run && runId)) {
      if (this.state.isAnnounced) this.aside(kind, data);
      else this.#hold(kind, JSON.stringify(data ?? null));
    }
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
    const field =
      last?.type === chunk.type && ownerOf(last) === ownerOf(chunk) && DELTA_FIELDS.find((name) => name in chunk);
    if (last && field) last[field] = `${last[field]}${chunk[field]}`;
    else this.chunks.push(chunk);
  }

  /** Whether the reader runs this call, should the run wait for its output. */
  protected isReaders({ name }: ChatCall): boolean {
    const { untilAction = false, readerTools = [] } = this.options;
    return untilAction || readerTools.includes(name);
  }

  get #calls(): ChatCalls {
    return new ChatCalls(this.state.calls, (call, news) => this.emit(this.chunkOf(call, news)));
  }

  /** The run is the latest that began before the reader's cursor if that is still going, and else the next. */
  #follow({ kind, runId, threadId }: RelayEvent): void {
    const { run, endedId, held } = this.state;
    if (!runId || runId === run?.runId || !isOfRun(kind)) return;
    if (kind === "run.created" ? run && !this.#isSilent : run || runId === endedId) return;
    this.state = { ...blank(), held, run: { runId, threadId } };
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

  #read(event: RelayEvent, shown: boolean): void {
    const { stepId = "", messageId = "" } = event;
    const status = phaseOf(event.kind);
    if (isRunEvent(event)) {
      if (isTerminal(event.kind)) this.#end(status, event.data, shown);
      else if (status === "requires_action") this.#wait(event.seq, event.data, shown);
    } else if (isOpenStatus(status)) return;
    else if (isMessageEvent(event)) {
      if (shown && !this.state.prose.has(messageId)) this.#append("text", messageId, event.data.text);
      if (shown) this.#cite(event.data.citations);
      this.#close(messageId);
    } else if (isStepEvent(event)) {
      this.#close(stepId);
      for (const call of event.data.toolCalls ?? []) this.#calls.close(stepId, call, status, shown);
    } else {
      if (this.state.calls.unsure.size) this.#calls.goOn(stepId);
      if (shown) this.#readDelta(event, stepId, messageId);
    }
  }

  #readDelta({ kind, data }: RelayEvent, stepId: string, messageId: string): void {
    if (kind === "step.delta") for (const call of data.toolCalls) this.#calls.extend(stepId, call);
    else if (kind === "reasoning.delta") this.#append("reasoning", stepId, data.text);
    else if (kind === "message.delta") {
      this.#append("text", messageId, data.text);
      this.#cite(data.citations ?? []);
    }
  }

  #wait(seq: number, { action = { type: "", toolCalls: [] }, reason }: RunData, shown: boolean): void {
    const { untilRun, untilAction = false } = this.options;
    for (const id of this.state.prose.keys()) this.#close(id);
    const calls = this.#calls.wait(action, shown);
    // A chat client can give an approval only once its response has ended.
    const asks = action.toolCalls.some((call) => needsApproval(action, call));
    const isReaders = untilAction || calls.some((call) => this.isReaders(call));
    const interrupts = shown && action.interrupts?.length ? action.interrupts : undefined;
    const endsResponse = asks || isReaders || Boolean(interrupts) || (reason === "needs_new_run" && !untilRun);
    this.state.wait = { seq, calls, interrupts, endsResponse, needsApproval: asks };
  }

  #end(status: string, { reason, ...data }: RunData, shown: boolean): void {
    for (const id of this.state.prose.keys()) this.#close(id);
    this.#calls.end(status);
    this.finish({ ...(shown ? data : {}), status, reason });
    if (this.#isSilent) this.state = { ...blank(), endedId: this.state.run?.runId };
    else this.ended = true;
  }

  #append(type: Prose, id: string, text: string | undefined): void {
    if (!text) return;
    if (!this.state.prose.get(id)?.isOpen) {
      this.state.prose.set(id, { type, isOpen: true });
      this.prose(type, id, "start");
    }
    this.delta(type, id, text);
  }

  #close(id: string): void {
    const part = this.state.prose.get(id);
    if (!part?.isOpen) return;
    part.isOpen = false;
    this.prose(part.type, id, "end");
  }

  #cite(citations: Citation[]): void {
    for (const citation of citations) {
      const id = citation.url ?? citation.fileId ?? citation.title;
      if (!id || this.state.sources.has(id)) continue;
      this.state.sources.add(id);
      this.cite(id, citation);
    }
  }
}

/** Until its response is over, an upstream may still add to the steps that wait. */
function continues(kind: string, { isParked }: Wait): boolean {
  if (!isOfRun(kind) || kind === "run.requires_action") return false;
  return isParked || kind.startsWith("run.") || kind === "message.delta" || kind === "reasoning.delta";
}
