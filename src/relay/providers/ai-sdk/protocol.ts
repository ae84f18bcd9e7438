// A backend that speaks this protocol always streams. Its caller builds each request, and one can answer the last.

import { list, obj } from "../../../base/json.ts";
import { answersOf, asMessages } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";
import { decoder } from "./decode.ts";

export const aiSdk: Protocol = {
  decoder,
  streamed: (call) => call,
  messagesIn: (body) => asMessages(body.messages),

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
