// Builders for the frames of A2A and LangGraph.

import { frame, INSTRUCTIONS, type Turn } from "./frames.ts";

/** A turn that follows one with `calls` begins with their results, as these servers report them. */
export type ServerTurn = Turn & { results?: { id: string; name?: string; output: string }[] };

/** A2A frames of one task, in version 1.0 over JSON-RPC. */
export function a2a(taskId = "task_1", contextId = "context_1") {
  const wrap = (result) => frame("", { jsonrpc: "2.0", id: 1, result });
  const partsOf = (parts) => [parts].flat().map((part) => (typeof part === "string" ? { text: part } : part));
  const message = (messageId, parts, role = "ROLE_AGENT") => ({ messageId, role, parts: partsOf(parts) });
  const statusOf = (state, said?) => ({ state: `TASK_STATE_${state.toUpperCase()}`, message: said });
  const taskObject = (state, { said = undefined, artifacts = {}, history = [] } = {}) => ({
    id: taskId,
    contextId,
    status: statusOf(state, said),
    artifacts: Object.entries(artifacts).map(([artifactId, parts]) => ({ artifactId, parts: partsOf(parts) })),
    history: [message("question", "Hello", "ROLE_USER"), ...history],
  });
  const artifact = (artifactId, parts, flags = {}) =>
    wrap({ artifactUpdate: { taskId, contextId, artifact: { artifactId, parts: partsOf(parts) }, ...flags } });
  const marked = (adk_type, data) => ({ data, metadata: { adk_type } });
  return {
    ...{ wrap, message, taskObject, artifact },
    task: (state, more?) => wrap({ task: taskObject(state, more) }),
    status: (state, said?) => wrap({ statusUpdate: { taskId, contextId, status: statusOf(state, said) } }),
    append: (artifactId, parts) => artifact(artifactId, parts, { append: true }),
    thought: (text) => ({ text, metadata: { adk_thought: true, adk_thought_signature: INSTRUCTIONS } }),
    call: (id, name, args) => marked("function_call", { id, name, args }),
    result: (id, name, response) => marked("function_response", { id, name, response }),
  };
}

let messagesWritten = 0;

/** `id` is the task's, so the turn that answers calls needs the id of the turn that made them. A2A has no citations. */
export function a2aTurn({ id = "task_1", think = [], say = [], calls = [], results = [] }: ServerTurn) {
  const a = a2a(id);
  const name = `${id}_${++messagesWritten}`;
  const asked = calls.map((call) => a.call(call.id, call.name, JSON.parse(call.arguments)));
  return [
    a.task("submitted"),
    a.status("working"),
    ...results.map((result) => a.artifact(`${name}_${result.id}`, a.result(result.id, result.name, result.output))),
    ...think.map((text) => a.append(name, a.thought(text))),
    ...say.map((text) => a.append(name, text)),
    calls.length ? a.status("input_required", a.message(name, asked)) : a.status("completed"),
  ];
}

/** LangGraph frames of one run, with the fields that the JavaScript server gives them. */
export function langgraph(runId = "graph_1", threadId = "thread_1") {
  const metadata = ({ node = "model", step = 1, under = "", ...more } = {}) => ({
    tags: [],
    graph_id: "agent",
    thread_id: threadId,
    run_id: runId,
    langgraph_step: step,
    langgraph_node: node,
    langgraph_checkpoint_ns: `${under && `${under}|`}${node}:${step}`,
    ls_model_name: "model-1",
    ls_model_type: "chat",
    ...more,
  });
  const named = (mode, under?) => (under ? `${mode}|${under}` : mode);
  const common = { additional_kwargs: {}, response_metadata: {}, tool_calls: [], invalid_tool_calls: [] };
  const ai = (id, content, more = {}) => ({ type: "ai", id, content, ...common, ...more });
  const tuple = (message, where: any = {}) => frame(named("messages", where.under), [message, metadata(where)]);
  return {
    ...{ metadata, ai, tuple },
    start: frame("metadata", { run_id: runId, attempt: 1 }),
    end: (status = "success") => frame("end", { run_id: runId, status }),
    human: (id, content = "Hello") => ({ type: "human", id, content }),
    system: { type: "system", id: "system", content: INSTRUCTIONS },
    tool: (callId, content, more = {}) => ({
      type: "tool",
      id: `of_${callId}`,
      tool_call_id: callId,
      content,
      ...more,
    }),
    chunk: (id, content, more = {}, where?) => tuple(ai(id, content, { tool_call_chunks: [], ...more }), where),
    values: (messages, more = {}, under?) => frame(named("values", under), { messages, ...more }),
    updates: (node, messages, under?) => frame(named("updates", under), { [node]: { messages } }),
    interrupt: (...interrupts) => frame("updates", { __interrupt__: interrupts }),
  };
}

/** The server numbers each frame but the last. */
export const numbered = (frames) =>
  frames.flat().map((text, at) => (text.startsWith("event: end") ? text : `id: ${at}\n${text}`));

/** In the modes `messages-tuple` and `values`. A turn with calls is that of a graph which leaves them to its caller. */
export function langgraphTurn({ id = "graph_1", think = [], say = [], cite, calls = [], results = [] }: ServerTurn) {
  const g = langgraph(id);
  const messageId = `${id}_${++messagesWritten}`;
  const before = [g.system, g.human("question"), ...results.map((result) => g.tool(result.id, result.output))];
  const usage_metadata = { input_tokens: 7, output_tokens: 3, total_tokens: 10 };
  const annotations = cite && [{ type: "citation", ...cite }];
  const fragment = (fields) => g.chunk(messageId, "", { tool_call_chunks: [fields] });
  const whole = g.ai(messageId, cite ? [{ type: "text", text: say.join(""), annotations }] : say.join(""), {
    additional_kwargs: { reasoning_content: think.join("") },
    tool_calls: calls.map((call) => ({ id: call.id, name: call.name, args: JSON.parse(call.arguments) })),
    usage_metadata,
  });
  return numbered([
    g.start,
    g.values(before),
    think.map((reasoning_content) => g.chunk(messageId, "", { additional_kwargs: { reasoning_content } })),
    say.map((text) => g.chunk(messageId, text)),
    calls.flatMap(({ id, name, arguments: args }, index) => [
      fragment({ index, id, name, args: "" }),
      fragment({ index, args: args.slice(0, args.length >> 1) }),
      fragment({ index, args: args.slice(args.length >> 1) }),
    ]),
    g.chunk(messageId, "", { usage_metadata }),
    g.values([...before, whole]),
    g.end(),
  ]);
}

export const SERVER_TURNS = { a2a: a2aTurn, langgraph: langgraphTurn };
