// APIs that keep no conversation. A tool round is the whole request again, with the model's turn and the results.

import { isObject, type Json, list, obj, str } from "../../base/json.ts";
import type { ToolCall } from "../../events/types.ts";
import { asText } from "../normalize/shapes.ts";
import { answersOf, sinceLastTurn } from "./bodies.ts";
import type { Protocol } from "./protocol.ts";

type Result = { call: ToolCall; output: unknown };

/** `entriesFor` gets the results in the order of the calls, and the model's turn. */
const resend =
  (history: string, entriesFor: (results: Result[], reply: Json) => Json[]): Protocol["submit"] =>
  ({ url, run, response }, { outputs }, request) => {
    if (!response?.reply) return undefined;
    const results = (run.action?.toolCalls ?? []).map((call) => {
      return { call, output: outputs.find(({ toolCallId }) => toolCallId === call.id)?.output };
    });
    const entries = [...[request[history] ?? []].flat(), response.reply, ...entriesFor(results, response.reply)];
    const container = response.container && {
      container: isObject(request.container) ? { ...request.container, id: response.container } : response.container,
    };
    return { method: "POST", url, body: { ...request, ...container, [history]: entries } };
  };

/** A list of the provider's own content parts goes as it is, and any other output as text. */
export const asContent = (output: unknown, partTypes: RegExp): unknown =>
  Array.isArray(output) && output.length && output.every((part) => partTypes.test(str(obj(part).type) ?? ""))
    ? output
    : (asText(output) ?? "null");

export const chatCompletions: Protocol = {
  answersIn: (body, { toolCalls: [first] }) =>
    answersOf(
      sinceLastTurn(body)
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

export const anthropic: Protocol = {
  answersIn: (body) =>
    answersOf(
      sinceLastTurn(body)
        .flatMap(({ content }) => list(content))
        .filter(({ type }) => type === "tool_result")
        .map((block) => [block.tool_use_id, block.content]),
    ),

  submit: resend("messages", (results, reply) => {
    const content = results.map(({ call, output }) => ({
      type: "tool_result",
      tool_use_id: call.id,
      toolset_name: list(reply.content).find((block) => block.id === call.id)?.toolset_name,
      content: asContent(output, /^(text|image|document|search_result|tool_reference)$/),
    }));
    return [{ role: "user", content }];
  }),
};

export const gemini: Protocol = {
  /** Most calls have no id upstream, so a response answers the first open call of its name. */
  answersIn(body, { toolCalls }) {
    const open = [...toolCalls];
    const take = ({ id, name }: Json): string | undefined => {
      const byId = open.findIndex((call) => call.id === id);
      const at = byId < 0 ? open.findIndex((call) => call.name === name) : byId;
      return at < 0 ? undefined : open.splice(at, 1)[0]?.id;
    };
    const parts = sinceLastTurn(body).flatMap((entry) => list(entry.parts));
    const responses = list(parts.map((part) => part.functionResponse ?? part.function_response));
    return answersOf(responses.map((answer) => [take(answer), answer.response]));
  },

  submit: resend("contents", (results, reply) => {
    const givenIds = list(reply.parts).map((part) => obj(part.functionCall).id);
    const parts = results.map(({ call: { id, name }, output }) => ({
      functionResponse: {
        name,
        id: givenIds.includes(id) ? id : undefined,
        response: isObject(output) ? output : { output },
      },
    }));
    return [{ role: "user", parts }];
  }),
};
