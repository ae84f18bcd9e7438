import { asksApproval } from "../../events/tool-calls.ts";
import type { ToolCall } from "../../events/types.ts";
import { HeldArguments, isDoubtful, isSameJson, NO_ARGUMENTS, ObjectScanner } from "./arguments.ts";
import { digest } from "./digest.ts";
import { type CallProgress, callsSoFar, missingFragment } from "./progress.ts";
import { type CallSlot, EARLIER_CHOICE, type ResponseState } from "./response-state.ts";
import { defined } from "./shapes.ts";
import type { Steps } from "./steps.ts";

const MOST_EARLIER_CALLS = 64;

/** The tool calls of a response: their fragments, their outputs and the answers to them. */
export class Calls {
  readonly #response: ResponseState;
  readonly #steps: Steps;
  readonly #held = new Map<CallSlot, HeldArguments>();
  /** Each has seen all the pieces of its call, held or not. */
  readonly #scanners = new WeakMap<CallSlot, ObjectScanner>();

  constructor(response: ResponseState, steps: Steps) {
    this.#response = response;
    this.#steps = steps;
  }

  /** The newest call that matches, also among those of earlier responses that lack their output. */
  find(match: (slot: CallSlot) => boolean): CallSlot | undefined {
    return this.#response.calls.findLast(match) ?? this.#response.earlierCalls?.findLast(match);
  }

  withKey(key: string | undefined): CallSlot | undefined {
    return key ? this.find((slot) => slot.key === key) : undefined;
  }

  withId(id: string | undefined): CallSlot | undefined {
    return id ? this.find((slot) => slot.id === id) : undefined;
  }

  isEarlier(slot: CallSlot): boolean {
    return this.#response.earlierCalls?.includes(slot) ?? false;
  }

  nameOf(slot: CallSlot): string | undefined {
    return this.#progress(slot)?.call.name;
  }

  argumentsOf(slot: CallSlot): string {
    return slot.arguments ?? this.#held.get(slot)?.whole ?? this.#progress(slot)?.call.arguments ?? "";
  }

  hasArguments(slot: CallSlot): boolean {
    return this.#scannerOf(slot).length > 0;
  }

  /** Whether the arguments so far are a whole object. It costs the same however long they are. */
  hasWholeArguments(slot: CallSlot): boolean {
    return this.#scannerOf(slot).isWhole || (this.#held.get(slot)?.isWholeAsReplaced ?? false);
  }

  /** With `mayRepeat`, the arguments are only a first piece, which later ones may take back. */
  start(choiceIndex: number, key: string, call: Omit<ToolCall, "index">, waits: boolean, mayRepeat = false): CallSlot {
    const { stepId } = this.#steps.find("tool_calls", choiceIndex) ?? this.#steps.open("tool_calls", choiceIndex);
    const index = (this.#response.calls.findLast((slot) => slot.stepId === stepId)?.index ?? -1) + 1;
    const slot: CallSlot = { key, id: call.id, stepId, index, type: call.type, waits };
    this.#response.calls.push(slot);
    const isHeld = mayRepeat && call.arguments === NO_ARGUMENTS;
    this.extend(slot, isHeld ? { ...call, arguments: "" } : call);
    if (isHeld) this.append(slot, NO_ARGUMENTS);
    return slot;
  }

  /** An id for the call that starts next, for upstreams that give none. */
  nextId(): string {
    const { calls, responseId } = this.#response;
    const place = `${responseId}/${this.#steps.run?.steps.size}`;
    return `call_${digest(place).toString(36)}_${calls.length}`;
  }

  extend(slot: CallSlot, fragment: Partial<ToolCall>): void {
    const { stepId, index, type } = slot;
    if (fragment.id) slot.id = fragment.id;
    if (fragment.arguments) this.#scanners.delete(slot);
    if (fragment.output !== undefined) slot.hasOutput = true;
    if (fragment.needsApproval) slot.needsApproval = true;
    if (fragment.approved !== undefined) slot.approved = fragment.approved;
    this.#steps.emit("step.delta", { toolCalls: [defined({ ...fragment, index, type })] }, { stepId });
  }

  /** Adds a piece of the arguments. Pieces that repeat earlier ones count once. */
  append(slot: CallSlot, piece: string | undefined): void {
    if (!piece || this.isEarlier(slot)) return;
    const { stepId, index, type } = slot;
    const scanner = this.#scannerOf(slot);
    let held = this.#held.get(slot);
    if (!held && piece[0] === "{" && type !== "custom" && type !== "code_interpreter") {
      const { call, length = 0 } = this.#progress(slot) ?? {};
      const sent = call?.arguments ?? "";
      if (sent.length === length && isDoubtful(piece, sent, scanner)) held = new HeldArguments(sent);
      if (held) this.#held.set(slot, held);
    }
    if (!held) this.#steps.emit("step.delta", { toolCalls: [{ index, type, arguments: piece }] }, { stepId });
    scanner.add(piece);
    held?.add(piece);
    if (held?.isFull) this.flush(slot);
  }

  /** Sends the pieces that were held back: of one call, or of all. */
  flush(only?: CallSlot): void {
    for (const [slot, held] of this.#held) {
      if (only && slot !== only) continue;
      this.#held.delete(slot);
      this.#scanners.delete(slot);
      const rest = held.whole.slice(this.#progress(slot)?.length);
      if (rest) this.extend(slot, { arguments: rest });
    }
  }

  /** The arguments have ended. A call that got none has an empty object. */
  endArguments(slot: CallSlot): void {
    this.flush(slot);
    if (this.#progress(slot)?.length === 0) this.complete(slot, { arguments: NO_ARGUMENTS });
  }

  /** Sends what the fragments of a call left out of the whole. */
  complete(slot: CallSlot, whole: Partial<ToolCall>): void {
    const step = this.#steps.run?.steps.get(slot.stepId);
    if (!step?.open) {
      this.#completeLate(slot, whole);
      return;
    }
    const given = this.isEarlier(slot) ? undefined : whole.arguments;
    if (given && given !== NO_ARGUMENTS) this.#held.delete(slot);
    else this.flush(slot);
    const sent = this.#progress(slot)?.call.arguments ?? "";
    const continues = given?.startsWith(sent);
    // A fragment cannot take back what was sent, so the closing event and the action put it right.
    if (given && !continues && given !== NO_ARGUMENTS && !isSameJson(sent, given)) slot.arguments = given;
    const { index, type } = slot;
    const fragment = missingFragment(step, { ...whole, index, type, arguments: continues ? given : undefined });
    if (fragment) this.extend(slot, fragment);
  }

  /** The upstream has run the call, or settled it in another way, so nobody has to answer it. */
  resolve(slot: CallSlot, result: Partial<ToolCall> = {}): void {
    // An output replaces a preliminary one, also after the step has closed.
    if (result.output !== undefined) slot.hasOutput = false;
    this.complete(slot, result);
    slot.waits = false;
    slot.running = undefined;
    if (this.isEarlier(slot)) this.#steps.closeChoice(EARLIER_CHOICE);
  }

  /** A step's calls as they stand. */
  ofStep(stepId: string): ToolCall[] {
    const slots = [...(this.#response.earlierCalls ?? []), ...this.#response.calls].filter(
      (slot) => slot.stepId === stepId,
    );
    for (const slot of slots) this.flush(slot);
    const restated = new Map(slots.map((slot) => [slot.index, slot.arguments]));
    return callsSoFar(this.#steps.run?.steps.get(stepId)).map((call) =>
      defined({ ...call, arguments: restated.get(call.index) ?? call.arguments }),
    );
  }

  /** The calls that the caller has to answer, each with an id to answer it by. */
  waiting(): ToolCall[] {
    this.flush();
    return this.#response.calls.flatMap((slot) => {
      if (!slot.waits) return [];
      const { stepId, index, type } = slot;
      if (!slot.id) this.extend(slot, { id: `call_${digest(stepId).toString(36)}_${index}` });
      const call = this.#progress(slot)?.call ?? { index, id: slot.id, type };
      const needsApproval = slot.approved ? undefined : call.needsApproval;
      return defined({ ...call, arguments: slot.arguments ?? call.arguments, needsApproval });
    });
  }

  /** Shows the answers on their calls. The step of an approved call stays open for that call's output. */
  answer(outputs: Map<string, string>, approvals: Map<string, boolean>): void {
    for (const step of [...this.#response.steps]) {
      const slots = this.#response.calls.filter((slot) => slot.waits && slot.stepId === step.stepId);
      for (const slot of slots) slot.approved = approvals.get(slot.id ?? "");
      const answers = new Map(
        slots.map(({ id = "", index, approved }) => [index, defined({ output: outputs.get(id), approved })]),
      );
      if (slots.some((slot) => slot.approved)) {
        for (const slot of slots) this.complete(slot, answers.get(slot.index) ?? {});
      } else {
        const calls = this.ofStep(step.stepId).map((call) => ({ ...call, ...answers.get(call.index) }));
        this.#steps.close(step, undefined, { calls });
      }
    }
  }

  /** Closes the steps whose calls are all finished and forgets those calls, so that a long response's state stays small. */
  forgetFinished(choiceIndex: number): void {
    this.#steps.closeChoice(choiceIndex);
    const open = new Set(this.#response.steps.map(({ stepId }) => stepId));
    this.#response.calls = this.#response.calls.filter((slot) => slot.waits || slot.running || open.has(slot.stepId));
  }

  /** Makes room for the next response. With `echoed`, that response brings the outputs of the calls that waited. */
  carryOver(echoed: boolean): void {
    const response = this.#response;
    for (const slot of response.calls) {
      slot.running = (slot.waits && slot.approved !== false && (echoed || asksApproval(slot))) || undefined;
    }
    this.#steps.closeAll((step) => !this.#steps.hasCall(step, (slot) => slot.running === true));
    for (const step of response.steps) step.lane = EARLIER_CHOICE;
    // The output of a call that the caller answered comes in the next response or never, so a long run's state stays small.
    const older = (response.earlierCalls ?? []).filter((slot) => slot.running || !slot.waited);
    const latest = response.calls.map((slot) => ({ ...slot, waited: slot.waits || undefined }));
    const unfinished = [...older, ...latest].filter((slot) => slot.running || !slot.hasOutput);
    response.earlierCalls = unfinished.slice(-MOST_EARLIER_CALLS).map((slot) => ({ ...slot, key: "", waits: false }));
    response.calls = [];
  }

  /** After its step has closed, a call can still get its result. */
  #completeLate(slot: CallSlot, { output, details, approved }: Partial<ToolCall>): void {
    const result = output !== undefined && !slot.hasOutput ? { output, details } : {};
    const late = defined({ ...result, approved: approved === slot.approved ? undefined : approved });
    if (Object.keys(late).length) this.extend(slot, late);
  }

  #scannerOf(slot: CallSlot): ObjectScanner {
    let scanner = this.#scanners.get(slot);
    if (!scanner) {
      scanner = new ObjectScanner(this.argumentsOf(slot));
      this.#scanners.set(slot, scanner);
    }
    return scanner;
  }

  #progress({ stepId, index }: CallSlot): CallProgress | undefined {
    return this.#steps.run?.steps.get(stepId)?.calls.get(index);
  }
}
