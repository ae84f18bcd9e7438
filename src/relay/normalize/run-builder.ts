import type { Json } from "../../base/json.ts";
import { asksApproval } from "../../events/tool-calls.ts";
import type { Action, Interrupt, Subagent, ToolCall, Usage } from "../../events/types.ts";
import { Calls } from "./calls.ts";
import type { DecodeContext } from "./decoder.ts";
import { lacksReason } from "./finish-reasons.ts";
import { Messages } from "./messages.ts";
import { type Ending, laterResponseId, type ResponseState, SUBAGENT_CHOICES } from "./response-state.ts";
import { defined, sumUsage } from "./shapes.ts";
import { Steps } from "./steps.ts";

export interface Finish {
  /** The upstream remembers the response, so that answers alone continue it. */
  remembered?: boolean;
  /** Gives the model's turn for the next request, if the run waits for these calls. */
  reply?(calls: ToolCall[]): Json | undefined;
  interrupts?: Interrupt[];
}

/** Builds the life cycle of runs, steps and messages for one response of an upstream that only sends content. */
export class RunBuilder {
  readonly out: DecodeContext;
  readonly response: ResponseState;
  readonly steps: Steps;
  readonly messages: Messages;
  readonly calls: Calls;
  /** A running count of tokens. Some upstreams send one with each delta, so it enters the response only at the end. */
  usage: Usage | undefined;
  readonly #finishedChoices = new Set<number>();
  #doubtsStop = false;

  constructor(out: DecodeContext, response: ResponseState, synthetic?: true) {
    this.out = out;
    this.response = response;
    this.steps = new Steps(out, response, (stepId) => this.calls.ofStep(stepId));
    this.steps.synthetic = synthetic;
    this.messages = new Messages(this.steps);
    this.calls = new Calls(response, this.steps);
  }

  /** Whether the upstream has said how the response ends, in every choice. */
  get hasEnding(): boolean {
    const { ending, openLanes = [] } = this.response;
    return ending !== undefined && (ending.status === "failed" || openLanes.length === 0);
  }

  /** The choice in which to write what this sub-agent says and calls. Its events then name it. */
  choiceOf(subagent: Subagent | undefined): number {
    if (!subagent) return 0;
    this.response.subagents ??= [];
    const { subagents } = this.response;
    const known = subagents.findLastIndex(({ id }) => id === subagent.id);
    return SUBAGENT_CHOICES + (known < 0 ? subagents.push(subagent) - 1 : known);
  }

  announce(kind: "run.created" | "run.queued" | "run.in_progress", status: string): void {
    this.steps.emit(kind, defined({ status, model: this.response.model }));
  }

  reason(choiceIndex: number, part: number, text: string | undefined): void {
    if (!text) return;
    const step = this.steps.find("reasoning", choiceIndex) ?? this.steps.open("reasoning", choiceIndex);
    step.firstPart ??= part;
    this.steps.emit("reasoning.delta", { index: Math.max(0, part - step.firstPart), text }, step);
  }

  /** Notes how the response ends. A failure stands, and so does any other ending against a later plain stop. */
  endAs(ending: Ending): void {
    const known = this.response.ending;
    if (known && ending.status === "completed") return;
    const explainsFailure = known && lacksReason(known) && !lacksReason(ending);
    if (known?.status !== "failed" || explainsFailure) this.response.ending = ending;
  }

  /** Follows one of a response's choices through a chunk, which may have had content and a finish reason. */
  advance(choiceIndex: number, hadContent: boolean, ending: Ending | undefined): void {
    const { response } = this;
    const choices = response.openLanes ?? [];
    if (!ending) {
      if (choices.includes(choiceIndex) || (!hadContent && this.#finishedChoices.has(choiceIndex))) return;
      response.openLanes = [...choices, choiceIndex];
      this.#finishedChoices.delete(choiceIndex);
      return;
    }
    // Some gateways say "stop" on every chunk, so a stop that comes with content, or before any, closes nothing.
    this.#doubtsStop ||= hadContent || !response.steps.some((step) => step.lane === choiceIndex);
    response.openLanes = choices.filter((other) => other !== choiceIndex);
    this.#finishedChoices.add(choiceIndex);
    this.endAs(ending);
    if (ending.status === "incomplete" || (ending.status === "completed" && !this.#doubtsStop)) {
      this.steps.closeChoice(choiceIndex, ending);
    }
  }

  /** Shows the answers that the upstream has taken, by call id. */
  answer(outputs: Map<string, string>, approvals = new Map<string, boolean>()): void {
    this.response.answered = true;
    this.calls.answer(outputs, approvals);
  }

  /** Sends all that is held back. */
  flush(): void {
    this.calls.flush();
    this.messages.flush();
  }

  /** Ends the response: its run ends too, or waits. */
  finish({ remembered, reply, interrupts }: Finish = {}): void {
    const { response, steps } = this;
    this.flush();
    response.usage = this.usage ?? response.usage;
    response.remembered = remembered;
    const ending = response.ending ?? { status: "completed" };
    const common = { model: response.model, usage: sumUsage(response.earlierUsage, response.usage) };
    const toolCalls = ending.status === "completed" ? this.calls.waiting() : [];
    if (!toolCalls.length && !interrupts) {
      if (ending.status === "incomplete") steps.closeAll((step) => this.#finishedChoices.has(step.lane));
      steps.closeAll(() => true, ending);
      steps.emit(`run.${ending.status}`, defined({ ...ending, ...common, responseId: laterResponseId(response) }));
      return;
    }
    steps.closeAll((step) => !steps.hasCall(step, (slot) => slot.waits));
    const asked = toolCalls.filter((call) => !call.held);
    const isApproval = asked.length > 0 && asked.every(asksApproval);
    const action: Action = { type: isApproval ? "submit_tool_approval" : "submit_tool_outputs", toolCalls, interrupts };
    const reason = remembered ? undefined : "needs_new_run";
    response.waiting = true;
    // Nobody sends a request for a run in a feed.
    response.reply = this.out.interleaved ? undefined : reply?.(toolCalls);
    steps.emit(
      "run.requires_action",
      defined({ status: "requires_action", ...common, reason, action: defined(action) }),
    );
  }
}

/**
 * Gives a decoder a value of its own for each response. It is not stored, so deltas may change it; after a restart it
 * starts afresh.
 */
export function perResponse<T>(create: (builder: RunBuilder) => T): (builder: RunBuilder) => T {
  const values = new WeakMap<RunBuilder, T>();
  return (builder) => {
    let value = values.get(builder);
    if (value === undefined) {
      value = create(builder);
      values.set(builder, value);
    }
    return value;
  };
}
