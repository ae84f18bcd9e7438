import { extendCall } from "./tool-calls.ts";
import type { MessageDelta, RelayEvent, ToolCall } from "./types.ts";

/** Merges adjacent deltas of one part into one event, which has the last one's `id`. */
export function compact(events: Iterable<RelayEvent>): RelayEvent[] {
  const result: RelayEvent[] = [];
  for (const event of events) {
    const previous = result.at(-1);
    const merged = previous && sameOwner(previous, event) ? merge(previous, event) : undefined;
    if (merged) result[result.length - 1] = merged;
    else result.push(event);
  }
  return result;
}

function sameOwner(a: RelayEvent, b: RelayEvent): boolean {
  const isSamePart = a.runId === b.runId && a.stepId === b.stepId && a.messageId === b.messageId;
  return isSamePart && a.synthetic === b.synthetic && a.subagent?.id === b.subagent?.id;
}

function merge(a: RelayEvent, b: RelayEvent): RelayEvent | undefined {
  if (a.kind === "step.delta" && b.kind === "step.delta") {
    const calls = new Map<number, ToolCall>();
    for (const call of [...a.data.toolCalls, ...b.data.toolCalls]) {
      calls.set(call.index, extendCall(calls.get(call.index), call));
    }
    return { ...b, data: { toolCalls: [...calls.values()] } };
  }
  if (a.kind === "reasoning.delta" && b.kind === "reasoning.delta" && a.data.index === b.data.index) {
    return { ...b, data: { ...b.data, text: a.data.text + b.data.text } };
  }
  if (a.kind === "message.delta" && b.kind === "message.delta" && a.data.index === b.data.index) {
    return { ...b, data: joinContent(a.data, b.data) };
  }
  return undefined;
}

function joinContent(a: MessageDelta, b: MessageDelta): MessageDelta {
  const data = { ...a, ...b };
  if (a.text) data.text = a.text + (b.text ?? "");
  if (a.citations) data.citations = [...a.citations, ...(b.citations ?? [])];
  if (a.files) data.files = [...a.files, ...(b.files ?? [])];
  return data;
}
