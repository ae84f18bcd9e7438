// The input items that answer each sort of call in the Responses API.

import { isObject, type Json, lookup, obj, parseExact, str } from "../../../base/json.ts";
import { asText } from "../../normalize/shapes.ts";
import { asContent } from "../resend.ts";

interface Answering {
  type: string;
  /** The item's fields for an output. One that the API wants structured may also come as JSON text. */
  fields(output: unknown, call: Json): Json;
  /** Its fields for a call that will never get an output. */
  unanswered?: Json;
}

const NOT_RUN = "The run was cancelled before this call was answered.";

const structured = (output: unknown): unknown => {
  const { value } = parseExact(str(output) ?? "");
  return isObject(value) || Array.isArray(value) ? value : output;
};

const content = (output: unknown): Json => ({ output: asContent(output, /^input_(text|image|file)$/) });
const exited = (stdout: string, stderr: string, code: number): Json => ({
  stdout,
  stderr,
  outcome: { type: "exit", exit_code: code },
});

/** An object that has the item's own `key` holds all its fields. Anything else is the value of that key. */
const under =
  (key: string, toValue: (output: unknown) => unknown): Answering["fields"] =>
  (given) => {
    const output = structured(given);
    return isObject(output) && key in output ? output : { [key]: toValue(output) };
  };

const FUNCTION: Answering = {
  type: "function_call_output",
  fields: content,
  unanswered: { output: NOT_RUN, status: "incomplete" },
};

const ANSWERING: Record<string, Answering> = {
  custom_tool_call: { type: "custom_tool_call_output", fields: content, unanswered: { output: NOT_RUN } },
  apply_patch_call: {
    type: "apply_patch_call_output",
    fields: (output) => ({
      status: "completed",
      ...(isObject(structured(output)) ? obj(structured(output)) : { output: asText(output) }),
    }),
    unanswered: { status: "failed", output: NOT_RUN },
  },
  shell_call: {
    type: "shell_call_output",
    fields: under("output", (output) => (typeof output === "string" ? [exited(output, "", 0)] : [output].flat())),
    unanswered: { output: [exited("", NOT_RUN, 1)], status: "incomplete" },
  },
  local_shell_call: {
    type: "local_shell_call_output",
    fields: (output) => ({ output: asText(output) }),
    unanswered: { output: NOT_RUN, status: "incomplete" },
  },
  computer_call: {
    type: "computer_call_output",
    fields: under("output", (output) => (str(output) ? { type: "computer_screenshot", image_url: output } : output)),
  },
  tool_search_call: {
    type: "tool_search_output",
    fields: (output, call) => ({
      execution: call.execution ?? "client",
      ...under("tools", (tools) => tools)(output, call),
    }),
    unanswered: { tools: [], execution: "client", status: "incomplete" },
  },
};

const answering = (call: Json): Answering => lookup(ANSWERING, call.type) ?? FUNCTION;

const itemFor = (call: Json, fields: Json): Json => ({
  ...fields,
  type: answering(call).type,
  call_id: call.call_id ?? call.id,
  caller: call.caller ?? undefined,
});

export const outputItem = (call: Json, output: unknown): Json => itemFor(call, answering(call).fields(output, call));

export const approvalItem = (requestId: unknown, approve: boolean): Json => ({
  type: "mcp_approval_response",
  approval_request_id: requestId,
  approve,
});

/** What closes a call that will never be answered, if anything can. */
export function closingItem(call: Json): Json | undefined {
  if (call.type === "mcp_approval_request") return approvalItem(call.id, false);
  const { unanswered } = answering(call);
  return unanswered && itemFor(call, unanswered);
}
