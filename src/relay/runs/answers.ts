// A round is the calls that a run waits for at one time. An upstream takes their answers only all together, but they
// come one by one: a backend claims a call, asks the user about another, and brings outputs as its tools finish. These
// pure functions gather them, and refuse whatever would let a tool run twice or without its approval.

import { RelayError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { needsApproval } from "../../events/tool-calls.ts";
import type { Action, Answers, ToolCall } from "../../events/types.ts";

export type KeptOutput = Answers["outputs"][number] & { isShared: boolean };

/** What has been said about a round so far. It is stored until the upstream has taken the answers. */
export interface Gathered {
  outputs: KeptOutput[];
  approvals: Answers["approvals"];
  /** The calls that need an approval because the backend says so. The upstream knows nothing of that. */
  asked: string[];
  claims: { toolCallId: string; claimant: string; at: number }[];
}

export type Given = Omit<Gathered, "claims">;

export const NOTHING_GATHERED: Gathered = { outputs: [], approvals: [], asked: [], claims: [] };

/** What the model is told of a call that the backend asked about, and the user denied. */
const DENIED = { error: "The user denied this call." };

/** How long a claim keeps new runs away. Its backend may have died. */
const CLAIM_MS = 5 * 60_000;

const about = <T extends { toolCallId: string }>(entries: T[], id = ""): T | undefined =>
  entries.find(({ toolCallId }) => toolCallId === id);

export function needOf(action: Action, gathered: Gathered, call: ToolCall): "approval" | "output" | undefined {
  if (call.held || about(gathered.outputs, call.id)) return undefined;
  const isDecided = about(gathered.approvals, call.id) !== undefined;
  if (needsApproval(action, call)) return isDecided ? undefined : "approval";
  return gathered.asked.includes(call.id ?? "") && !isDecided ? "approval" : "output";
}

export const openCalls = (action: Action, gathered: Gathered): ToolCall[] =>
  action.toolCalls.filter((call) => needOf(action, gathered, call));

/** Whether these answers leave no waiting call open, and no question that is about none. */
export function answersAll({ toolCalls, interrupts = [] }: Action, { outputs, approvals }: Answers): boolean {
  const answered = new Set<string | undefined>([...outputs, ...approvals].map(({ toolCallId }) => toolCallId));
  const asked = [...toolCalls.filter(({ held }) => !held), ...interrupts.filter(({ toolCallId }) => !toolCallId)];
  return asked.length > 0 && asked.every(({ id }) => answered.has(id));
}

export interface GatherRules {
  /** Whether calls may be left open. */
  mayBePartial: boolean;
  /** Whether an error may name the calls. A token's ceiling can hide them. */
  seesCalls: boolean;
}

/** Adds answers and questions to a round, or throws if one of them is not what its call needs. */
export function gather(action: Action, before: Gathered, given: Given, rules: GatherRules): Gathered {
  const isHeld = (id: string): boolean => action.toolCalls.some((call) => call.held && call.id === id);
  // A client may approve all that it is shown, and two backends may ask about the same call.
  const approvals = given.approvals.filter(({ toolCallId, approve }) => !(approve && isHeld(toolCallId)));
  const asked = [...new Set(given.asked)].filter((id) => !before.asked.includes(id));

  const wanted = openCalls(action, before).map((call) => `${needOf(action, before, call)} ${call.id}`);
  const take = (answer: string): boolean =>
    wanted.includes(answer) && wanted.splice(wanted.indexOf(answer), 1).length > 0;
  const fits =
    given.outputs.every(({ toolCallId }) => take(`output ${toolCallId}`)) &&
    approvals.every(({ toolCallId }) => take(`approval ${toolCallId}`)) &&
    asked.every((id) => take(`output ${id}`) && !about(before.claims, id));
  if (!fits || (wanted.length > 0 && !rules.mayBePartial)) throw mismatch(action, before, rules);

  const denials = approvals
    .filter(({ toolCallId, approve }) => !approve && before.asked.includes(toolCallId))
    .map(({ toolCallId }) => ({ toolCallId, output: DENIED, isShared: false }));
  return {
    outputs: [...before.outputs, ...given.outputs, ...denials],
    approvals: [...before.approvals, ...approvals],
    asked: [...before.asked, ...asked],
    claims: before.claims,
  };
}

function mismatch(action: Action, gathered: Gathered, { seesCalls }: GatherRules): RelayError {
  const listed = openCalls(action, gathered).map((call) => {
    const isClaimed = about(gathered.claims, call.id) !== undefined;
    const name = `${call.name ?? call.type}${isClaimed ? ", claimed" : ""}`;
    return `an ${needOf(action, gathered, call)} for ${quote(call.id ?? "", 256)} (${name})`;
  });
  const needs = seesCalls ? ` The run needs ${listed.join(", ")}.` : "";
  return new RelayError("outputs_mismatch", `Answer each waiting call exactly once.${needs}`);
}

/** Gives a claimant those of the calls that need an output and are nobody else's. A claim is never given up, and a repeat renews it. */
export function claim(
  action: Action,
  before: Gathered,
  { toolCallIds, claimant, now }: { toolCallIds: string[]; claimant: string; now: number },
): { gathered: Gathered; toolCallIds: string[] } {
  const needsOutput = (id: string): boolean =>
    action.toolCalls.some((call) => call.id === id && needOf(action, before, call) === "output");
  const wanted = [...new Set(toolCallIds)].filter(needsOutput);
  const granted = wanted.filter((id) => (about(before.claims, id)?.claimant ?? claimant) === claimant);
  const others = before.claims.filter(({ toolCallId }) => !granted.includes(toolCallId));
  const claims = [...others, ...granted.map((toolCallId) => ({ toolCallId, claimant, at: now }))];
  return { gathered: { ...before, claims }, toolCallIds: granted };
}

/** Until when a tool is taken to be running, if one is. */
export function claimedUntil({ claims, outputs }: Gathered): number | undefined {
  const running = claims.findLast(({ toolCallId }) => !about(outputs, toolCallId));
  return running && running.at + CLAIM_MS;
}

/** A call with what has been said about its approval. Once approved it waits for an output, like any other. */
export function withDecision(call: ToolCall, { asked, approvals }: Gathered): ToolCall {
  const decision = about(approvals, call.id);
  if (decision) return { ...call, approved: decision.approve };
  return asked.includes(call.id ?? "") ? { ...call, needsApproval: true } : call;
}

/** The answers as the upstream gets them. */
export const answersForUpstream = ({ outputs, approvals, asked }: Gathered): Answers => ({
  outputs: outputs.map(({ toolCallId, output, isError }) => ({ toolCallId, output, isError })),
  approvals: approvals.filter(({ toolCallId }) => !asked.includes(toolCallId)),
});
