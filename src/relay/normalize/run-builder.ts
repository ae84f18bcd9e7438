import type { Json } from "../../base/json.ts";
import { asksApproval } from "../../events/tool-calls.ts";
import type { Action, Interrupt, ToolCall, Usage } from "../../events/types.ts";
import { Calls } from "./calls.ts";
import type { Output } from "./dialect.ts";
import { Messages } from "./messages.ts";
import type { Ending, Turn } from "./response-state.ts";
import { defined, sumUsage } from "./shapes.ts";
import { Steps } from "./steps.ts";

export interface Finish {
  /** The upstream remembers the response, so that answers alone continue it. */
  remembered?: boolean;
  /** Gives the model's turn for the next request, if the run waits for these calls. */
  reply?(calls: ToolCall[]): Json | undefined;
  interrupts?: Interrupt[];
}

/** Builds Azure's life cycle of runs, steps and messages for one response of an upstream that only sends content. */
export class Composer {
  readonly out: Output;
  readonly turn: Turn;
  readonly steps: Steps;
  readonly messages: Messages;
  readonly calls: Calls;
  /** A running count of tokens. Some upstreams send one with each delta, so it enters the turn only at the end. */
  usage: Usage | undefined;
  readonly #finishedLanes = new Set<number>();
  #doubtsStop = false;

  constructor(out: Output, turn: Turn, synthetic?: true) {
    this.out = out;
    this.turn = turn;
    this.steps = new Steps(out, turn, (stepId) => this.calls.ofStep(stepId));
    this.steps.synthetic = synthetic;
    this.messages = new Messages(this.steps);
    this.calls = new Calls(turn, this.steps);
  }

  /** Whether the upstream has said how the response ends, in every lane. */
  get hasEnding(): boolean {
    const { ending, openLanes = [] } = this.turn;
    return ending !== undefined && (ending.status === "failed" || openLanes.length === 0);
  }

  announce(kind: "run.created" | "run.queued" | "run.in_progress", status: string): void {
    this.steps.emit(kind, defined({ status, model: this.turn.model }));
  }

  reason(lane: number, part: number, text: string | undefined): void {
    if (!text) return;
    const step = this.steps.find("reasoning", lane) ?? this.steps.open("reasoning", lane);
    step.firstPart ??= part;
    this.steps.emit("reasoning.delta", { index: Math.max(0, part - step.firstPart), text }, step);
  }

  /** Notes how the response ends. A failure stands, and so does any other ending against a later plain stop. */
  endAs(ending: Ending): void {
    const known = this.turn.ending;
    if (!known || (known.status !== "failed" && ending.status !== "completed")) this.turn.ending = ending;
  }

  /** Follows one of a response's choices through a chunk, which may have had content and a finish reason. */
  advance(lane: number, hadContent: boolean, ending: Ending | undefined): void {
    const { turn } = this;
    const lanes = turn.openLanes ?? [];
    if (!ending) {
      if (lanes.includes(lane) || (!hadContent && this.#finishedLanes.has(lane))) return;
      turn.openLanes = [...lanes, lane];
      this.#finishedLanes.delete(lane);
      return;
    }
    // Some gateways say "stop" on every chunk, so a stop that comes with content, or before any, closes nothing.
    this.#doubtsStop ||= hadContent || !turn.steps.some((step) => step.lane === lane);
    turn.openLanes = lanes.filter((other) => other !== lane);
    this.#finishedLanes.add(lane);
    this.endAs(ending);
    if (ending.status === "incomplete" || (ending.status === "completed" && !this.#doubtsStop)) {
      this.steps.closeLane(lane, ending);
    }
  }

  /** Shows the answers that the upstream has taken, by call id. */
  answer(outputs: Map<string, string>, approvals = new Map<string, boolean>()): void {
    this.turn.answered = true;
    this.calls.answer(outputs, approvals);
  }

  /** Sends all that is held back. */
  flush(): void {
    this.calls.flush();
    this.messages.flush();
  }

  /** Ends the response: its run ends too, or waits. */
  finish({ remembered, reply, interrupts }: Finish = {}): void {
    const { turn, steps } = this;
    this.flush();
    turn.usage = this.usage ?? turn.usage;
    const ending = turn.ending ?? { status: "completed" };
    const common = { model: turn.model, usage: sumUsage(turn.earlierUsage, turn.usage) };
    const toolCalls = ending.status === "completed" ? this.calls.waiting() : [];
    if (!toolCalls.length && !interrupts) {
      if (ending.status === "incomplete") steps.closeAll((step) => this.#finishedLanes.has(step.lane));
      steps.closeAll(() => true, ending);
      steps.emit(`run.${ending.status}`, defined({ ...ending, ...common }));
      return;
    }
    steps.closeAll((step) => !steps.hasCall(step, (slot) => slot.waits));
    const isApproval = toolCalls.length > 0 && toolCalls.every(asksApproval);
    const action: Action = { type: isApproval ? "submit_tool_approval" : "submit_tool_outputs", toolCalls, interrupts };
    const reason = remembered ? undefined : "needs_new_run";
    turn.waiting = true;
    // Nobody sends a request for a run in a feed.
    turn.reply = this.out.interleaved ? undefined : reply?.(toolCalls);
    steps.emit(
      "run.requires_action",
      defined({ status: "requires_action", ...common, reason, action: defined(action) }),
    );
  }
}

/**
 * Gives a dialect a value of its own for each response. It is not stored, so deltas may change it; after a restart it
 * starts afresh.
 */
export function perResponse<T>(create: (composer: Composer) => T): (composer: Composer) => T {
  const values = new WeakMap<Composer, T>();
  return (composer) => {
    let value = values.get(composer);
    if (value === undefined) {
      value = create(composer);
      values.set(composer, value);
    }
    return value;
  };
}
