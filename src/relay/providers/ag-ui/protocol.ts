// A backend that speaks this protocol always streams. Its caller builds each request, and one can answer the last.

import { list, obj } from "../../../base/json.ts";
import { answersOf, asMessages, sinceLastTurn } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";
import { decoder } from "./decode.ts";

export const agUi: Protocol = {
  decoder,
  streamed: (call) => call,
  messagesIn: (body) => asMessages(body.messages),

  answersIn(body, { interrupts = [] }) {
    const results = sinceLastTurn(list(body.messages)).filter(({ role }) => role === "tool");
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
