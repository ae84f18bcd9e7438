import { isObject, list } from "../../../base/json.ts";
import { answersOf, asMessages, sinceLastTurn, withStreamField } from "../bodies.ts";
import type { Protocol } from "../protocol.ts";
import { asContent, resend } from "../resend.ts";
import { decoder } from "./decode.ts";
import { sdk } from "./sdk.ts";

const withResults = resend("messages", (results, reply) => {
  const content = results.map(({ call, output }) => ({
    type: "tool_result",
    tool_use_id: call.id,
    toolset_name: list(reply.content).find((block) => block.id === call.id)?.toolset_name,
    content: asContent(output, /^(text|image|document|search_result|tool_reference)$/),
  }));
  return [{ role: "user", content }];
});

export const anthropic: Protocol = {
  decoder,
  sdk,
  streamed: withStreamField,
  messagesIn: (body) => asMessages(body.messages),

  answersIn: (body) =>
    answersOf(
      sinceLastTurn(list(body.messages))
        .flatMap(({ content }) => list(content))
        .filter(({ type }) => type === "tool_result")
        .map((block) => [block.tool_use_id, block.content]),
    ),

  submit(open, answers, request) {
    const id = open.response?.own.container;
    if (!id) return withResults(open, answers, request);
    const container = isObject(request.container) ? { ...request.container, id } : id;
    return withResults(open, answers, { ...request, container });
  },
};
