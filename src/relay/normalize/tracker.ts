import { LIMITS } from "../../base/limits.ts";
import { isOfRun, isOpenStatus, isTerminal, phaseOf } from "../../events/kinds.ts";
import { extendCall } from "../../events/tool-calls.ts";
import { type Draft, type Ids, isRunEvent, isStepEvent, type MessageDelta, type ToolCall } from "../../events/types.ts";
import type { ContentBuffer, MessageProgress, RunProgress, StepProgress } from "./progress.ts";

/** What the engine spends on each appended piece of a string, in characters. */
const PIECE_COST = 32;
const ENDED_RUNS_REMEMBERED = 256;

/**
 * Follows the open runs through their normalized events and fills in the ids that an upstream leaves out.
 * It reads nothing else, so replaying the log rebuilds it after a restart.
 */
export class RunTracker {
  readonly open = new Map<string, RunProgress>();
  #ended = new Set<string>();
  #latest: Ids = {};
  #kept = 0;

  /** The run that an event without ids belongs to. */
  get current(): RunProgress | undefined {
    return this.open.get(this.#latest.runId ?? "");
  }

  /** Whether this event starts a run. Stragglers of an ended run do not. */
  opens({ kind, runId }: Draft): boolean {
    if (!runId || this.open.has(runId) || !isOfRun(kind)) return false;
    return kind === "run.created" || !this.#ended.has(runId);
  }

  hasEnded(runId: string): boolean {
    return this.#ended.has(runId);
  }

  /** A new upstream response begins, and inherits no ids from runs that are over. */
  forgetEnded(): void {
    this.#ended.clear();
    if (!this.current) this.#latest = {};
  }

  /** The start of the open runs was never seen, so what is known of their content is only a part. */
  forgetContent(): void {
    for (const run of this.open.values()) {
      for (const buffer of [...run.steps.values(), ...run.messages.values()]) buffer.truncated = true;
    }
  }

  /** The short way through `observe`, for a delta of the current run's known content. Tells whether the event is one. */
  extend(draft: Draft): boolean {
    const { kind } = draft;
    if (kind !== "message.delta" && kind !== "reasoning.delta" && kind !== "step.delta") return false;
    const run = this.current;
    if (!run || run.parked || !this.#isSurelyOf(run, draft)) return false;
    if (kind === "message.delta") {
      const message = run.messages.get(draft.messageId ?? "");
      if (!message?.announced) return false;
      draft.stepId ??= message.stepId;
      attribute(draft, message);
      this.#extendMessage(message, draft.data);
    } else if (kind === "step.delta") {
      const step = run.steps.get(draft.stepId ?? "");
      if (!step) return false;
      attribute(draft, step);
      for (const call of draft.data.toolCalls) this.#extendCall(step, call);
    } else observeReasoning(run, draft);
    draft.runId = run.id;
    draft.threadId ??= run.threadId;
    return true;
  }

  observe(draft: Draft): void {
    if (draft.runId && this.opens(draft)) {
      this.open.set(draft.runId, { id: draft.runId, status: "in_progress", steps: new Map(), messages: new Map() });
    }
    if (draft.kind === "thread.created") return;
    const run = this.#ownerOf(draft);
    draft.runId ??= run?.id ?? this.#latest.runId;
    draft.threadId ??= run?.threadId ?? (draft.runId === this.#latest.runId ? this.#latest.threadId : undefined);
    if (!run) return;
    run.threadId ??= draft.threadId;
    this.#latest = { runId: run.id, threadId: run.threadId };

    this.#observeIn(run, draft);
  }

  #observeIn(run: RunProgress, draft: Draft): void {
    if (isRunEvent(draft)) {
      const { status, action, expiresAt } = draft.data;
      Object.assign(run, { status, action, expiresAt, parked: false });
      if (isTerminal(draft.kind)) this.#end(run);
    } else if (draft.kind === "stream.done") run.parked = run.status === "requires_action";
    else if (draft.kind.startsWith("step.") && draft.stepId) this.#observeStep(run, draft.stepId, draft);
    else if (draft.kind.startsWith("message.") && draft.messageId) this.#observeMessage(run, draft.messageId, draft);
    else if (draft.kind === "reasoning.delta") observeReasoning(run, draft);
  }

  #isSurelyOf(run: RunProgress, { runId }: Ids): boolean {
    return runId ? runId === run.id : this.open.size === 1;
  }

  #ownerOf({ runId, stepId = "", messageId = "" }: Ids): RunProgress | undefined {
    if (runId) return this.open.get(runId);
    for (const run of this.open.values()) if (run.messages.has(messageId) || run.steps.has(stepId)) return run;
    return this.current;
  }

  #observeStep(run: RunProgress, stepId: string, draft: Draft): void {
    // The response after a tool round starts with a step event, before any run event.
    if (run.parked) Object.assign(run, { status: "in_progress", action: undefined, parked: false });
    const step: StepProgress = run.steps.get(stepId) ?? { open: true, kept: 0, type: "tool_calls", calls: new Map() };
    run.steps.set(stepId, step);
    attribute(draft, step);
    if (isStepEvent(draft)) step.type = draft.data.type;
    step.messageId ??= draft.messageId;
    if (draft.messageId) messageOf(run, draft.messageId).stepId = stepId;
    if (draft.kind === "step.delta") for (const call of draft.data.toolCalls) this.#extendCall(step, call);
    else if (!isOpenStatus(phaseOf(draft.kind))) this.#close(step);
  }

  #observeMessage(run: RunProgress, messageId: string, draft: Draft): void {
    const message = messageOf(run, messageId);
    message.announced = true;
    attribute(draft, message);
    draft.stepId ??= message.stepId;
    if (draft.kind === "message.delta") this.#extendMessage(message, draft.data);
    else if (!isOpenStatus(phaseOf(draft.kind))) this.#close(message);
  }

  #extendCall(step: StepProgress, fragment: ToolCall): void {
    const { call, length } = step.calls.get(fragment.index) ?? { length: 0 };
    const added = fragment.arguments?.length ?? 0;
    const fits = this.#keep(step, added + (fragment.output?.length ?? 0));
    const extended = extendCall(call, fragment);
    if (!fits) Object.assign(extended, { arguments: undefined, output: undefined });
    step.calls.set(fragment.index, { call: extended, length: length + added });
  }

  #extendMessage(message: MessageProgress, { text = "", citations, files }: MessageDelta): void {
    message.sent.length += text.length;
    message.sent.citations += citations?.length ?? 0;
    message.sent.files += files?.length ?? 0;
    if (!this.#keep(message, text.length + (citations || files ? JSON.stringify([citations, files]).length : 0))) {
      Object.assign(message, { text: "", citations: [], files: [] });
      return;
    }
    message.text += text;
    if (citations) message.citations = message.citations.concat(citations);
    if (files) message.files = message.files.concat(files);
  }

  #keep(buffer: ContentBuffer, chars: number): boolean {
    if (!buffer.open || buffer.truncated) return false;
    buffer.kept += chars + PIECE_COST;
    this.#kept += chars + PIECE_COST;
    if (this.#kept <= LIMITS.keptChars) return true;
    buffer.truncated = true;
    this.#release(buffer);
    return false;
  }

  #close(buffer: StepProgress | MessageProgress): void {
    buffer.open = false;
    this.#release(buffer);
    if ("calls" in buffer) buffer.calls.clear();
    else Object.assign(buffer, { text: "", citations: [], files: [] });
  }

  #release(buffer: ContentBuffer): void {
    this.#kept -= buffer.kept;
    buffer.kept = 0;
  }

  #end(run: RunProgress): void {
    for (const buffer of [...run.steps.values(), ...run.messages.values()]) this.#release(buffer);
    this.open.delete(run.id);
    this.#ended.add(run.id);
    if (this.#ended.size > ENDED_RUNS_REMEMBERED) this.#ended.delete(this.#ended.values().next().value ?? "");
  }
}

/** The event that opens a step or message names its sub-agent, and the later ones inherit it. */
function attribute(draft: Draft, content: ContentBuffer | undefined): void {
  if (content?.subagent) draft.subagent = content.subagent;
  else if (content && draft.subagent) content.subagent = draft.subagent;
}

function observeReasoning(run: RunProgress, draft: Draft & { kind: "reasoning.delta" }): void {
  const step = run.steps.get(draft.stepId ?? "");
  if (!step) return;
  attribute(draft, step);
  step.reasoned = (step.reasoned ?? 0) + draft.data.text.length;
}

function messageOf(run: RunProgress, messageId: string): MessageProgress {
  let message = run.messages.get(messageId);
  if (!message) {
    const sent = { length: 0, citations: 0, files: 0 };
    message = { open: true, kept: 0, announced: false, text: "", citations: [], files: [], sent };
    run.messages.set(messageId, message);
  }
  return message;
}
