import { simulateReadableStream, streamText } from "ai";
import { MockLanguageModelV4 } from "ai/test";
import { describe, expect, it } from "vitest";
import {
  callsOf,
  cutAtRandom,
  ingest,
  kindsOf,
  normalize,
  ofKind,
  runOf,
  textsOf,
  transcriptOf,
} from "../support/events.ts";
import {
  ALL_TURNS,
  agUiOf,
  agUiTurn,
  aiSdkOf,
  geminiChunk,
  geminiTurn,
  INSTRUCTIONS,
  unnamed,
} from "../support/frames.ts";

const calls = [
  { id: "call_1", name: "tide", arguments: '{"port":"Brest"}' },
  { id: "call_2", name: "tide", arguments: '{"port":"Brest"}' },
];

describe.each(["gemini", "ai-sdk", "ag-ui"])("%s", (dialect) => {
  const frames = ALL_TURNS[dialect]({ id: "one", think: ["Hm, ", "well."], say: ["Let me ", "look."], calls });

  it("is read when it is named, and with auto", () => {
    const { events, warnings, normalizer } = ingest(frames);
    expect([normalizer.dialect, warnings]).toEqual([dialect, []]);
    expect(ingest(frames, dialect).events).toEqual(events);
    expect(transcriptOf(events)).toMatchObject([
      {
        id: "one",
        action: { type: "submit_tool_outputs", toolCalls: calls },
        parts: [
          { text: "Hm, well." },
          { text: "Let me look.", status: "completed" },
          { call: calls[0] },
          { call: calls[1] },
        ],
      },
    ]);
    expect(events.at(-1).kind).toBe("stream.done");
    expect(JSON.stringify(events)).not.toContain(INSTRUCTIONS);
  });

  it("arrives as unknown.* without a dialect, with a warning that names it", () => {
    const { events, warnings, normalizer } = ingest(frames, null);
    expect(kindsOf(events).filter((kind) => kind !== "stream.done")).toEqual(
      frames.filter((text) => !text.includes("[DONE]")).map(() => "unknown.message"),
    );
    expect([normalizer.dialect, warnings]).toEqual([
      undefined,
      [expect.stringContaining(`set the dialect to "${dialect}"`)],
    ]);
  });

  it("ends each run of a feed without the feed's end", () => {
    const turns = ["one", "two"].map((id) => ALL_TURNS[dialect]({ id, say: [id] }));
    expect(transcriptOf(normalize(turns, { dialect, interleaved: true }))).toMatchObject([
      { status: "completed", parts: [{ text: "one" }] },
      { status: "completed", parts: [{ text: "two" }] },
    ]);
  });
});

describe("Gemini", () => {
  const stop = { finishReason: "STOP" };

  it.each([
    [{ finishReason: "MAX_TOKENS" }, { status: "incomplete", reason: "max_tokens" }],
    [{ finishReason: "RECITATION" }, { status: "incomplete", reason: "content_filter" }],
    [{ finishReason: "OTHER" }, { status: "incomplete", reason: "other" }],
    [
      { finishReason: "MALFORMED_FUNCTION_CALL", finishMessage: "Bad" },
      { status: "failed", error: { code: "MALFORMED_FUNCTION_CALL", message: "Bad" } },
    ],
    [{}, { status: "failed", error: { code: "upstream_cut" } }],
  ])("ends on %j", (candidate, expected) => {
    expect(runOf(geminiChunk([{ text: "a" }], candidate))).toMatchObject({
      ...expected,
      parts: [{ text: "a", status: "incomplete" }],
    });
  });

  it("ends a blocked prompt as filtered", () => {
    expect(runOf(unnamed({ promptFeedback: { blockReason: "SAFETY" } }))).toMatchObject({
      status: "incomplete",
      reason: "content_filter",
    });
  });

  it("reads an error that comes as bare JSON, however the bytes are split", () => {
    const error = JSON.stringify({ error: { code: 503, message: "Overloaded", status: "UNAVAILABLE" } }, null, 2);
    for (const [seed, tail] of [
      error,
      `${error}\n`,
      `[${error}\n]`,
      `${error}\n\n`.replaceAll("\n", "\r\n"),
    ].entries()) {
      const run = runOf(cutAtRandom(Buffer.from(geminiChunk([{ text: "a" }]) + tail), seed + 1, 9));
      expect(run).toMatchObject({ status: "failed", error: { code: "503", message: "Overloaded" } });
    }
    expect(normalize('{"instructions":"x"}\n\n')).toEqual([]);
  });

  it("counts thoughts as output, and what tools read as input", () => {
    const usageMetadata = {
      promptTokenCount: 1,
      toolUsePromptTokenCount: 2,
      candidatesTokenCount: 4,
      thoughtsTokenCount: 8,
    };
    expect(runOf([geminiChunk([{ text: "a" }], stop), unnamed({ usageMetadata })]).usage).toEqual({
      inputTokens: 3,
      outputTokens: 12,
      totalTokens: 15,
    });
  });

  it("turns the byte offsets of sources into characters", () => {
    const groundingMetadata = {
      groundingChunks: [{ web: { uri: "https://example.org/a", title: "A" } }],
      groundingSupports: [{ segment: { startIndex: 7, endIndex: 11 }, groundingChunkIndices: [0] }],
    };
    const { parts } = runOf([geminiChunk([{ text: "Ébbe: low." }], stop), geminiChunk([], { groundingMetadata })]);
    expect(parts).toMatchObject([{ citations: [{ url: "https://example.org/a", start: 6, end: 10 }] }]);
  });

  it("puts streamed arguments together, and returns them as one signed part", () => {
    const values = (...partialArgs) => geminiChunk([{ functionCall: { partialArgs, willContinue: true } }]);
    const { events, normalizer } = ingest([
      geminiChunk([{ functionCall: { name: "plan", willContinue: true }, thoughtSignature: "signed" }]),
      values({ jsonPath: "$.stops[0].name", stringValue: "Bre", willContinue: true }),
      values({ jsonPath: "$.stops[0].name", stringValue: "st" }, { jsonPath: "$.__proto__.x", boolValue: false }),
      values({ jsonPath: "$['a b']", numberValue: 0 }),
      geminiChunk([{ functionCall: {} }], stop),
    ]);
    const args = '{"stops":[{"name":"Brest"}],"__proto__":{"x":false},"a b":0}';
    expect(transcriptOf(events)[0].action.toolCalls).toMatchObject([{ arguments: args }]);
    expect(JSON.stringify(normalizer.responses[0].reply.parts)).toBe(
      `[{"functionCall":{"name":"plan","args":${args}},"thoughtSignature":"signed"}]`,
    );
  });

  it("shows code that it ran, and images", () => {
    const parts = [
      { executableCode: { code: "1+1" } },
      { codeExecutionResult: { outcome: "OUTCOME_OK", output: "2" } },
      { inlineData: { mimeType: "image/png", data: "AAAA" } },
    ];
    expect(runOf(geminiChunk(parts, stop))).toMatchObject({
      status: "completed",
      parts: [
        { call: { type: "code_execution", arguments: "1+1", output: "2" } },
        { files: [{ type: "image_url", url: "data:image/png;base64,AAAA" }] },
      ],
    });
  });

  it("makes one message of chunks that all say STOP", () => {
    expect(textsOf(runOf([geminiChunk([{ text: "a" }], stop), geminiTurn({ say: ["b"] })]))).toEqual(["ab"]);
  });
});

describe("the AI SDK", () => {
  const text = (id, delta) => ({ type: "text-delta", id, delta });
  const call = (toolCallId, more = {}) => ({
    type: "tool-input-available",
    toolCallId,
    toolName: "tide",
    input: {},
    ...more,
  });

  it("reads what streamText sends", async () => {
    const chunks = [
      { type: "text-start", id: "0" },
      { type: "text-delta", id: "0", delta: "Half a" },
      { type: "text-end", id: "0" },
      { type: "source", sourceType: "url", id: "s", url: "https://example.org/a" },
      { type: "finish", finishReason: { unified: "length" }, usage: { inputTokens: {}, outputTokens: {} } },
    ];
    const model = new MockLanguageModelV4({ doStream: async () => ({ stream: simulateReadableStream({ chunks }) }) });
    const body = await streamText({ model, prompt: "?" }).toUIMessageStreamResponse({ sendSources: true }).text();
    expect(runOf(body)).toMatchObject({
      status: "incomplete",
      reason: "max_tokens",
      parts: [{ text: "Half a", status: "incomplete", citations: [{ url: "https://example.org/a" }] }],
    });
  });

  it("keeps interleaved parts apart, and takes a reused id for a new part", () => {
    const chunks = [
      text("a", "1"),
      text("b", "x"),
      text("a", "2"),
      { type: "text-end", id: "a" },
      text("a", "3"),
      text("b", "y"),
    ];
    expect(textsOf(runOf(aiSdkOf(chunks)))).toEqual(["12", "xy", "3"]);
  });

  it("waits only for calls that have their input and no output", () => {
    const run = runOf(
      aiSdkOf([
        call("reused"),
        { type: "tool-output-available", toolCallId: "reused", output: "soon", preliminary: true },
        { type: "tool-output-available", toolCallId: "reused", output: { m: 1 } },
        call("hosted", { providerExecuted: true }),
        call("wrong", { type: "tool-input-error", errorText: "No such port" }),
        { type: "tool-input-start", toolCallId: "unfinished", toolName: "tide" },
        call("reused"),
      ]),
    );
    expect(callsOf(run).map(({ output }) => output)).toEqual([
      '{"m":1}',
      undefined,
      "No such port",
      undefined,
      undefined,
    ]);
    expect(run.action.toolCalls).toMatchObject([{ id: "reused", index: 4 }]);
  });

  it("relays data parts unchanged", () => {
    const data = { metadata: { tools: 1 }, signature: "mine" };
    expect(ofKind(ingest(aiSdkOf([{ type: "data-map", data }])).events, "app.map")).toMatchObject([
      { runId: "ui_1", data },
    ]);
  });

  it("is one run through repeated starts and finishes, and needs neither", () => {
    const merged = aiSdkOf([
      text("a", "1"),
      { type: "text-end", id: "a" },
      { type: "finish" },
      { type: "start" },
      text("a", "2"),
    ]);
    expect(transcriptOf(ingest(merged).events)).toMatchObject([{ status: "completed", parts: [{}, {}] }]);
    expect(runOf([text("a", "1"), "[DONE]"].map(unnamed)).status).toBe("completed");
  });

  it("cancels on abort, and warns of a step that is taken back", () => {
    expect(runOf(aiSdkOf([text("a", "1"), { type: "abort" }])).status).toBe("cancelled");
    const { events, warnings } = ingest(aiSdkOf([call("c"), { type: "reset-step" }]));
    expect([transcriptOf(events)[0].status, warnings]).toEqual(["completed", [expect.stringContaining("reset-step")]]);
  });
});

describe("AG-UI", () => {
  it("lets no instruction, input or raw event through", () => {
    const system = { id: "s", role: "system", content: INSTRUCTIONS };
    const rawEvent = { prompt: INSTRUCTIONS };
    const { events } = ingest(
      agUiOf([
        { type: "TEXT_MESSAGE_START", messageId: "s", role: "developer" },
        { type: "TEXT_MESSAGE_CONTENT", messageId: "s", delta: INSTRUCTIONS },
        { type: "TEXT_MESSAGE_END", messageId: "s" },
        { type: "TEXT_MESSAGE_CHUNK", messageId: "t", role: "system", delta: INSTRUCTIONS },
        { type: "TEXT_MESSAGE_CHUNK", messageId: "t", delta: INSTRUCTIONS },
        { type: "TEXT_MESSAGE_CHUNK", delta: INSTRUCTIONS },
        {
          type: "MESSAGES_SNAPSHOT",
          messages: [system, { id: "a", role: "assistant", content: "Ebb", encryptedValue: INSTRUCTIONS }],
        },
        { type: "STATE_SNAPSHOT", snapshot: { messages: [system] }, rawEvent },
        { type: "STATE_DELTA", delta: [{ op: "add", path: "/messages/-", value: system }] },
        { type: "STEP_STARTED", stepName: "plan", rawEvent },
        { type: "SUBAGENT_STARTED", input: INSTRUCTIONS },
        { type: "RAW", event: rawEvent },
        { type: "REASONING_ENCRYPTED_VALUE", encryptedValue: INSTRUCTIONS },
      ]),
    );
    expect(JSON.stringify(events)).not.toContain(INSTRUCTIONS);
    expect(textsOf(transcriptOf(events)[0])).toEqual(["Ebb"]);
  });

  it("relays custom and state events unchanged", () => {
    const value = { input: 1, metadata: { system: "metric" } };
    const { events } = ingest(
      agUiOf([
        { type: "CUSTOM", name: "map pin", value },
        { type: "STATE_SNAPSHOT", snapshot: value },
        { type: "STATE_DELTA", delta: [value] },
      ]),
    );
    expect(events.filter(({ kind }) => kind.startsWith("app.")).map(({ kind, data }) => [kind, data])).toEqual([
      ["app.map_pin", value],
      ["app.STATE_SNAPSHOT", value],
      ["app.STATE_DELTA", [value]],
    ]);
  });

  it("reads chunks, of which only the first has an id", () => {
    const run = runOf(
      agUiOf([
        { type: "TEXT_MESSAGE_CHUNK", messageId: "m", delta: "Low " },
        { type: "TEXT_MESSAGE_CHUNK", delta: "tide" },
        { type: "TOOL_CALL_CHUNK", toolCallId: "c", toolCallName: "f", delta: '{"x"' },
        { type: "TOOL_CALL_CHUNK", delta: ":1}" },
      ]),
    );
    expect(run.parts).toMatchObject([
      { id: "m", text: "Low tide", status: "completed" },
      { call: { arguments: '{"x":1}' } },
    ]);
  });

  it("waits for what the outcome names", () => {
    const start = (toolCallId) => ({ type: "TOOL_CALL_START", toolCallId, toolCallName: "f" });
    const ending = (outcome, events = [start("a"), start("b")]) => runOf(agUiOf(events, { outcome }));
    expect(ending({ type: "success", pendingToolCallIds: ["b"] }).action.toolCalls).toMatchObject([{ id: "b" }]);
    expect(ending({ type: "cancelled" }).status).toBe("cancelled");
    const interrupts = [{ id: "i", reason: "input_required", message: "Which port?" }];
    expect(ending({ type: "interrupt", interrupts }, []).action).toEqual({
      type: "submit_tool_outputs",
      toolCalls: [],
      interrupts,
    });
  });

  it("keeps two interleaved runs of a feed apart", () => {
    const [one, two] = [agUiTurn({ id: "one", say: ["a", "b"] }), agUiTurn({ id: "two", say: ["x", "y"] })];
    const mixed = [one[0], ...two.flatMap((piece, index) => [one[index + 1] ?? "", piece])];
    expect(transcriptOf(normalize(mixed, { dialect: "ag-ui", interleaved: true }))).toMatchObject([
      { id: "one", status: "completed", parts: [{ text: "ab" }] },
      { id: "two", status: "completed", parts: [{ text: "xy" }] },
    ]);
  });
});
