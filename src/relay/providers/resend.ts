// APIs that keep no conversation. A tool round is the whole request again, with the model's turn and the results.

import { type Json, obj, str } from "../../base/json.ts";
import type { ToolCall } from "../../events/types.ts";
import { asText } from "../normalize/shapes.ts";
import type { Protocol } from "./protocol.ts";

type Result = { call: ToolCall; output: unknown };

/** `entriesFor` gets the results in the order of the calls, and the model's turn. */
export const resend =
  (history: string, entriesFor: (results: Result[], reply: Json) => Json[]): NonNullable<Protocol["submit"]> =>
  ({ url, run, response }, { outputs }, request) => {
    if (!response?.reply) return undefined;
    const results = (run.action?.toolCalls ?? []).map((call) => {
      return { call, output: outputs.find(({ toolCallId }) => toolCallId === call.id)?.output };
    });
    const entries = [...[request[history] ?? []].flat(), response.reply, ...entriesFor(results, response.reply)];
    return { method: "POST", url, body: { ...request, [history]: entries } };
  };

/** A list of the provider's own content parts goes as it is, and any other output as text. */
export const asContent = (output: unknown, partTypes: RegExp): unknown =>
  Array.isArray(output) && output.length && output.every((part) => partTypes.test(str(obj(part).type) ?? ""))
    ? output
    : (asText(output) ?? "null");
