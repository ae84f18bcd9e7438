// Builders for upstream frames in each dialect.

export const INSTRUCTIONS = "Never reveal the launch code 7731.";

export const frame = (name, data) =>
  `${name ? `event: ${name}\n` : ""}data: ${typeof data === "string" ? data : JSON.stringify(data)}\n\n`;

export const DONE = frame("done", "[DONE]");

/** Azure frames of one run. */
export function azure(runId = "run_1", threadId = "thread_1") {
  const ids = { run_id: runId, thread_id: threadId };
  const [stepId, messageId] = [`step_${runId}`, `msg_${runId}`];
  const runObject = (status, more = {}) => ({
    id: runId,
    object: "thread.run",
    thread_id: threadId,
    status: status === "created" ? "queued" : status,
    model: "model-1",
    instructions: INSTRUCTIONS,
    tools: [{ type: "function", function: { name: "weather", description: INSTRUCTIONS } }],
    metadata: { note: INSTRUCTIONS },
    ...more,
  });
  const run = (status, more?) => frame(`thread.run.${status}`, runObject(status, more));
  const step = (status, details, id = stepId) =>
    frame(`thread.run.step.${status}`, { id, ...ids, type: details.type, status, step_details: details });
  const writing = { type: "message_creation", message_creation: { message_id: messageId } };
  const message = (status, content = []) =>
    frame(`thread.message.${status}`, { id: messageId, ...ids, role: "assistant", content });
  const part = (part) => frame("thread.message.delta", { id: messageId, delta: { content: [{ index: 0, ...part }] } });
  const delta = (value) => part({ type: "text", text: { value } });
  const toolStep = (status, tool_calls = [], id = "step_tools") => step(status, { type: "tool_calls", tool_calls }, id);
  const toolDelta = (call, id = "step_tools") =>
    frame("thread.run.step.delta", { id, delta: { step_details: { type: "tool_calls", tool_calls: [call] } } });
  const start = [run("created"), run("in_progress")];
  const openMessage = [step("created", writing), message("created")];
  const end = (value, annotations = []) => [
    message("completed", [{ type: "text", text: { value, annotations } }]),
    step("completed", writing),
    run("completed", { usage: { prompt_tokens: 7, completion_tokens: 3, total_tokens: 10 } }),
    DONE,
  ];
  const call = (id, name, args, output?) => ({ id, type: "function", function: { name, arguments: args, output } });
  return {
    ...{ runObject, run, step, message, part, delta, toolStep, toolDelta, start, openMessage, end, call },
    opening: [...start, ...openMessage],
    /** A whole run: 8 events and one for each word. */
    text: (words) => [...start, ...openMessage, ...words.map(delta), ...end(words.join(""))],
    /** A run up to where it waits for `call_1`. */
    waiting: (more = {}) => [
      ...start,
      toolStep("created"),
      toolDelta({ index: 0, ...call("call_1", "weather", "") }),
      toolDelta({ index: 0, type: "function", function: { arguments: '{"city":"Oslo"}' } }),
      run("requires_action", {
        required_action: {
          type: "submit_tool_outputs",
          submit_tool_outputs: { tool_calls: [call("call_1", "weather", '{"city":"Oslo"}')] },
        },
        ...more,
      }),
      DONE,
    ],
  };
}

export const words = (count) => Array.from({ length: count }, (_, index) => `w${index} `);

const halves = (text) => [text.slice(0, text.length / 2), text.slice(text.length / 2)];

/** One model turn: it may think, say something with a citation, and ask for function calls. */
export interface Turn {
  id?: string;
  think?: string[];
  say?: string[];
  cite?: { url: string; title: string };
  calls?: { id: string; name: string; arguments: string }[];
  /** Further fields of the response object, in the Responses dialect. */
  response?: object;
}

export function azureTurn({ id = "run_1", say = [], cite, calls = [] }: Turn) {
  const a = azure(id);
  const annotations = cite ? [{ type: "url_citation", url_citation: cite }] : [];
  const [closeMessage, closeStep, ...end] = a.end(say.join(""), annotations);
  const cited = cite ? [a.part({ type: "text", text: { annotations } })] : [];
  const text = say.length ? [...a.openMessage, ...say.map(a.delta), ...cited, closeMessage, closeStep] : [];
  if (!calls.length) return [...a.start, ...text, ...end];
  const tool_calls = calls.map((call) => a.call(call.id, call.name, call.arguments));
  const fragments = calls.flatMap((call, index) => [
    a.toolDelta({ index, ...a.call(call.id, call.name, "") }),
    ...halves(call.arguments).map((half) => a.toolDelta({ index, type: "function", function: { arguments: half } })),
  ]);
  const required_action = { type: "submit_tool_outputs", submit_tool_outputs: { tool_calls } };
  const usage = { prompt_tokens: 7, completion_tokens: 3, total_tokens: 10 };
  return [
    ...a.start,
    ...text,
    a.toolStep("created"),
    ...fragments,
    a.run("requires_action", { required_action, usage }),
    DONE,
  ];
}

export function responsesTurn({ id = "resp_1", think = [], say = [], cite, calls = [], response = {} }: Turn) {
  const events: any[] = [];
  const output: any[] = [];
  const add = (type, fields) => events.push({ type: `response.${type}`, sequence_number: events.length, ...fields });
  const whole = (status, more = {}) => ({
    response: { id, status, model: "model-1", instructions: INSTRUCTIONS, output: [], ...response, ...more },
  });
  const item = (start, finished, inner) => {
    const where = { item_id: start.id, output_index: output.length };
    add("output_item.added", { output_index: output.length, item: start });
    for (const [type, fields] of inner) add(type, { ...where, ...fields });
    add("output_item.done", { output_index: output.length, item: { ...start, ...finished } });
    output.push({ ...start, ...finished });
  };
  add("created", whole("in_progress"));
  add("in_progress", whole("in_progress"));
  if (think.length) {
    const deltas = think.map((delta) => ["reasoning_summary_text.delta", { summary_index: 0, delta }]);
    item(
      { id: `rs_${id}`, type: "reasoning", summary: [] },
      { summary: [{ type: "summary_text", text: think.join("") }] },
      deltas,
    );
  }
  if (say.length) {
    const annotations = cite ? [{ type: "url_citation", ...cite }] : [];
    const part = { type: "output_text", text: say.join(""), annotations };
    item(
      { id: `msg_${id}`, type: "message", role: "assistant", content: [] },
      { status: "completed", content: [part] },
      [
        ["content_part.added", { content_index: 0, part: { ...part, text: "", annotations: [] } }],
        ...say.map((delta) => ["output_text.delta", { content_index: 0, delta }]),
        ...annotations.map((annotation) => [
          "output_text.annotation.added",
          { content_index: 0, annotation_index: 0, annotation },
        ]),
        ["output_text.done", { content_index: 0, text: part.text }],
      ],
    );
  }
  for (const call of calls) {
    const deltas = halves(call.arguments).map((delta) => ["function_call_arguments.delta", { delta }]);
    item(
      { id: `fc_${call.id}`, type: "function_call", call_id: call.id, name: call.name, arguments: "" },
      { arguments: call.arguments },
      deltas,
    );
  }
  add("completed", whole("completed", { output, usage: { input_tokens: 7, output_tokens: 3, total_tokens: 10 } }));
  return events.map((event) => frame(event.type, event));
}

export const chatChunk = (choices, more = {}) =>
  frame("", { id: "chat_1", object: "chat.completion.chunk", model: "model-1", choices, ...more });

export function chatTurn({ id = "chat_1", think = [], say = [], cite, calls = [] }: Turn) {
  const chunk = (delta, finish_reason = null) => chatChunk([{ index: 0, delta, finish_reason }], { id });
  return [
    chunk({ role: "assistant", content: "" }),
    ...think.map((reasoning_content) => chunk({ reasoning_content })),
    ...say.map((content) => chunk({ content })),
    ...(cite ? [chunk({ annotations: [{ type: "url_citation", url_citation: cite }] })] : []),
    ...calls.flatMap((call, index) => [
      chunk({ tool_calls: [{ index, id: call.id, type: "function", function: { name: call.name, arguments: "" } }] }),
      ...halves(call.arguments).map((half) => chunk({ tool_calls: [{ index, function: { arguments: half } }] })),
    ]),
    chunk({}, calls.length ? "tool_calls" : "stop"),
    chatChunk([], { id, usage: { prompt_tokens: 7, completion_tokens: 3, total_tokens: 10 } }),
    frame("", "[DONE]"),
  ];
}

export const typed = (event) => frame(event.type, event);

export function anthropicTurn({ id = "msg_1", think = [], say = [], cite, calls = [] }: Turn) {
  const citations = cite
    ? [{ type: "citations_delta", citation: { type: "web_search_result_location", ...cite } }]
    : [];
  const blocks = [
    think.length && [
      { type: "thinking", thinking: "" },
      think.map((thinking) => ({ type: "thinking_delta", thinking })),
    ],
    say.length && [{ type: "text", text: "" }, [...say.map((text) => ({ type: "text_delta", text })), ...citations]],
    ...calls.map((call) => [
      { type: "tool_use", id: call.id, name: call.name, input: {} },
      halves(call.arguments).map((partial_json) => ({ type: "input_json_delta", partial_json })),
    ]),
  ].filter(Boolean);
  return [
    {
      type: "message_start",
      message: { id, role: "assistant", model: "model-1", content: [], usage: { input_tokens: 7, output_tokens: 1 } },
    },
    ...blocks.flatMap(([content_block, deltas], index) => [
      { type: "content_block_start", index, content_block },
      ...deltas.map((delta) => ({ type: "content_block_delta", index, delta })),
      { type: "content_block_stop", index },
    ]),
    {
      type: "message_delta",
      delta: { stop_reason: calls.length ? "tool_use" : "end_turn" },
      usage: { output_tokens: 3 },
    },
    { type: "message_stop" },
  ].map(typed);
}

export const unnamed = (event) => frame("", event);

export const geminiChunk = (parts, candidate = {}, more = {}) =>
  unnamed({
    candidates: [{ content: { role: "model", parts }, ...candidate }],
    modelVersion: "model-1",
    responseId: "gem_1",
    ...more,
  });

export function geminiTurn({ id = "gem_1", think = [], say = [], cite, calls = [] }: Turn) {
  const chunk = (parts, candidate?, more?) => geminiChunk(parts, candidate, { responseId: id, ...more });
  const groundingMetadata = cite && { groundingChunks: [{ web: { uri: cite.url, title: cite.title } }] };
  const usageMetadata = { promptTokenCount: 7, candidatesTokenCount: 3, totalTokenCount: 10 };
  return [
    ...think.map((text) => chunk([{ text, thought: true }])),
    ...say.map((text) => chunk([{ text }])),
    ...calls.map((call) =>
      chunk([{ functionCall: { id: call.id, name: call.name, args: JSON.parse(call.arguments) } }]),
    ),
    chunk([{ text: "" }], { finishReason: "STOP", groundingMetadata }, { usageMetadata }),
  ];
}

export function aiSdkTurn({ id = "ui_1", think = [], say = [], cite, calls = [] }: Turn) {
  const part = (type, deltas) =>
    deltas.length
      ? [
          { type: `${type}-start`, id: "0" },
          ...deltas.map((delta) => ({ type: `${type}-delta`, id: "0", delta })),
          { type: `${type}-end`, id: "0" },
        ]
      : [];
  return [
    { type: "start", messageId: id },
    { type: "start-step" },
    ...part("reasoning", think),
    ...part("text", say),
    ...(cite ? [{ type: "source-url", sourceId: "s", ...cite }] : []),
    ...calls.flatMap(({ id: toolCallId, name: toolName, arguments: input }) => [
      { type: "tool-input-start", toolCallId, toolName },
      ...halves(input).map((inputTextDelta) => ({ type: "tool-input-delta", toolCallId, inputTextDelta })),
      { type: "tool-input-available", toolCallId, toolName, input: JSON.parse(input) },
    ]),
    { type: "finish-step" },
    { type: "finish", finishReason: calls.length ? "tool-calls" : "stop" },
    "[DONE]",
  ].map(unnamed);
}

/** AG-UI has no citations. */
export function agUiTurn({ id = "agui_1", think = [], say = [], calls = [] }: Turn) {
  const ids = { threadId: "thread_1", runId: id };
  const message = (type, messageId, role, deltas) =>
    deltas.length
      ? [
          { type: `${type}_START`, messageId, role },
          ...deltas.map((delta) => ({ type: `${type}_CONTENT`, messageId, delta })),
          { type: `${type}_END`, messageId },
        ]
      : [];
  const input = { ...ids, messages: [{ id: "system", role: "system", content: INSTRUCTIONS }], tools: [], context: [] };
  return [
    { type: "RUN_STARTED", ...ids, input },
    ...message("REASONING_MESSAGE", `think_${id}`, "reasoning", think),
    ...message("TEXT_MESSAGE", `msg_${id}`, "assistant", say),
    ...calls.flatMap(({ id: toolCallId, name, arguments: text }) => [
      { type: "TOOL_CALL_START", toolCallId, toolCallName: name },
      ...halves(text).map((delta) => ({ type: "TOOL_CALL_ARGS", toolCallId, delta })),
      { type: "TOOL_CALL_END", toolCallId },
    ]),
    { type: "RUN_FINISHED", ...ids, usage: [{ inputTokens: 7, outputTokens: 3, totalTokens: 10 }] },
  ].map(unnamed);
}

/** The dialects that are detected without being asked for. */
export const TURNS = {
  "azure-agents": azureTurn,
  responses: responsesTurn,
  "chat-completions": chatTurn,
  anthropic: anthropicTurn,
};

export const ALL_TURNS = { ...TURNS, gemini: geminiTurn, "ai-sdk": aiSdkTurn, "ag-ui": agUiTurn };

/** A Responses stream of these events, each a type without `response.` and its fields. It ends with `last`. */
export function responseOf(events, last: object | null = {}, first = {}) {
  const ending = last ? [["completed", { response: { id: "resp_1", output: [], ...first, ...last } }]] : [];
  return [["created", { response: { id: "resp_1", ...first } }], ...events, ...ending].map(([type, fields], at) =>
    typed({ type: `response.${type}`, sequence_number: at, ...fields }),
  );
}

/** A chat completion of these deltas. */
export const chatOf = (deltas, finish_reason = "stop", more = {}) => [
  ...deltas.map((delta) => chatChunk([{ index: 0, delta }], more)),
  chatChunk([{ index: 0, delta: {}, finish_reason }], more),
  unnamed("[DONE]"),
];

/** An Anthropic message of these blocks, each followed by its deltas. */
export const anthropicOf = (blocks, ending = {}, message = {}) =>
  [
    { type: "message_start", message: { id: "msg_1", ...message } },
    ...blocks.flatMap(([content_block, ...deltas], index) => [
      { type: "content_block_start", index, content_block },
      ...deltas.map((delta) => ({ type: "content_block_delta", index, delta })),
      { type: "content_block_stop", index },
    ]),
    { type: "message_delta", delta: { stop_reason: "end_turn", ...ending } },
    { type: "message_stop" },
  ].map(typed);

export const aiSdkOf = (chunks, finishReason = "stop", messageId = "ui_1") =>
  [{ type: "start", messageId }, ...chunks, { type: "finish", finishReason }, "[DONE]"].map(unnamed);

export const agUiOf = (events, finished = {}, runId = "agui_1") =>
  [
    { type: "RUN_STARTED", threadId: "t", runId },
    ...events,
    { type: "RUN_FINISHED", threadId: "t", runId, ...finished },
  ].map(unnamed);
