// What becomes of a run's tool calls, told once for every chat format.

import { obj, str } from "../../../base/json.ts";
import { needsApproval, nextCallKey } from "../../../events/tool-calls.ts";
import type { Action, Subagent, ToolCall } from "../../../events/types.ts";

export interface ChatCall {
  /** The upstream's id. A later call of the run may have the same. */
  id: string;
  /** Unique in the run: see `nextCallKey`. */
  key: string;
  /** It began while an earlier call with its id was still under way. */
  isTwin: boolean;
  /** The id under which the upstream ran it after an approval. */
  alias?: string;
  name: string;
  stepId?: string;
  subagent?: Subagent;
  /** Kept until the call is settled. */
  arguments: string;
  result?: Pick<ToolCall, "output" | "details">;
  hasInput?: boolean;
  /** What the run waited for. */
  needs?: "approval" | "output";
  approved?: boolean;
  /** `final` once no later event can add to it. */
  settled?: "for now" | "final";
}

/** The step that an event belongs to. */
interface CallSite {
  stepId: string;
  subagent?: Subagent;
}

/** What happens to a call, in this order. It ends in one of the last three, which is restated if its output is late. */
export type CallNews =
  | { is: "started" }
  | { is: "renamed" }
  | { is: "extended"; text: string }
  | { is: "ready" }
  | { is: "asked" }
  | { is: "decided" }
  | { is: "done" }
  | { is: "denied" }
  | { is: "failed"; why: string };

export interface CallsState {
  /** By step and index. */
  byPlace: Map<string, ChatCall>;
  /** The latest call with each id. */
  byId: Map<string, ChatCall>;
  /** How many calls have had each id. */
  uses: Map<string, number>;
  unsettled: Set<ChatCall>;
  /** Their step has completed without an output. Only what follows tells whether they were run. */
  unsure: Set<ChatCall>;
}

export const noCalls = (): CallsState => ({
  byPlace: new Map(),
  byId: new Map(),
  uses: new Map(),
  unsettled: new Set(),
  unsure: new Set(),
});

/** `copyOf` gives the same copy each time that it is given a call. */
export function copyCalls(state: CallsState, copyOf: (call: ChatCall) => ChatCall): CallsState {
  const copy = { ...noCalls(), uses: new Map(state.uses) };
  for (const [place, call] of state.byPlace) copy.byPlace.set(place, copyOf(call));
  for (const [id, call] of state.byId) copy.byId.set(id, copyOf(call));
  for (const call of state.unsettled) copy.unsettled.add(copyOf(call));
  for (const call of state.unsure) copy.unsure.add(copyOf(call));
  return copy;
}

/** An event that is not `shown` adds no content, but still moves on the calls that the reader knows. */
export class ChatCalls {
  readonly #state: CallsState;
  readonly #tell: (call: ChatCall, news: CallNews) => void;

  constructor(state: CallsState, tell: (call: ChatCall, news: CallNews) => void) {
    this.#state = state;
    this.#tell = tell;
  }

  extend(site: CallSite, fragment: ToolCall): void {
    const call = this.#find(site, fragment, false) ?? this.#start(fragment, site);
    if (!call.hasInput) this.#append(call, fragment.name, fragment.arguments);
    this.#learn(call, fragment);
    if (call.hasInput && fragment.output !== undefined) this.#complete(call);
  }

  /** Takes a call from the event that closes its step. */
  close(site: CallSite, whole: ToolCall, status: string, shown: boolean): void {
    const call = this.#find(site, whole, true) ?? (shown ? this.#start(whole, site) : undefined);
    if (!call || call.settled === "final") return;
    if (shown) this.#restate(call, whole);
    this.#ready(call);
    if (shown) this.#learn(call, whole);
    if (call.result?.output !== undefined) this.#complete(call);
    else if (!shown) this.#settle(call);
    else if (call.settled && call.needs) return;
    else if (status !== "completed") this.#fail(call, `The step ended as ${status}.`);
    else if (call.needs === "output") this.#complete(call);
    else if (!isUndecided(call)) this.#state.unsure.add(call);
  }

  /** Gives those of the waiting calls that the reader knows. */
  wait(action: Action, shown: boolean): ChatCall[] {
    const known = this.#match(action.toolCalls);
    const waiting = action.toolCalls.flatMap((whole, index) => {
      const call = known[index] ?? (shown ? this.#start(whole) : undefined);
      if (!call) return [];
      this.#state.unsure.delete(call);
      if (shown) this.#restate(call, whole);
      if (whole.held) return [];
      if (shown && whole.approved !== undefined) this.#decide(call, whole.approved);
      if (needsApproval(action, whole)) this.#ask(call);
      else call.needs = "output";
      return [call];
    });
    for (const call of this.#state.unsure) this.#complete(call);
    // The upstream has run the other calls of the step. `useChat` sends no approval while one of them has no result.
    const asks = waiting.some(isUndecided);
    for (const call of this.#state.unsettled) {
      this.#ready(call);
      const wasRunUpstream = !call.needs && (asks || call.result?.output !== undefined);
      const wasAnswered = call.needs === "output" && !waiting.includes(call);
      if (wasRunUpstream || wasAnswered) this.#complete(call);
    }
    return waiting;
  }

  /** An agent has gone on past its calls that gave no output, so they were run. */
  goOn({ stepId, subagent }: CallSite): void {
    for (const call of this.#state.unsure) {
      if (call.stepId !== stepId && call.subagent?.id === subagent?.id) this.#complete(call);
    }
  }

  end(status: string): void {
    for (const call of this.#state.unsettled) {
      const wasRun = this.#state.unsure.has(call) ? status !== "incomplete" || call.needs : status === "completed";
      this.#ready(call);
      if (call.result?.output !== undefined || (wasRun && !isUndecided(call))) this.#complete(call);
      else this.#fail(call, `The run ended as ${status} before this call had a result.`);
    }
  }

  /** The unsettled call for each of those that a wait lists. Calls that share an id are matched in their order. */
  #match(listed: ToolCall[]): (ChatCall | undefined)[] {
    const unsettled = [...this.#state.unsettled];
    const unsettledById = Map.groupBy(unsettled, (call) => call.id);
    const listedById = Map.groupBy(listed, (whole) => whole.id);
    return listed.map((whole) => {
      if (!whole.id) return unsettled.findLast((call) => call.id === placeOf(call.stepId, whole));
      const twins = listedById.get(whole.id) ?? [];
      return unsettledById.get(whole.id)?.at(twins.indexOf(whole) - twins.length);
    });
  }

  #find({ stepId, subagent }: CallSite, given: ToolCall, isWhole: boolean): ChatCall | undefined {
    const place = placeOf(stepId, given);
    const placed = this.#state.byPlace.get(place);
    if (placed && (!given.id || [placed.id, placed.alias].includes(given.id) || placed.id === place)) return placed;
    // In logs from earlier versions, an approved call is run as a second call that names the first.
    const request = this.#state.byId.get(str(obj(given.details).approval_request_id) ?? "");
    const call = request ?? this.#state.byId.get(given.id ?? "");
    if (!call) return undefined;
    if (call.stepId && call.subagent?.id !== subagent?.id) return undefined;
    const isSameCall = call.stepId === stepId ? isWhole : goesOnAs(call, given);
    if (!request && !isSameCall) return undefined;
    if (request) this.#decide(Object.assign(call, { alias: given.id }), true);
    call.stepId = stepId;
    this.#state.byPlace.set(place, call);
    return call;
  }

  #start(given: ToolCall, { stepId, subagent }: Partial<CallSite> = {}): ChatCall {
    const { byId, byPlace, unsettled, uses } = this.#state;
    const id = given.id || placeOf(stepId, given);
    const earlier = byId.get(id);
    const isTwin = earlier !== undefined && !earlier.settled && !earlier.needs;
    const key = nextCallKey(uses, id);
    const call: ChatCall = { id, key, isTwin, name: given.name ?? given.type, stepId, subagent, arguments: "" };
    byId.set(id, call);
    if (stepId !== undefined) byPlace.set(placeOf(stepId, given), call);
    unsettled.add(call);
    this.#tell(call, { is: "started" });
    return call;
  }

  #append(call: ChatCall, name: string | undefined, text = ""): void {
    if (name && name !== call.name) {
      call.name = name;
      this.#tell(call, { is: "renamed" });
    }
    call.arguments += text;
    if (text) this.#tell(call, { is: "extended", text });
  }

  /** Tells what the fragments left out of the whole call. */
  #restate(call: ChatCall, { name, arguments: whole }: ToolCall): void {
    if (call.hasInput) return;
    this.#append(call, name, whole?.startsWith(call.arguments) ? whole.slice(call.arguments.length) : "");
    call.arguments = whole || call.arguments;
  }

  #ready(call: ChatCall): void {
    if (call.hasInput) return;
    call.hasInput = true;
    this.#tell(call, { is: "ready" });
  }

  #learn(call: ChatCall, { output, details, approved }: ToolCall): void {
    if (call.settled === "final") return;
    call.result = { output: output ?? call.result?.output, details: details ?? call.result?.details };
    if (approved !== undefined) this.#decide(call, approved);
  }

  #ask(call: ChatCall): void {
    if (call.needs === "approval") return;
    call.needs = "approval";
    this.#ready(call);
    this.#tell(call, { is: "asked" });
  }

  #decide(call: ChatCall, approved: boolean): void {
    if (call.approved !== undefined) return;
    this.#ask(call);
    call.approved = approved;
    this.#tell(call, { is: "decided" });
    if (!approved) this.#settle(call, { is: "denied" });
  }

  #complete(call: ChatCall): void {
    const hasOutput = call.result?.output !== undefined;
    if (call.settled === "final" || (call.settled && !hasOutput)) return;
    if (isUndecided(call)) this.#decide(call, true);
    const { output, details } = call.result ?? {};
    this.#settle(call, details?.isError ? { is: "failed", why: output || "The tool failed." } : { is: "done" });
    if (!hasOutput) call.settled = "for now";
  }

  /** A call that was never approved was never run, which a client can only show as denied. */
  #fail(call: ChatCall, why: string): void {
    if (isUndecided(call)) this.#decide(call, false);
    else this.#settle(call, { is: "failed", why });
  }

  #settle(call: ChatCall, news?: CallNews): void {
    if (call.settled === "final") return;
    if (news) this.#tell(call, news);
    Object.assign(call, { settled: "final", arguments: "", result: undefined });
    this.#state.unsettled.delete(call);
    this.#state.unsure.delete(call);
  }
}

const placeOf = (stepId: string | undefined, { index }: ToolCall): string => `${stepId ?? "action"}/${index}`;

/** Whether a call in a later step is the earlier one with its id, and not a new one. */
function goesOnAs(earlier: ChatCall, given: ToolCall): boolean {
  if (earlier.settled === "final") return false;
  return !earlier.stepId || earlier.needs === "approval" || !given.name || given.output !== undefined;
}

const isUndecided = (call: ChatCall): boolean => call.needs === "approval" && call.approved === undefined;
