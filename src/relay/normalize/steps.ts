import type { Draft, MessageData, Subagent, ToolCall } from "../../events/types.ts";
import type { DecodeContext } from "./decoder.ts";
import { type MessageProgress, messageSoFar, type RunProgress } from "./progress.ts";
import {
  type CallSlot,
  EARLIER_CHOICE,
  type Ending,
  type OpenStep,
  type ResponseState,
  SUBAGENT_CHOICES,
} from "./response-state.ts";
import { defined } from "./shapes.ts";

type StepIds = Pick<OpenStep, "stepId" | "messageId"> & { subagent?: Subagent };

/** Opens and closes the steps of a response, each with the events of its life cycle. */
export class Steps {
  /** Set while the relay acts on its own, without a frame. */
  synthetic: true | undefined;
  readonly #out: DecodeContext;
  readonly #response: ResponseState;
  readonly #callsOf: (stepId: string) => ToolCall[];

  constructor(out: DecodeContext, response: ResponseState, callsOf: (stepId: string) => ToolCall[]) {
    this.#out = out;
    this.#response = response;
    this.#callsOf = callsOf;
  }

  get run(): RunProgress | undefined {
    return this.#out.runs.open.get(this.#response.runId);
  }

  emit<K extends Draft["kind"]>(kind: K, data: (Draft & { kind: K })["data"], step?: StepIds): void {
    const { threadId, runId } = this.#response;
    const { synthetic } = this;
    this.#out.emit({
      kind,
      threadId,
      runId,
      stepId: step?.stepId,
      messageId: step?.messageId,
      subagent: step?.subagent,
      synthetic,
      data,
    } as Draft);
  }

  /** The open step of this type: the one with `key` in whichever choice, or else the first in the given choice. */
  find(type: OpenStep["type"], choiceIndex: number, key?: string): OpenStep | undefined {
    for (const step of this.#response.steps) {
      const matches = key ? (step.key ?? step.messageId) === key : step.lane === choiceIndex;
      if (matches && step.type === type) return step;
    }
    return undefined;
  }

  message(step: OpenStep | undefined): MessageProgress | undefined {
    return this.run?.messages.get(step?.messageId ?? "");
  }

  /** Opens a step in place of those before it in its choice. A message keeps its given id if the run has not used it. */
  open(
    type: OpenStep["type"],
    choiceIndex: number,
    given: Pick<OpenStep, "messageId" | "key" | "held"> = {},
  ): OpenStep {
    const isMessage = type === "message_creation";
    // Once the model speaks, outputs that have not come are not worth holding a step open for.
    if (isMessage && choiceIndex < SUBAGENT_CHOICES) this.closeAll((step) => step.lane === EARLIER_CHOICE);
    this.closeChoice(choiceIndex);
    const suffix = `${(this.run?.steps.size ?? 0) + 1}_${this.#response.responseId}`;
    const unusedId = this.run?.messages.has(given.messageId ?? "") ? undefined : given.messageId;
    const messageId = isMessage ? (unusedId ?? `msg_${suffix}`) : undefined;
    const step: OpenStep = { ...given, type, lane: choiceIndex, stepId: `step_${suffix}`, messageId };
    this.#response.steps.push(step);
    const data = defined({ type, status: "in_progress", toolCalls: type === "tool_calls" ? [] : undefined });
    const ids = { ...step, subagent: this.#response.subagents?.[choiceIndex - SUBAGENT_CHOICES] };
    this.emit("step.created", data, ids);
    this.emit("step.in_progress", data, ids);
    if (isMessage) {
      this.emit("message.created", messageSoFar(undefined), ids);
      this.emit("message.in_progress", messageSoFar(undefined), ids);
    }
    return step;
  }

  /** Closes a step with its content so far, or with the `whole` that the caller knows better. */
  close(step: OpenStep, ending?: Ending, whole: { message?: MessageData; calls?: ToolCall[] } = {}): void {
    const toolCalls = step.type === "tool_calls" ? (whole.calls ?? this.#callsOf(step.stepId)) : undefined;
    this.#response.steps = this.#response.steps.filter((open) => open !== step);
    const { status: outcome = "completed", reason, error } = ending ?? {};
    if (step.messageId) {
      const data = defined({ ...(whole.message ?? messageSoFar(this.message(step))), reason });
      this.emit(outcome === "completed" ? "message.completed" : "message.incomplete", data, step);
    }
    const status = outcome === "incomplete" ? "completed" : outcome;
    const truncated = this.run?.steps.get(step.stepId)?.truncated;
    this.emit(`step.${status}`, defined({ type: step.type, status, toolCalls, error, truncated }), step);
  }

  closeAll(match: (step: OpenStep) => boolean, ending?: Ending): void {
    for (const step of this.#response.steps.filter(match)) this.close(step, ending);
  }

  /** Closes the choice's steps, but for those of which more is to come. */
  closeChoice(choiceIndex: number, ending?: Ending): void {
    const isPending = (slot: CallSlot): boolean => slot.waits || Boolean(slot.running);
    this.closeAll((step) => step.lane === choiceIndex && !step.held && !this.hasCall(step, isPending), ending);
  }

  hasCall({ stepId, lane: choiceIndex }: OpenStep, match: (slot: CallSlot) => boolean): boolean {
    const slots = choiceIndex === EARLIER_CHOICE ? this.#response.earlierCalls : this.#response.calls;
    return slots?.some((slot) => slot.stepId === stepId && match(slot)) ?? false;
  }
}
