import * as fc from "fast-check";
import { describe, expect, it } from "vitest";
import { argumentsOf, callsOf, ingest, kindsOf, pipeline, runOf, textsOf, transcriptOf } from "../support/events.ts";
import { anthropicOf, chatChunk, chatOf, unnamed } from "../support/frames.ts";

const DONE = unnamed("[DONE]");
const piece = (index, id, name, text) => ({ tool_calls: [{ index, id, function: { name, arguments: text } }] });
const _ = undefined;

/** Each waiting call as `name arguments`. The deltas must add up to the same. */
function waitingIn(deltas) {
  const { events } = ingest(chatOf(deltas, "tool_calls"));
  const { toolCalls } = transcriptOf(events)[0].action;
  expect(argumentsOf(events)).toEqual(toolCalls.map((call) => call.arguments));
  for (const call of toolCalls) expect(call.id).toMatch(/./);
  return toolCalls.map((call) => `${call.name} ${call.arguments}`);
}

describe("fragments of calls", () => {
  it.each([
    ["lose their index", [piece(2, "a", "f", '{"x"'), piece(_, _, _, ":1}")]],
    ["count their index up", [piece(0, "a", "f", '{"x"'), piece(1, _, _, ":1"), piece(2, _, _, "}")]],
    ["repeat id and name", [piece(0, "a", "f", '{"x"'), piece(0, "a", "f", ":1}")]],
    ["each have a new id", [piece(0, "a", "f", '{"x"'), piece(0, "b", "f", ":1"), piece(0, "c", _, "}")]],
    ["bring id and name late", [piece(0, _, _, '{"x"'), piece(0, "a", "f", ":1}")]],
    ["are cumulative", [piece(0, "a", "f", "{"), piece(0, _, _, '{"x":'), piece(0, _, _, '{"x":1}')]],
    ["end with the whole", [piece(0, "a", "f", '{"x"'), piece(0, _, _, ":1}"), piece(0, "a", "f", '{"x":1}')]],
    ["end with the whole, respelled", [piece(0, "a", "f", '{"x":1}'), piece(0, _, _, '{ "x": 1 }')]],
    ["all come again", [piece(0, "a", "f", '{"x":1}'), piece(0, _, _, '{"x"'), piece(0, _, _, ":1}")]],
    ["begin with a placeholder", [piece(0, "a", "f", "{}"), piece(0, _, _, '{"x"'), piece(0, _, _, ":1}")]],
    ["end with a placeholder", [piece(0, "a", "f", '{"x":1}'), piece(0, _, _, "{}")]],
    ["hold an object", [piece(0, "a", "f", { x: 1 })]],
  ])("make one call when they %s", (_name, deltas) => {
    expect(waitingIn(deltas)).toEqual(['f {"x":1}']);
  });

  it.each([
    ["differ in nothing but their index", [piece(0, _, "f", '{"x":1}'), piece(1, _, "f", '{"x":1}')]],
    ["differ in nothing but their id", [piece(0, "a", "f", '{"x":1}'), piece(0, "b", "f", '{"x":1}')]],
    ["have neither index nor id", [piece(_, _, "f", '{"x":1}'), piece(_, _, "f", '{"x":1}')]],
    ["share an id", [piece(0, "a", "f", '{"x":1}'), piece(1, "a", "f", ""), piece(1, "a", _, '{"x":1}')]],
    [
      "move to the next index",
      [piece(0, "a", "f", '{"x":1}'), piece(0, "b", "f", ""), piece(1, _, _, '{"x"'), piece(1, _, _, ":1}")],
    ],
    [
      "stay at index 0",
      [piece(0, "a", "f", '{"x":1}'), piece(1, "b", "f", ""), piece(0, _, _, '{"x"'), piece(0, _, _, ":1}")],
    ],
    [
      "interleave by id alone",
      [piece(_, "a", "f", '{"x"'), piece(_, "b", "f", '{"x"'), piece(_, "a", _, ":1}"), piece(_, "b", _, ":1}")],
    ],
  ])("make two equal calls when they %s", (_name, deltas) => {
    expect(waitingIn(deltas)).toEqual(['f {"x":1}', 'f {"x":1}']);
  });

  it("stay as they are if they join to JSON, however they are cut", async () => {
    const { tree } = fc.letrec((tie) => ({
      tree: fc.dictionary(
        fc.constantFrom("a", "b"),
        fc.oneof({ maxDepth: 3 }, fc.constantFrom(1, "{}{}", '{"a":'), tie("tree")),
      ),
    }));
    const property = fc.property(tree, fc.array(fc.integer({ min: 1, max: 7 }), { minLength: 1 }), (value, sizes) => {
      const text = JSON.stringify(value);
      const deltas = [piece(0, "a", "f", ""), piece(1, "b", "g", "")];
      for (let start = 0, at = 0; start < text.length; at++) {
        const size = sizes[at % sizes.length];
        deltas.push(piece(0, _, _, text.slice(start, start + size)));
        start += size;
      }
      expect(waitingIn(deltas)).toEqual([`f ${text}`, "g "]);
    });
    await fc.assert(property, { seed: 4, numRuns: 300 });
  });

  it("are not lost to a cut while they are held back", () => {
    const frames = chatOf([piece(0, "a", "f", '{"x'), piece(0, _, _, '{"x":1')]).slice(0, 2);
    expect(callsOf(runOf(frames))).toMatchObject([{ arguments: '{"x":1' }]);
  });

  it("of a custom call are text, in which a repeated word stays", () => {
    const custom = (fields, id?) => ({ tool_calls: [{ index: 0, id, custom: fields }] });
    expect(
      waitingIn([custom({ name: "sh", input: "{}" }, "a"), custom({ input: "{}" }), custom({ input: " ls" })]),
    ).toEqual(["sh {}{} ls"]);
  });
});

it("makes one message of chunks that all say stop", () => {
  const chunks = [{ role: "assistant" }, { content: "Low " }, {}, { content: "tide" }];
  const run = runOf([chunks.map((delta) => chatChunk([{ delta, finish_reason: "stop" }])), DONE]);
  expect(run).toMatchObject({ status: "completed", parts: [{ text: "Low tide", status: "completed" }] });
});

it("closes a message with an ordinary finish reason, before [DONE]", () => {
  const { feed, events } = pipeline();
  feed(chatOf([{ content: "a" }]).slice(0, -1));
  expect(kindsOf(events)).toContain("message.completed");
});

it.each([
  [{ content: [{ type: "thinking", thinking: [{ type: "text", text: "Hm" }] }] }],
  [{ content: [{ type: "thinking", thinking: "Hm" }] }],
  [
    {
      reasoning_details: [
        { type: "reasoning.text", text: "Hm" },
        { type: "reasoning.encrypted", data: "x" },
      ],
    },
  ],
  [{ reasoning_details: [{ type: "reasoning.summary", summary: "Hm" }] }],
  [{ reasoning: "Hm", reasoning_details: [{ type: "reasoning.text", text: "Hm" }] }],
])("finds the reasoning in %j", (delta) => {
  expect(runOf(chatOf([delta])).parts).toMatchObject([{ type: "reasoning", text: "Hm" }]);
});

it.each([
  [{ delta: { audio: { transcript: "Ebb", data: "AAAA" } } }],
  [{ text: "Ebb" }],
  [{ text: "Ebb", delta: { content: "Ebb" } }],
  [{ message: { role: "assistant", content: "Ebb" } }],
])("finds the text in %j", (choice) => {
  expect(textsOf(runOf([chatChunk([choice]), DONE]))).toEqual(["Ebb"]);
});

it("cites each source once, wherever it comes", () => {
  const [url, title] = ["https://example.org/tides", "Tides"];
  const streams = [
    chatOf([{ content: "a" }, { content: "b" }], "stop", { citations: [url], search_results: [{ url, title }] }),
    chatOf([{ context: { citations: [{ url, title, content: "…" }] } }, { reasoning: "Hm" }, { content: "ab" }]),
  ];
  for (const frames of streams) {
    expect(runOf(frames).parts.at(-1)).toMatchObject({ text: "ab", citations: [{ type: "url_citation", url, title }] });
  }
});

it("does not wait for tools that the server ran", () => {
  const tool = { index: 0, type: "search", arguments: "{}" };
  const usage = { prompt_tokens: 2, completion_tokens: 1 };
  const groq = chatOf(
    [{ executed_tools: [tool] }, { content: "a" }, { executed_tools: [{ ...tool, output: "low" }] }],
    "stop",
    { x_groq: { usage } },
  );
  const answered = chatOf([
    piece(0, "a", "f", "{}"),
    { role: "tool", tool_call_id: "a", content: "low" },
    { content: "a" },
  ]);
  for (const run of [runOf(groq), runOf(answered)]) {
    expect([run.status, textsOf(run)]).toEqual(["completed", ["a"]]);
    expect(callsOf(run)).toMatchObject([{ arguments: "{}", output: "low" }]);
  }
  expect(runOf(groq).usage.totalTokens).toBe(3);
});

it.each([
  [[{ delta: {}, finish_reason: "network_error" }], {}, { code: "network_error" }],
  [[{ delta: {}, finish_reason: "insufficient_system_resource" }], {}, { code: "insufficient_system_resource" }],
  [
    [{ delta: {}, finish_reason: "stop", native_finish_reason: "MALFORMED_FUNCTION_CALL" }],
    {},
    { code: "MALFORMED_FUNCTION_CALL" },
  ],
  [
    [{ delta: {}, finish_reason: "error", error: { code: 502, message: "Gone" } }],
    {},
    { code: "502", message: "Gone" },
  ],
  [[], { x_groq: { error: "over_capacity" } }, { message: "over_capacity" }],
  [undefined, { object: "error", message: "Gone", code: 500 }, { code: "500", message: "Gone" }],
])("fails with the reason in %j %j", (choices, more, error) => {
  const [first, ...rest] = chatOf([{ content: "a" }], "length");
  for (const after of [[], rest])
    expect(runOf([first, chatChunk(choices, more), after])).toMatchObject({ status: "failed", error });
});

it("keeps one run when each chunk has another id", () => {
  const chunks = ["a", "b", "c"].map((content) =>
    chatChunk([{ delta: { role: "assistant", content } }], { id: content }),
  );
  expect(transcriptOf(ingest([chunks, DONE]).events)).toMatchObject([{ parts: [{ text: "abc" }] }]);
});

describe("Anthropic", () => {
  const use = { type: "tool_use", id: "t", name: "f", input: { x: 1 } };

  it("reads content that message_start already holds, once", () => {
    const content = [{ type: "text", text: "Look." }, use];
    expect(runOf(anthropicOf([], {}, { content })).parts).toMatchObject([
      { text: "Look." },
      { call: { arguments: '{"x":1}' } },
    ]);
    const repeated = anthropicOf(
      [[use, { type: "input_json_delta", partial_json: '{"x":1}' }]],
      {},
      { content: [use] },
    );
    expect(runOf(repeated).action.toolCalls).toMatchObject([{ id: "t", arguments: '{"x":1}' }]);
  });

  it("does not wait for a call whose result is in the same message", () => {
    const run = runOf(anthropicOf([[use], [{ type: "tool_result", tool_use_id: "t", content: "low" }]]));
    expect(run).toMatchObject({ status: "completed", parts: [{ call: { output: "low" } }] });
  });

  it("fails on a stop reason that names a failure", () => {
    expect(runOf(anthropicOf([], { stop_reason: "model_error" })).error.code).toBe("model_error");
  });
});
