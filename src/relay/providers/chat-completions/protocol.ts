import { list } from "../../../base/json.ts";
import { answersOf, asMessages, sinceLastTurn, withStreamField } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";
import { asContent, resend } from "../resend.ts";
import { decoder } from "./decode.ts";

export const chatCompletions: Protocol = {
  decoder,
  streamed: withStreamField,
  messagesIn: (body) => asMessages(body.messages),

  answersIn: (body, { toolCalls: [first] }) =>
    answersOf(
      sinceLastTurn(list(body.messages))
        .filter(({ role }) => role === "tool" || role === "function")
        .map((entry) => [entry.role === "tool" ? entry.tool_call_id : first?.id, entry.content]),
    ),

  submit: resend("messages", (results, reply) =>
    results.map(({ call, output }) => ({
      // The older `function_call` has no id.
      ...(reply.function_call ? { role: "function", name: call.name } : { role: "tool", tool_call_id: call.id }),
      content: asContent(output, /^text$/),
    })),
  ),
};
