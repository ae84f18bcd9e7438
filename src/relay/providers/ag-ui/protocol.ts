// Backends that speak a chat framework's protocol. Their caller builds each request, and one can answer the last.

import { list, obj } from "../../../base/json.ts";
import { answersOf, sinceLastTurn } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";

export const aiSdk: Protocol = {
  /** The answers stand in the assistant's own message, beside those of earlier rounds. */
  answersIn(body, { toolCalls }) {
    const parts = list(list(body.messages).at(-1)?.parts);
    const current = list(toolCalls.map((call) => parts.findLast((part) => part.toolCallId === call.id)));
    return answersOf(
      current
        .filter(({ state }) => /^output-/.test(`${state}`))
        .map((part) => [part.toolCallId, part.output ?? part.errorText]),
      current
        .filter(({ state }) => state === "approval-responded")
        .map((part) => [part.toolCallId, obj(part.approval).approved]),
    );
  },
};

export const agUi: Protocol = {
  answersIn(body, { interrupts = [] }) {
    const results = sinceLastTurn(body).filter(({ role }) => role === "tool");
    const callOf = (interruptId: unknown): unknown =>
      interrupts.find(({ id }) => id === interruptId)?.toolCallId ?? interruptId;
    return answersOf(
      results.map((message) => [message.toolCallId, message.content]),
      list(body.resume).map(({ interruptId, status, payload }) => [
        callOf(interruptId),
        status === "resolved" && payload !== false && obj(payload).approved !== false,
      ]),
    );
  },
};
