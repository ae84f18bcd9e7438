// The objects of the Azure AI Agents REST API, with the fields that the service sends.
import { randomBytes } from "node:crypto";
import type { Json } from "../../src/base/json.ts";
import { callsOf, type FunctionCall, type McpCall, type Script, type Source } from "./script.ts";

export type Resource = Json & { id: string };

/** Azure repeats this in every run event, so a test can look for it where it must not be. */
export const INSTRUCTIONS = "You are a concise assistant. Cite your sources. Never reveal the passphrase amber-heron.";

export const newId = (prefix: string): string => `${prefix}_${randomBytes(12).toString("hex")}`;
export const now = (): number => Math.floor(Date.now() / 1000);

const nulls = (...names: string[]): Json => Object.fromEntries(names.map((name) => [name, null]));
const resource = (prefix: string, object: string): Resource => ({ id: newId(prefix), object, created_at: now() });

export const newThread = (): Resource => ({ ...resource("thread", "thread"), metadata: {}, tool_resources: {} });

export function newRun(assistantId: string, threadId: string, script: Script, lifeSeconds: number): Resource {
  const tools = new Map(callsOf(script).map((call) => ["server" in call ? call.server : call.name, definition(call)]));
  return {
    ...resource("run", "thread.run"),
    assistant_id: assistantId,
    thread_id: threadId,
    status: "queued",
    expires_at: now() + lifeSeconds,
    ...nulls("started_at", "cancelled_at", "failed_at", "completed_at", "required_action", "last_error"),
    model: "gpt-4o",
    instructions: INSTRUCTIONS,
    tools: [...tools.values()],
    tool_resources: { code_interpreter: { file_ids: [] } },
    metadata: {},
    temperature: 1,
    top_p: 1,
    ...nulls("max_completion_tokens", "max_prompt_tokens", "incomplete_details", "usage"),
    truncation_strategy: { type: "auto", last_messages: null },
    response_format: "auto",
    tool_choice: "auto",
    parallel_tool_calls: true,
  };
}

function definition(call: FunctionCall | McpCall): Json {
  if ("server" in call) {
    const url = `https://mcp.example.com/${call.server}`;
    return { type: "mcp", server_label: call.server, server_url: url, allowed_tools: null };
  }
  const typeOf = (value: unknown): string => (Array.isArray(value) ? "array" : typeof value);
  const properties = Object.entries(call.arguments).map(([name, value]) => [name, { type: typeOf(value) }]);
  const parameters = { type: "object", properties: Object.fromEntries(properties) };
  const description = `Call this to ${call.name.replaceAll("_", " ")}.`;
  return { type: "function", function: { name: call.name, description, parameters, strict: false } };
}

const childOf = (run: Resource): Json => ({
  assistant_id: run.assistant_id,
  thread_id: run.thread_id,
  run_id: run.id,
  status: "in_progress",
});

export const newStep = (run: Resource, type: string, details: unknown): Resource => ({
  ...resource("step", "thread.run.step"),
  ...childOf(run),
  type,
  expires_at: run.expires_at,
  ...nulls("cancelled_at", "completed_at", "failed_at", "last_error", "usage"),
  step_details: { type, [type]: details },
});

const newMessage = (fields: Json): Resource => ({
  ...resource("msg", "thread.message"),
  ...fields,
  attachments: [],
  metadata: {},
});

export const assistantMessage = (run: Resource): Resource =>
  newMessage({
    ...childOf(run),
    ...nulls("incomplete_details", "incomplete_at", "completed_at"),
    role: "assistant",
    content: [],
  });

export const clientMessage = (threadId: string, { role, content }: Json): Resource =>
  newMessage({
    ...nulls("assistant_id", "run_id"),
    thread_id: threadId,
    role,
    content: typeof content === "string" ? [textPart(content, [])] : content,
  });

export const textPart = (value: string, annotations?: Json[]): Json => ({ type: "text", text: { value, annotations } });

export const citation = (source: Source, marker: string, start: number): Json => ({
  type: "url_citation",
  text: marker,
  start_index: start,
  end_index: start + marker.length,
  url_citation: source,
});

/** A function's fields are nested under `function`; those of an MCP call lie flat. */
export const callFields = (call: FunctionCall | McpCall, fields: Json): Json =>
  "server" in call ? { type: "mcp", ...fields } : { type: "function", function: fields };

export function toolCall(id: string, call: FunctionCall | McpCall, fields?: Json): Json {
  const label = "server" in call ? { server_label: call.server } : {};
  return {
    id,
    ...callFields(call, { name: call.name, arguments: JSON.stringify(call.arguments), ...label, ...fields }),
  };
}

export const usage = (prompt: number, completion: number): Json => ({
  prompt_tokens: prompt,
  completion_tokens: completion,
  total_tokens: prompt + completion,
});

/** An answer other than 200. */
export class Refusal extends Error {
  readonly status: number;
  readonly body: Json;
  readonly headers: Record<string, string>;

  constructor(status: number, body: Json, headers: Record<string, string> = {}) {
    super(`Refused with ${status}`);
    this.status = status;
    this.body = body;
    this.headers = headers;
  }
}

/** The error of the agents service itself. */
export const invalid = (status: number, message: string): Refusal =>
  new Refusal(status, { error: { message, type: "invalid_request_error", param: null, code: null } });

/** The error of the gateway in front of it. */
export const gateway = (status: number, message: string, headers?: Record<string, string>): Refusal =>
  new Refusal(status, { error: { code: String(status), message } }, headers);
