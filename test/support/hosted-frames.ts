// Builders for the frames of the two hosted agent APIs: Gemini Interactions and Claude Managed Agents.

const frame = (name, data) => `event: ${name}\ndata: ${JSON.stringify(data)}\n\n`;

export const SIGNATURE = "c2lnbmVkIGJ5IHRoZSBtb2RlbA";

// Gemini Interactions

export const interactionFrame = (event) => frame(event.event_type, event);

export const INTERACTION_DONE = "event: done\ndata: [DONE]\n\n";

const USAGE = { total_input_tokens: 5, total_tool_use_tokens: 2, total_output_tokens: 1, total_thought_tokens: 2 };

/** The events of these steps, each a start followed by its deltas. */
export const stepEvents = (steps, firstIndex = 0) =>
  steps.flatMap(([step, ...deltas], at) => {
    const index = firstIndex + at;
    return [
      { event_type: "step.start", index, step },
      ...deltas.map((delta) => ({ event_type: "step.delta", index, delta })),
      { event_type: "step.stop", index },
    ];
  });

export const interactionEvents = (steps, last = {}, id = "int_1") => [
  { event_type: "interaction.created", interaction: { id, model: "model-1", status: "in_progress" } },
  { event_type: "interaction.status_update", interaction_id: id, status: "in_progress" },
  ...stepEvents(steps),
  { event_type: "interaction.completed", interaction: { id, status: "completed", usage: USAGE, ...last } },
];

export const interactionOf = (steps, last?, id?) => [
  ...interactionEvents(steps, last, id).map(interactionFrame),
  INTERACTION_DONE,
];

export const thoughtStep = (texts) => [
  { type: "thought" },
  ...texts.map((text) => ({ type: "thought_summary", content: { type: "text", text } })),
  { type: "thought_signature", signature: SIGNATURE },
];

export const outputStep = (texts, ...more) => [
  { type: "model_output" },
  ...texts.map((text) => ({ type: "text", text })),
  ...more,
];

export const functionStep = ({ id, name, arguments: text }) => [
  { type: "function_call", id, name, signature: "", arguments: {} },
  ...[text.slice(0, text.length / 2), text.slice(text.length / 2)].map((piece) => ({
    type: "arguments_delta",
    arguments: piece,
  })),
];

export function interactionTurn({ id = "int_1", think = [], say = [], cite, calls = [] }: any) {
  const sources = cite ? [{ type: "text_annotation_delta", annotations: [{ type: "url_citation", ...cite }] }] : [];
  const steps = [thoughtStep(think), ...(say.length ? [outputStep(say, ...sources)] : []), ...calls.map(functionStep)];
  return interactionOf(steps, { status: calls.length ? "requires_action" : "completed" }, id);
}

// Claude Managed Agents

/** Frames of a session's events. Those without an id get one that begins with `prefix`, unless they are previews. */
export const sessionOf = (events, prefix = "sevt") =>
  events.map((event, at) => {
    const stamp = { id: `${prefix}_${at}`, processed_at: "2026-01-01T00:00:00Z" };
    return frame(event.type, event.type.startsWith("event_") ? event : { ...stamp, ...event });
  });

export const blocks = (text) => [{ type: "text", text }];

export const RUNNING = { type: "session.status_running" };

export const idle = (type = "end_turn", event_ids?) => ({
  type: "session.status_idle",
  stop_reason: { type, event_ids },
});

/** One request to the model, which does these things. */
export const modelRequest = (...events) => [
  { type: "span.model_request_start" },
  ...events.flat(),
  {
    type: "span.model_request_end",
    is_error: false,
    model_usage: { input_tokens: 1, cache_creation_input_tokens: 2, cache_read_input_tokens: 4, output_tokens: 3 },
  },
];

export const preview = (id, texts) => [
  { type: "event_start", event: { type: "agent.message", id } },
  ...texts.map((text) => ({
    type: "event_delta",
    event_id: id,
    delta: { type: "content_delta", index: 0, content: { type: "text", text } },
  })),
];

export const agentMessage = (id, text) => ({ type: "agent.message", id, content: blocks(text) });

export const previewed = (id, texts) => [...preview(id, texts), agentMessage(id, texts.join(""))];

/** A session has no citations, and does not show its reasoning. */
export function sessionTurn({ id = "sevt_run", think = [], say = [], calls = [] }: any) {
  const uses = calls.map(({ id, name, arguments: text }) => ({
    type: "agent.custom_tool_use",
    id,
    name,
    input: JSON.parse(text),
  }));
  const ending = calls.length
    ? idle(
        "requires_action",
        calls.map((call) => call.id),
      )
    : idle();
  return sessionOf(
    [
      { ...RUNNING, id },
      { type: "user.message", content: blocks("Hello") },
      ...modelRequest(
        think.length ? [{ type: "agent.thinking" }] : [],
        say.length ? previewed(`msg_${id}`, say) : [],
        uses,
      ),
      ending,
    ],
    id,
  );
}

export const HOSTED_TURNS = { "gemini-interactions": interactionTurn, "claude-managed-agents": sessionTurn };
