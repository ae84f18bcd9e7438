import { describe, expect, it } from "vitest";
import { argumentsOf, kindsOf, normalize, ofKind, textOf, transcriptOf } from "../support/events.ts";
import {
  anthropicTurn,
  chatChunk,
  chatTurn,
  frame,
  INSTRUCTIONS,
  responsesTurn,
  TURNS,
  typed,
} from "../support/frames.ts";

const cite = { url: "https://example.org/oslo", title: "Oslo" };
const calls = [
  { id: "call_1", name: "weather", arguments: '{"city":"Oslo"}' },
  { id: "call_2", name: "time", arguments: '{"zone":"CET"}' },
];
const usage = { inputTokens: 7, outputTokens: 3, totalTokens: 10 };

describe.each(Object.entries(TURNS))("one conversation in %s", (dialect, turn) => {
  const asking = normalize(turn({ id: "one", say: ["Let me ", "look."], calls }));
  const telling = normalize([": hello\n\n", frame("ping", {}), turn({ id: "two", say: ["It is ", "cold."], cite })]);

  it("reduces to the same transcript", () => {
    const toolCalls = calls.map((call, index) => ({ index, type: "function", ...call }));
    const text = (text, citations) => ({
      type: "text",
      status: "completed",
      role: "assistant",
      text,
      citations,
      files: [],
    });
    const runs = transcriptOf([...asking, ...telling]).map(({ reason: _reason, threadId: _threadId, ...run }) => ({
      ...run,
      parts: run.parts.map(({ id: _id, ...part }) => part),
    }));
    expect(runs).toEqual([
      {
        ...{ id: "one", status: "requires_action", model: "model-1", usage },
        action: { type: "submit_tool_outputs", toolCalls },
        parts: [text("Let me look.", []), ...toolCalls.map((call) => ({ type: "tool", status: "in_progress", call }))],
      },
      {
        id: "two",
        status: "completed",
        model: "model-1",
        usage,
        parts: [text("It is cold.", [{ type: "url_citation", ...cite }])],
      },
    ]);
  });

  it("has Azure's life cycle, with ids on every event and no configuration", () => {
    expect(kindsOf(telling).filter((kind) => !/(step|message)\.in_progress/.test(kind))).toEqual([
      ...[
        "run.created",
        "run.in_progress",
        "step.created",
        "message.created",
        "message.delta",
        "message.delta",
        "message.delta",
      ],
      ...["message.completed", "step.completed", "run.completed", "stream.done"],
    ]);
    for (const event of telling) expect(event.runId).toBe("two");
    for (const event of ofKind(telling, "message.delta"))
      expect([event.stepId, event.messageId]).toEqual([expect.any(String), expect.any(String)]);
    expect(JSON.stringify([asking, telling])).not.toContain(INSTRUCTIONS);
  });

  it("is the same when the dialect is named", () => {
    expect(normalize(turn({ id: "one", say: ["Let me ", "look."], calls }), { dialect })).toEqual(asking);
  });
});

it.each([responsesTurn, chatTurn, anthropicTurn])("keeps reasoning apart from the answer: %o", (turn) => {
  const events = normalize(turn({ think: ["Hm, ", "well."], say: ["Yes."] }));
  expect(transcriptOf(events)[0].parts).toMatchObject([
    { type: "reasoning", text: "Hm, well." },
    { type: "text", text: "Yes." },
  ]);
  expect(ofKind(events, "step.completed").map((event) => event.data.type)).toEqual(["reasoning", "message_creation"]);
});

describe("Chat Completions", () => {
  const done = frame("", "[DONE]");

  it("keeps interleaved choices apart", () => {
    const say = (index, content, finish_reason?) => chatChunk([{ index, delta: { content }, finish_reason }]);
    const [run] = transcriptOf(normalize([say(0, "a"), say(1, "x"), say(0, "b", "stop"), say(1, "y", "length"), done]));
    expect(run).toMatchObject({ status: "incomplete", reason: "max_tokens" });
    expect(run.parts).toMatchObject([
      { text: "ab", status: "completed" },
      { text: "xy", status: "incomplete" },
    ]);
  });

  it("is not complete while one choice has not finished", () => {
    const choices = [
      { index: 0, delta: { content: "a" }, finish_reason: "stop" },
      { index: 1, delta: { content: "Half a" } },
    ];
    expect(transcriptOf(normalize(chatChunk(choices)))).toMatchObject([{ status: "in_progress" }]);
  });

  it("reads content as a list of parts, and the older function_call", () => {
    const delta = { content: [{ type: "text", text: "a" }], function_call: { name: "f", arguments: "{}" } };
    const [{ parts }] = transcriptOf(normalize([chatChunk([{ delta }]), done]));
    expect(parts).toMatchObject([{ text: "a" }, { call: { type: "function", name: "f", arguments: "{}" } }]);
  });

  it("joins one tool index that comes twice in a chunk, and parts two calls that share an index", () => {
    const call = (id, name, text) => ({ index: 0, id, function: { name, arguments: text } });
    const tool_calls = [call("c1", "f", "{"), call(undefined, undefined, "}"), call("c2", "g", "[]")];
    expect(argumentsOf(normalize([chatChunk([{ delta: { tool_calls } }]), done]))).toEqual(["{}", "[]"]);
  });

  it("skips Azure's filter chunks, and ends without [DONE] once it has finished", () => {
    const filter = (choices) => frame("", { id: "", object: "", choices });
    const events = normalize([filter([]), chatTurn({ say: ["a"] }).slice(0, -1), filter([{ index: 0 }])]);
    expect(transcriptOf(events)).toMatchObject([{ id: "chat_1", status: "completed", usage }]);
  });

  it.each([
    frame("", { error: { code: 400, message: "No" } }),
    frame("error", { code: 400, message: "No" }),
    chatChunk([], { error: { code: 400, message: "No" } }),
  ])("fails the run on %j", (error) => {
    const events = normalize([chatTurn({ say: ["a"] }).slice(0, 2), error, done]);
    expect(ofKind(events, "stream.error")).toHaveLength(1);
    expect(transcriptOf(events)).toMatchObject([
      { status: "failed", error: { code: "400", message: "No" }, parts: [{ text: "a", status: "incomplete" }] },
    ]);
  });
});

describe("Anthropic", () => {
  const [start, ...rest] = anthropicTurn({ say: ["a"] });
  const block = (index, content_block) => typed({ type: "content_block_start", index, content_block });

  it("ignores a repeated message_start", () => {
    expect(normalize([start, start, rest])).toEqual(normalize([start, rest]));
  });

  it("ends as incomplete at max_tokens, with a tool block still open", () => {
    const open = anthropicTurn({ calls }).slice(0, 3);
    const events = normalize([
      open,
      typed({ type: "message_delta", delta: { stop_reason: "max_tokens" } }),
      typed({ type: "message_stop" }),
    ]);
    expect(transcriptOf(events)).toMatchObject([
      { status: "incomplete", reason: "max_tokens", parts: [{ call: { arguments: '{"city"' } }] },
    ]);
  });

  it("joins a server tool with its result, and does not wait for it", () => {
    const use = [
      block(0, { type: "server_tool_use", id: "s1", name: "web_search", input: {} }),
      typed({ type: "content_block_stop", index: 0 }),
    ];
    const result = block(1, { type: "web_search_tool_result", tool_use_id: "s1", content: [{ url: "u" }] });
    const [run] = transcriptOf(normalize([start, use, result, typed({ type: "message_stop" })]));
    expect(run).toMatchObject({
      status: "completed",
      parts: [{ call: { type: "web_search", arguments: "{}", output: '[{"url":"u"}]' } }],
    });
  });

  it("fails the run on an error event", () => {
    const events = normalize([start, typed({ type: "error", error: { type: "overloaded_error", message: "Busy" } })]);
    expect(events.slice(-3)).toMatchObject([
      { kind: "stream.error" },
      { kind: "run.failed", data: { error: { code: "overloaded_error" } } },
      { kind: "stream.done" },
    ]);
  });
});

describe("Responses", () => {
  const frames = responsesTurn({ say: ["a", "b", "c"] });

  it("drops repeats by sequence number", () => {
    expect(normalize([frames.slice(0, 6), frames.slice(1)])).toEqual(normalize(frames));
  });

  it("adds what the deltas left out from the finished item", () => {
    expect(textOf(normalize(frames.toSpliced(5, 2)))).toBe("abc");
  });

  it("keeps one run through a tool round, and sums its usage", () => {
    const next = responsesTurn({ id: "resp_2", say: ["Cold."], response: { previous_response_id: "resp_1" } });
    const runs = transcriptOf(normalize([responsesTurn({ calls }), next]));
    expect(runs).toMatchObject([
      {
        id: "resp_1",
        status: "completed",
        usage: { totalTokens: 20 },
        parts: [{ status: "completed" }, {}, { text: "Cold." }],
      },
    ]);
  });

  it("cancels a waiting run when an unrelated one starts", () => {
    const runs = transcriptOf(normalize([responsesTurn({ calls }), responsesTurn({ id: "resp_2", say: ["a"] })]));
    expect(runs).toMatchObject([{ status: "cancelled", reason: "superseded" }, { status: "completed" }]);
  });

  it("waits for an MCP approval, hides the listed tools, and passes a consent request on", () => {
    const output = [
      { id: "l", type: "mcp_list_tools", server_label: "s", tools: [{ description: INSTRUCTIONS }] },
      { id: "r", type: "mcp_approval_request", server_label: "s", name: "n", arguments: "{}" },
    ];
    const consent = typed({ type: "response.oauth_consent_requested", consent_link: "https://example.org/consent" });
    const events = normalize([
      frames[0],
      consent,
      typed({ type: "response.completed", response: { id: "resp_1", output } }),
    ]);
    expect(events[1]).toMatchObject({
      kind: "unknown.response.oauth_consent_requested",
      data: { consent_link: "https://example.org/consent" },
    });
    expect(events.at(-2).data.action).toMatchObject({
      type: "submit_tool_approval",
      toolCalls: [{ id: "r", type: "mcp", name: "n" }],
    });
    expect(JSON.stringify(events)).not.toContain(INSTRUCTIONS);
  });

  it("completes a run whose last events are too large to read", () => {
    const say = Array(5).fill("x".repeat(2 ** 20));
    const events = normalize(responsesTurn({ say }));
    expect(events.at(-2)).toMatchObject({ kind: "run.completed", synthetic: true });
    expect(ofKind(events, "message.completed")[0].data.text).toHaveLength(5 * 2 ** 20);
  });
});

it("marks a closing event as truncated past 16 Mi characters, and the transcript keeps the deltas", () => {
  const events = normalize(chatTurn({ say: Array(17).fill("x".repeat(2 ** 20)) }));
  expect(ofKind(events, "message.completed")[0].data).toMatchObject({ text: "", truncated: true });
  expect(transcriptOf(events)[0].parts[0].text).toHaveLength(17 * 2 ** 20);
});

it.each(Object.entries(TURNS).slice(0, 3))("keeps two interleaved %s runs of a feed apart", (_dialect, turn) => {
  const [one, two] = [turn({ id: "one", say: ["a", "b"] }), turn({ id: "two", say: ["x", "y"] })];
  const mixed = [one[0], ...two.flatMap((piece, index) => [one[index + 1] ?? "", piece])];
  const runs = transcriptOf(normalize(mixed, { interleaved: true }));
  expect(runs).toMatchObject([
    { id: "one", status: "completed", parts: [{ text: "ab" }] },
    { id: "two", status: "completed", parts: [{ text: "xy" }] },
  ]);
});

it.each([
  ["azure-agents", "thread.message.delta"],
  ["responses", "response.output_text.delta"],
  ["anthropic", "content_block_delta"],
])("reports a %s event whose data is no object, and goes on", (dialect, name) => {
  const events = normalize(TURNS[dialect]({ say: ["a"] }).toSpliced(2, 0, frame(name, "oops")));
  expect(ofKind(events, "stream.error")).toMatchObject([{ data: { code: "bad_event" } }]);
  expect(transcriptOf(events)).toMatchObject([{ status: "completed", parts: [{ text: "a" }] }]);
});
