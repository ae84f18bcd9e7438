import type { Json } from "../base/json.ts";
import type { TerminalStatus } from "../events/kinds.ts";
import type { Draft, Failure, Ids, MessageDelta, ToolCall, Usage } from "../events/types.ts";
import type { Output } from "./dialect.ts";
import { callsSoFar, messageSoFar, missingDeltas, missingFragment, type RunProgress } from "./progress.ts";
import { defined, joinContent } from "./shapes.ts";

/** One upstream response, as plain data: it is stored, so that a run can go on after a restart. */
export interface Turn {
  runId: string;
  responseId: string;
  threadId?: string;
  model?: string;
  steps: OpenStep[];
  calls: CallSlot[];
  /** Tokens of this response, and of the run's earlier ones. */
  usage?: Usage;
  earlierUsage?: Usage;
  ending?: Ending;
  /** The response is over and its run waits for tool outputs. */
  waiting?: boolean;
  /** The relay itself has sent the outputs, so the next response continues this run whatever it calls itself. */
  answered?: boolean;
  /** While it waits, on an API without memory: the model's turn exactly as the provider wants it back. */
  reply?: Json;
  /** Anthropic only: the container that the next request has to name. */
  container?: string;
  /** Responses only: the items that wait for an answer, each with its `type`, `id`, `call_id`, `caller` and `execution`. */
  asked?: Json[];
  /** Chat Completions only: the choices that have begun and not finished. */
  openLanes?: number[];
  /** Responses only: whether it can be resumed, and from where. */
  background?: boolean;
  sequence?: number;
}

export interface Ending {
  status: TerminalStatus;
  reason?: string;
  error?: Failure;
}

interface OpenStep {
  type: "message_creation" | "tool_calls" | "reasoning";
  /** Choices of a chat completion interleave; each has a lane. */
  lane: number;
  stepId: string;
  messageId?: string;
  firstPart?: number;
}

interface CallSlot {
  /** How the upstream refers to the call in later frames. */
  key: string;
  id?: string;
  stepId: string;
  index: number;
  type: string;
  /** The caller, not the upstream, has to answer it. */
  waits: boolean;
}

/** For a run that its upstream did not name. */
export const newRunId = (): string => `run_${crypto.randomUUID()}`;

/** Builds Azure's life cycle of steps and messages for upstreams that only send content. */
export class Composer {
  readonly turn: Turn;
  readonly #out: Output;
  readonly #synthetic: true | undefined;

  constructor(out: Output, turn: Turn, synthetic?: true) {
    this.turn = turn;
    this.#out = out;
    this.#synthetic = synthetic;
  }

  static startRun(out: Output, response: Pick<Turn, "threadId" | "model"> & { responseId?: string }): Composer {
    const responseId = response.responseId ?? newRunId();
    const composer = new Composer(out, { ...response, responseId, runId: responseId, steps: [], calls: [] });
    composer.announce("run.created", "queued");
    out.turns.push(composer.turn);
    return composer;
  }

  announce(kind: "run.created" | "run.queued" | "run.in_progress", status: string): void {
    this.#emit({ kind, data: defined({ status, model: this.turn.model }) });
  }

  /** Takes a waiting run into its next response. */
  resume(responseId: string): void {
    this.answer(new Map());
    const reset = { responseId, earlierUsage: this.#usage, usage: undefined, ending: undefined, waiting: false };
    Object.assign(this.turn, reset, { calls: [], sequence: undefined, answered: false });
    this.announce("run.queued", "queued");
  }

  reason(lane: number, part: number, text: string | undefined): void {
    if (!text) return;
    const step = this.#step("reasoning", lane);
    step.firstPart ??= part;
    this.#emit({ kind: "reasoning.delta", ...ids(step), data: { index: Math.max(0, part - step.firstPart), text } });
  }

  write(lane: number, delta: MessageDelta, messageId?: string): void {
    if (!delta.text && !delta.citations) return;
    const step = this.#step("message_creation", lane, messageId);
    step.firstPart ??= messageId ? 0 : delta.index;
    const index = Math.max(0, delta.index - step.firstPart);
    this.#emit({ kind: "message.delta", ...ids(step), data: defined({ ...delta, index }) });
  }

  /** Closes a message that the upstream repeats whole, after sending what its deltas left out. */
  completeMessage(messageId: string, content: MessageDelta[], ending?: Ending): void {
    const progress = this.#run?.messages.get(messageId);
    if (progress?.open === false) return;
    for (const delta of missingDeltas(progress, content)) this.write(0, delta, messageId);
    this.#close(this.#step("message_creation", 0, messageId), ending, content.length ? content : undefined);
  }

  slot(match: (slot: CallSlot) => boolean): CallSlot | undefined {
    return this.turn.calls.findLast(match);
  }

  startCall(lane: number, key: string, call: Omit<ToolCall, "index">, waits: boolean): void {
    const { stepId } = this.#step("tool_calls", lane);
    const index = this.turn.calls.filter((slot) => slot.stepId === stepId).length;
    const slot = { key, id: call.id, stepId, index, type: call.type, waits };
    this.turn.calls.push(slot);
    this.extendCall(slot, call);
  }

  extendCall({ stepId, index, type }: CallSlot, fragment: Partial<ToolCall>): void {
    this.#emit({ kind: "step.delta", stepId, data: { toolCalls: [defined({ ...fragment, index, type })] } });
  }

  /** Sends what the fragments of a call left out of the whole. */
  completeCall(slot: CallSlot, whole: Partial<ToolCall>): void {
    const step = this.#run?.steps.get(slot.stepId);
    const fragment = step?.open && missingFragment(step, { ...whole, index: slot.index, type: slot.type });
    if (fragment) this.extendCall(slot, fragment);
  }

  hasArguments({ stepId, index }: CallSlot): boolean {
    return Boolean(this.#run?.steps.get(stepId)?.calls.get(index)?.length);
  }

  /** Closes the lane's steps, but for one whose calls wait for an answer. */
  closeLane(lane: number, ending?: Ending): void {
    for (const step of this.turn.steps.filter((step) => step.lane === lane && !this.#waits(step))) {
      this.#close(step, ending);
    }
  }

  /** Closes the waiting steps, with the outputs by call id. */
  answer(outputs: Map<string, string>): void {
    for (const step of [...this.turn.steps]) this.#close(step, undefined, undefined, outputs);
  }

  /** Ends the response: its run ends too, or waits. A run that cannot be continued says so in `reason`. */
  finish({ continuable }: { continuable: boolean }): void {
    const { turn } = this;
    const ending = turn.ending ?? { status: "completed" };
    const waits = ending.status === "completed" && turn.calls.some((slot) => slot.waits);
    for (const step of turn.steps.filter((step) => !waits || !this.#waits(step))) this.#close(step, ending);
    const common = { model: turn.model, usage: this.#usage };
    if (waits) {
      const toolCalls = turn.calls
        .filter((slot) => slot.waits)
        .map(
          ({ stepId, index, id, type }) => this.#run?.steps.get(stepId)?.calls.get(index)?.call ?? { index, id, type },
        );
      const type = toolCalls.every((call) => call.type === "mcp") ? "submit_tool_approval" : "submit_tool_outputs";
      const reason = continuable ? undefined : "needs_new_run";
      const data = defined({ status: "requires_action", ...common, reason, action: { type, toolCalls } });
      turn.waiting = true;
      this.#emit({ kind: "run.requires_action", data });
    } else this.#emit({ kind: `run.${ending.status}`, data: defined({ ...ending, ...common }) });
  }

  get #run(): RunProgress | undefined {
    return this.#out.runs.open.get(this.turn.runId);
  }

  get #usage(): Usage | undefined {
    const { usage, earlierUsage: earlier } = this.turn;
    if (!usage || !earlier) return usage ?? earlier;
    return {
      inputTokens: usage.inputTokens + earlier.inputTokens,
      outputTokens: usage.outputTokens + earlier.outputTokens,
      totalTokens: usage.totalTokens + earlier.totalTokens,
    };
  }

  #waits(step: OpenStep): boolean {
    return this.turn.calls.some((slot) => slot.waits && slot.stepId === step.stepId);
  }

  /** The lane's open step of this type, or a new one in place of those before it. */
  #step(type: OpenStep["type"], lane: number, givenId?: string): OpenStep {
    const matches = (step: OpenStep): boolean =>
      step.type === type && step.lane === lane && (!givenId || step.messageId === givenId);
    const open = this.turn.steps.find(matches);
    if (open) return open;

    this.closeLane(lane);
    const suffix = `${(this.#run?.steps.size ?? 0) + 1}_${this.turn.responseId}`;
    const messageId = type === "message_creation" ? (givenId ?? `msg_${suffix}`) : undefined;
    const step: OpenStep = { type, lane, stepId: `step_${suffix}`, messageId };
    this.turn.steps.push(step);
    const data = defined({ type, status: "in_progress", toolCalls: type === "tool_calls" ? [] : undefined });
    for (const kind of ["step.created", "step.in_progress"] as const) this.#emit({ kind, ...ids(step), data });
    for (const kind of messageId ? (["message.created", "message.in_progress"] as const) : []) {
      this.#emit({ kind, ...ids(step), data: messageSoFar(undefined) });
    }
    return step;
  }

  #close(step: OpenStep, ending?: Ending, content?: MessageDelta[], outputs?: Map<string, string>): void {
    this.turn.steps = this.turn.steps.filter((open) => open !== step);
    const { status: outcome = "completed", reason, error } = ending ?? {};
    if (step.messageId) {
      const whole = content && { role: "assistant", ...joinContent(content) };
      const data = defined({ ...(whole ?? messageSoFar(this.#run?.messages.get(step.messageId))), reason });
      this.#emit({ kind: outcome === "completed" ? "message.completed" : "message.incomplete", ...ids(step), data });
    }
    const progress = this.#run?.steps.get(step.stepId);
    const calls = callsSoFar(progress).map((call) =>
      defined({ ...call, output: outputs?.get(call.id ?? "") ?? call.output }),
    );
    const status = outcome === "incomplete" ? "completed" : outcome;
    const toolCalls = step.type === "tool_calls" ? calls : undefined;
    const data = defined({ type: step.type, status, toolCalls, error, truncated: progress?.truncated });
    this.#emit({ kind: `step.${status}`, ...ids(step), data });
  }

  #emit(draft: Draft): void {
    this.#out.emit({ ...draft, threadId: this.turn.threadId, runId: this.turn.runId, synthetic: this.#synthetic });
  }
}

const ids = ({ stepId, messageId }: OpenStep): Ids => ({ stepId, messageId });

/** The newest response that is still streaming, among those that `match`. */
export function streamingTurn(out: Output, match: (turn: Turn) => boolean = () => true): Composer | undefined {
  const turn = out.turns.findLast((turn) => !turn.waiting && match(turn));
  return turn && new Composer(out, turn);
}
