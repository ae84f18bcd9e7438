// A namespace says where in the graph a frame comes from, as `node:id|node:id`. What runs under the node `tools` was
// started by a tool and is a sub-agent. A subgraph under any other node speaks for the agent itself. No frame names
// the call that a sub-agent works for, so that is inferred, and left out where it is in doubt.

import { id } from "../../../base/json.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { defined } from "../../normalize/shapes.ts";
import { ownOf } from "./state.ts";

/** Up to the last `tools`, with the number that tells several graphs in one of its tasks apart. */
const SUBAGENT_NAMESPACE = /^(.*\|)?tools:[^|]*(\|\d+(?=\||$))?/;

export const subagentIdIn = (namespace: string): string | undefined => id(SUBAGENT_NAMESPACE.exec(namespace)?.[0]);

/** The choice in which to write what comes from this namespace, if that is not the first. */
export function choiceIn(namespace: string, name: unknown, builder: RunBuilder): number | undefined {
  const subagentId = subagentIdIn(namespace);
  if (!subagentId) return undefined;
  const toolCallId = callOfSubagent(subagentId, id(name), builder);
  return builder.choiceOf(defined({ id: subagentId, name: id(name), toolCallId }));
}

/** `hint` is the sub-agent's name or its brief, either of which its call is likely to hold. */
export function callOfSubagent(subagentId: string, hint: string | undefined, builder: RunBuilder): string | undefined {
  const own = ownOf(builder.response);
  const links = own.callsOfSubagents ?? [];
  const known = links.find(([namespace]) => namespace === subagentId);
  if (known) return known[1];
  const running = runningCalls(subagentId, builder);
  const free = running.filter((slot) => !links.some(([, toolCallId]) => toolCallId === slot.id));
  const holdsHint = (slot: CallSlot): boolean =>
    builder.calls.nameOf(slot) === hint || builder.calls.argumentsOf(slot).includes(JSON.stringify(hint));
  const candidates = running.length === 1 ? running : free.filter((slot) => hint && holdsHint(slot));
  const toolCallId = candidates.length === 1 ? candidates[0]?.id : undefined;
  if (toolCallId) own.callsOfSubagents = [...links, [subagentId, toolCallId]];
  return toolCallId;
}

/** The calls without a result of the agent above this one. */
function runningCalls(subagentId: string, { response, steps }: RunBuilder): CallSlot[] {
  const parentId = subagentIdIn(subagentId.slice(0, subagentId.lastIndexOf("tools:")));
  const isOfParent = ({ stepId }: CallSlot): boolean => steps.run?.steps.get(stepId)?.subagent?.id === parentId;
  return [...(response.earlierCalls ?? []), ...response.calls].filter((slot) => slot.running && isOfParent(slot));
}
