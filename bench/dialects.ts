// An answer and a tool call in each dialect, made of the pieces that a trial gives.

import { closing, delta, frame, IDS, OPENING } from "./events.ts";

export interface Writer {
  answer(pieces: string[]): string[];
  /** The pieces join to the call's arguments. A dialect without fragments sends them whole. */
  call(pieces: string[], id?: string): string[];
}

const unnamed = (data: object): string => `data: ${JSON.stringify(data)}\n\n`;
const typed = (type: string, fields: object): string => frame(type, { type, ...fields });
const DONE = "data: [DONE]\n\n";

const { threadId, runId, stepId, messageId } = IDS;
const CALL_ID = "call_bench";
const TOOL = "store";

const azureAgents: Writer = {
  answer: (pieces) => [...OPENING, ...pieces.map((text) => delta(text)), ...closing(pieces.join(""))],
  call(pieces) {
    const run = { id: runId, object: "thread.run", thread_id: threadId };
    const whole = (text: string) => ({ id: CALL_ID, type: "function", function: { name: TOOL, arguments: text } });
    const fragment = (call: object): string =>
      frame("thread.run.step.delta", {
        id: stepId,
        delta: { step_details: { type: "tool_calls", tool_calls: [{ index: 0, ...call }] } },
      });
    const required_action = {
      type: "submit_tool_outputs",
      submit_tool_outputs: { tool_calls: [whole(pieces.join(""))] },
    };
    return [
      frame("thread.run.created", { ...run, status: "queued" }),
      fragment(whole("")),
      ...pieces.map((text) => fragment({ type: "function", function: { arguments: text } })),
      frame("thread.run.requires_action", { ...run, status: "requires_action", required_action }),
    ];
  },
};

function responseOf(item: { id: string }, deltaType: string, pieces: string[]): string[] {
  const inItem = { item_id: item.id, output_index: 0, content_index: 0 };
  return [
    typed("response.created", { sequence_number: 0, response: { id: runId, status: "in_progress", output: [] } }),
    typed("response.output_item.added", { sequence_number: 1, output_index: 0, item }),
    ...pieces.map((delta, index) => typed(deltaType, { sequence_number: index + 2, ...inItem, delta })),
    typed("response.completed", { sequence_number: pieces.length + 2, response: { id: runId, status: "completed" } }),
  ];
}

const MESSAGE = { id: messageId, type: "message", role: "assistant", content: [] };
const FUNCTION_CALL = { id: "fc_bench", type: "function_call", call_id: CALL_ID, name: TOOL, arguments: "" };

const responses: Writer = {
  answer: (pieces) => responseOf(MESSAGE, "response.output_text.delta", pieces),
  call: (pieces) => responseOf(FUNCTION_CALL, "response.function_call_arguments.delta", pieces),
};

const chatChunk = (delta: object, finish_reason: string | null = null): string =>
  unnamed({
    id: runId,
    object: "chat.completion.chunk",
    model: "model",
    choices: [{ index: 0, delta, finish_reason }],
  });

export const chatCompletions: Writer = {
  answer: (pieces) => [...pieces.map((content) => chatChunk({ content })), chatChunk({}, "stop"), DONE],
  call: (pieces, id = CALL_ID) => [
    chatChunk({ tool_calls: [{ index: 0, id, type: "function", function: { name: TOOL, arguments: "" } }] }),
    ...pieces.map((text) => chatChunk({ tool_calls: [{ index: 0, function: { arguments: text } }] })),
    chatChunk({}, "tool_calls"),
    DONE,
  ],
};

const messageOf = (content_block: object, deltas: object[], stop_reason: string): string[] => [
  typed("message_start", { message: { ...MESSAGE, model: "model" } }),
  typed("content_block_start", { index: 0, content_block }),
  ...deltas.map((delta) => typed("content_block_delta", { index: 0, delta })),
  typed("content_block_stop", { index: 0 }),
  typed("message_delta", { delta: { stop_reason } }),
  typed("message_stop", {}),
];

const anthropic: Writer = {
  answer: (pieces) =>
    messageOf(
      { type: "text", text: "" },
      pieces.map((text) => ({ type: "text_delta", text })),
      "end_turn",
    ),
  call: (pieces) =>
    messageOf(
      { type: "tool_use", id: CALL_ID, name: TOOL, input: {} },
      pieces.map((partial_json) => ({ type: "input_json_delta", partial_json })),
      "tool_use",
    ),
};

const candidate = (part: object, finishReason?: string): string =>
  unnamed({
    candidates: [{ content: { role: "model", parts: [part] }, finishReason }],
    modelVersion: "model",
    responseId: runId,
  });

const gemini: Writer = {
  answer: (pieces) => [...pieces.map((text) => candidate({ text })), candidate({ text: "" }, "STOP")],
  // Its fragments are values with their paths, so each piece becomes one value of an object.
  call: (pieces) => [
    candidate({ functionCall: { name: TOOL, willContinue: true } }),
    ...pieces.map((stringValue, index) =>
      candidate({
        functionCall: { partialArgs: [{ jsonPath: `$.rows[${index}].text`, stringValue }], willContinue: true },
      }),
    ),
    candidate({ functionCall: {} }, "STOP"),
  ],
};

const uiMessageOf = (chunks: object[], finishReason: string): string[] => [
  ...[{ type: "start", messageId }, ...chunks, { type: "finish", finishReason }].map(unnamed),
  DONE,
];

const aiSdk: Writer = {
  answer: (pieces) =>
    uiMessageOf(
      [
        { type: "text-start", id: "0" },
        ...pieces.map((delta) => ({ type: "text-delta", id: "0", delta })),
        { type: "text-end", id: "0" },
      ],
      "stop",
    ),
  call: (pieces) =>
    uiMessageOf(
      [
        { type: "tool-input-start", toolCallId: CALL_ID, toolName: TOOL },
        ...pieces.map((inputTextDelta) => ({ type: "tool-input-delta", toolCallId: CALL_ID, inputTextDelta })),
        { type: "tool-input-available", toolCallId: CALL_ID, toolName: TOOL, input: JSON.parse(pieces.join("")) },
      ],
      "tool-calls",
    ),
};

const agUiRunOf = (events: object[]): string[] =>
  [{ type: "RUN_STARTED", threadId, runId }, ...events, { type: "RUN_FINISHED", threadId, runId }].map(unnamed);

const agUi: Writer = {
  answer: (pieces) =>
    agUiRunOf([
      { type: "TEXT_MESSAGE_START", messageId, role: "assistant" },
      ...pieces.map((delta) => ({ type: "TEXT_MESSAGE_CONTENT", messageId, delta })),
      { type: "TEXT_MESSAGE_END", messageId },
    ]),
  call: (pieces) =>
    agUiRunOf([
      { type: "TOOL_CALL_START", toolCallId: CALL_ID, toolCallName: TOOL },
      ...pieces.map((delta) => ({ type: "TOOL_CALL_ARGS", toolCallId: CALL_ID, delta })),
      { type: "TOOL_CALL_END", toolCallId: CALL_ID },
    ]),
};

export const MODEL_DIALECTS: Record<string, Writer> = {
  "azure-agents": azureAgents,
  responses,
  "chat-completions": chatCompletions,
  anthropic,
  gemini,
  "ai-sdk": aiSdk,
  "ag-ui": agUi,
};

const rpcResult = (result: object): string => unnamed({ jsonrpc: "2.0", id: 1, result });
const ofTask = { taskId: runId, contextId: threadId };
const taskStatus = (state: string): string => rpcResult({ statusUpdate: { ...ofTask, status: { state } } });

const a2a: Writer = {
  answer: (pieces) => [
    rpcResult({ task: { id: runId, contextId: threadId, status: { state: "TASK_STATE_SUBMITTED" } } }),
    taskStatus("TASK_STATE_WORKING"),
    ...pieces.map((text) =>
      rpcResult({
        artifactUpdate: { ...ofTask, artifact: { artifactId: messageId, parts: [{ text }] }, append: true },
      }),
    ),
    taskStatus("TASK_STATE_COMPLETED"),
  ],
  call(pieces) {
    const part = {
      data: { id: CALL_ID, name: TOOL, args: JSON.parse(pieces.join("")) },
      metadata: { adk_type: "function_call" },
    };
    return [
      taskStatus("TASK_STATE_WORKING"),
      rpcResult({ artifactUpdate: { ...ofTask, artifact: { artifactId: stepId, parts: [part] } } }),
      taskStatus("TASK_STATE_COMPLETED"),
    ];
  },
};

/** LangGraph's server repeats all this with every token, which makes a frame of about 1 KB. */
const GRAPH_METADATA = {
  tags: ["graph:step:1"],
  run_attempt: 1,
  langgraph_version: "1.7.5",
  langgraph_plan: "developer",
  langgraph_host: "self-hosted",
  langgraph_api_url: "http://localhost:2024",
  graph_id: "agent",
  run_id: runId,
  thread_id: threadId,
  assistant_id: stepId,
  langgraph_step: 1,
  langgraph_node: "model",
  langgraph_triggers: ["branch:to:model"],
  langgraph_path: ["__pregel_pull", "model"],
  __pregel_task_id: stepId,
  langgraph_checkpoint_ns: `model:${stepId}`,
  checkpoint_ns: `model:${stepId}`,
  ls_provider: "openai",
  ls_model_name: "model",
  ls_model_type: "chat",
  ls_integration: "langchain_chat_model",
};

function graphRunOf(chunks: object[]): string[] {
  const blank = {
    type: "ai",
    id: messageId,
    content: "",
    additional_kwargs: {},
    response_metadata: {},
    tool_calls: [],
    invalid_tool_calls: [],
    tool_call_chunks: [],
  };
  const frames = [
    frame("metadata", { run_id: runId, attempt: 1 }),
    ...chunks.map((chunk) => frame("messages", [{ ...blank, ...chunk }, GRAPH_METADATA])),
  ];
  return [...frames.map((text, id) => `id: ${id}\n${text}`), frame("end", { run_id: runId, status: "success" })];
}

const langgraph: Writer = {
  answer: (pieces) => graphRunOf(pieces.map((content) => ({ content }))),
  call: (pieces) =>
    graphRunOf(
      [{ id: CALL_ID, name: TOOL, args: "" }, ...pieces.map((args) => ({ args }))].map((call) => ({
        tool_call_chunks: [{ index: 0, ...call }],
      })),
    ),
};

function interactionOf(step: object, deltas: object[], status: string): string[] {
  const event = (event_type: string, fields: object): string => frame(event_type, { event_type, ...fields });
  return [
    event("interaction.created", { interaction: { id: runId, model: "model", status: "in_progress" } }),
    event("step.start", { index: 0, step }),
    ...deltas.map((delta) => event("step.delta", { index: 0, delta })),
    event("step.stop", { index: 0 }),
    event("interaction.completed", { interaction: { id: runId, status } }),
    `event: done\n${DONE}`,
  ];
}

const geminiInteractions: Writer = {
  answer: (pieces) =>
    interactionOf(
      { type: "model_output" },
      pieces.map((text) => ({ type: "text", text })),
      "completed",
    ),
  call: (pieces) =>
    interactionOf(
      { type: "function_call", id: CALL_ID, name: TOOL, arguments: {} },
      pieces.map((text) => ({ type: "arguments_delta", arguments: text })),
      "requires_action",
    ),
};

const claudeManagedAgents: Writer = {
  answer: (pieces) => [
    typed("session.status_running", { id: runId }),
    typed("event_start", { event: { type: "agent.message", id: messageId } }),
    ...pieces.map((text) =>
      typed("event_delta", {
        event_id: messageId,
        delta: { type: "content_delta", index: 0, content: { type: "text", text } },
      }),
    ),
    typed("agent.message", { id: messageId, content: [{ type: "text", text: pieces.join("") }] }),
    typed("session.status_idle", { id: stepId, stop_reason: { type: "end_turn" } }),
  ],
  call: (pieces) => [
    typed("session.status_running", { id: runId }),
    typed("agent.custom_tool_use", { id: CALL_ID, name: TOOL, input: JSON.parse(pieces.join("")) }),
    typed("session.status_idle", { id: stepId, stop_reason: { type: "requires_action", event_ids: [CALL_ID] } }),
  ],
};

/** These are set against Chat Completions. */
export const AGENT_SERVER_DIALECTS: Record<string, Writer> = {
  a2a,
  langgraph,
  "gemini-interactions": geminiInteractions,
  "claude-managed-agents": claudeManagedAgents,
};

export const DIALECTS = { ...MODEL_DIALECTS, ...AGENT_SERVER_DIALECTS };
