import { streamText } from "ai";
import { convertArrayToReadableStream, MockLanguageModelV4 } from "ai/test";
import { describe, expect, it } from "vitest";
import { FrameReader } from "../../src/relay/normalize/frame-reader.ts";
import { DIALECTS } from "../support/dialects.ts";
import {
  callsOf,
  cutAtRandom,
  ingest,
  kindsOf,
  ofKind,
  pipeline,
  runOf,
  textOf,
  textsOf,
  transcriptOf,
} from "../support/events.ts";
import {
  agUiOf,
  aiSdkOf,
  anthropicOf,
  azure,
  chatChunk,
  chatOf,
  DONE,
  frame,
  responseOf,
  typed,
  unnamed,
} from "../support/frames.ts";

const runKindsOf = (events) => kindsOf(events).filter((kind) => kind.startsWith("run."));
const inputsOf = (frames) => runOf(frames).action.toolCalls.map((call) => [call.name, call.arguments]);

describe("a format that only looks like the AI SDK's", () => {
  const usage = { inputTokens: { total: 1 }, outputTokens: { total: 1 } };
  const stream = () =>
    convertArrayToReadableStream([
      { type: "text-start", id: "0" },
      { type: "text-delta", id: "0", delta: "Ahoy" },
      { type: "text-end", id: "0" },
      { type: "finish", finishReason: { unified: "stop" }, usage },
    ]);
  const result = () => streamText({ model: new MockLanguageModelV4({ doStream: { stream: stream() } }), prompt: "Hi" });
  const wrapped = (type, payload) => ({ type, runId: "r", from: "AGENT", payload });

  it("keeps its text in unknown.*, names the fix, and says that the run was not understood", async () => {
    const mastra = [wrapped("text-start", { id: "0" }), wrapped("text-delta", { text: "Ahoy" }), wrapped("finish", {})];
    for (const chunks of [await Array.fromAsync(result().fullStream), mastra]) {
      const { events, warnings } = ingest(chunks.map(unnamed));
      expect(warnings).toEqual([expect.stringContaining("toUIMessageStream()")]);
      expect(JSON.stringify(ofKind(events, "unknown.text-delta"))).toContain("Ahoy");
      expect(transcriptOf(events)).toMatchObject([{ status: "completed", reason: "not_understood" }]);
    }
  });

  it("is read once that fix is made", async () => {
    const { events, warnings } = ingest((await Array.fromAsync(result().toUIMessageStream())).map(unnamed));
    expect([textOf(events), warnings, transcriptOf(events)[0].reason]).toEqual(["Ahoy", [], undefined]);
  });
});

it("says that a run was not understood if all its content had no place, and not if some had", () => {
  expect(runOf(chatOf([{ speech: { words: "Ahoy" } }])).reason).toBe("not_understood");
  expect(runOf(chatOf([{ speech: { words: "Ahoy" }, content: "Ahoy" }])).reason).toBeUndefined();
});

describe("a late frame", () => {
  it.each(DIALECTS)("reopens no run of %s", (_dialect, turn) => {
    const frames = [...turn({ say: ["One", "Two"] }), unnamed("[DONE]")];
    const whole = ingest(frames).events;
    const opens = /"(start|start-step|text-start|message_start|RUN_STARTED|response.created|role)"|run\.created/;
    const late = frames.filter((one) => !opens.test(one.replace(/"role":"model"/, "")) && one.includes("data: {"));
    for (const one of late.slice(-8)) {
      const { events } = ingest([...frames, one]);
      expect(runKindsOf(events), one).toEqual(runKindsOf(whole));
    }
  });

  it("leaves a failed run failed, and a waiting run waiting", () => {
    expect(transcriptOf(ingest(agUiOf([{ type: "RUN_ERROR", message: "Sunk." }])).events)).toMatchObject([
      { status: "failed", error: { message: "Sunk." } },
    ]);
    const asking = agUiOf([{ type: "TOOL_CALL_START", toolCallId: "c", toolCallName: "tide" }]);
    expect(transcriptOf(ingest([...asking, asking.at(-1)]).events)).toMatchObject([{ status: "requires_action" }]);
  });

  it.each(DIALECTS)("is not what a second run of %s is taken for", (_dialect, turn) => {
    const frames = [turn({ id: "one", say: ["A"] }), unnamed("[DONE]"), turn({ id: "two", say: ["B"] })];
    expect(transcriptOf(ingest(frames).events).map((run) => textsOf(run))).toEqual([["A"], ["B"]]);
  });
});

describe("a failure's reason that comes one frame late", () => {
  const error = { code: "quota", message: "Nothing is left." };
  const failed = responseOf([["failed", { response: { id: "resp_1", error: null } }]], null);

  it.each([
    ["responses", [...failed, typed({ type: "error", error })]],
    ["azure-agents", [...azure().start, azure().run("failed"), frame("error", { error }), DONE]],
    ["chat-completions", chatOf([{ content: "a" }], "error").toSpliced(-1, 0, unnamed({ error }))],
    ["ai-sdk", aiSdkOf([], "error").toSpliced(-1, 0, unnamed({ type: "error", errorText: error.message }))],
  ])("is the run's own in %s", (_dialect, frames) => {
    expect(transcriptOf(ingest(frames).events)).toMatchObject([
      { status: "failed", error: { message: error.message } },
    ]);
  });

  it("is not waited for beyond the next frame or the end, nor in a feed", () => {
    expect(ofKind(ingest(failed).events, "run.failed")).toMatchObject([
      { data: { error: { code: "upstream_error" } } },
    ]);
    for (const [relay, frames] of [
      [pipeline(), [...failed, unnamed("[DONE]")]],
      [pipeline({ interleaved: true }), failed],
    ]) {
      relay.feed(frames);
      expect(runKindsOf(relay.events)).toEqual(["run.created", "run.failed"]);
    }
  });
});

describe("calls that lack an id or an index", () => {
  const three = [1, 2, 2].map((n) => ["tide", `{"port":${n}}`]);

  it.each([
    ["a call_id", (at) => ({ call_id: `c${at}` })],
    ["nothing", () => ({})],
  ])("stay apart in a Responses stream that names each by %s, and closes them all at its end", (_name, idsOf) => {
    const items = three.map(([name, input], at) => ({ type: "function_call", ...idsOf(at), name, arguments: input }));
    const events = [
      ...items.flatMap((item) => [
        ["output_item.added", { item: { ...item, arguments: "" } }],
        ["function_call_arguments.delta", { item_id: item.call_id, delta: item.arguments }],
      ]),
      ...items.map((item) => ["output_item.done", { item }]),
    ];
    expect(inputsOf(responseOf(events, { output: items }))).toEqual(three);
  });

  it.each([
    [
      "an id, and a late name",
      (name, input, id) => [
        { id, function: { arguments: input.slice(0, 4) } },
        { id, function: { name, arguments: input.slice(4) } },
      ],
    ],
    ["only a name", (name, input) => [{ function: { name, arguments: "" } }, { function: { arguments: input } }]],
  ])("stay apart in a chat completion whose fragments have %s", (_name, fragmentsOf) => {
    const fragments = three.flatMap(([name, input], at) => fragmentsOf(name, input, `c${at}`));
    expect(
      inputsOf(
        chatOf(
          fragments.map((call) => ({ tool_calls: [call] })),
          "tool_calls",
        ),
      ),
    ).toEqual(three);
  });

  it("stay apart in an Azure step", () => {
    const { start, toolStep, toolDelta, call } = azure();
    const fragments = three.flatMap(([name, input], at) => [
      toolDelta(call(`c${at}`, name, "")),
      toolDelta({ type: "function", function: { arguments: input } }),
    ]);
    expect(
      callsOf(runOf([...start, toolStep("created"), ...fragments])).map((one) => [one.name, one.arguments]),
    ).toEqual(three);
  });

  it("stay one call whose arguments are a list of objects, each in a fragment of its own", () => {
    const pieces = ['{"rows":[', ...Array(50).fill(['{"a":"}\\"{"}', ","]).flat(), "{}", "]}"];
    const deltas = pieces.map((text, at) => ({
      tool_calls: [{ function: { name: at ? undefined : "save", arguments: text } }],
    }));
    expect(inputsOf(chatOf(deltas, "tool_calls"))).toEqual([["save", pieces.join("")]]);
  });
});

it("waits at a request for approval with which an AI SDK stream stops, and fails one that stops in mid-text", () => {
  const asking = [
    { type: "tool-input-available", toolCallId: "c", toolName: "book", input: {} },
    { type: "tool-approval-request", toolCallId: "c", approvalId: "a" },
  ];
  expect(runOf(asking.map(unnamed)).action).toMatchObject({ type: "submit_tool_approval", toolCalls: [{ id: "c" }] });
  expect(runOf([...asking, { type: "text-delta", id: "0", delta: "A" }].map(unnamed)).status).toBe("failed");
});

describe("events without a blank line between them", () => {
  it.each(DIALECTS)("are each read in %s, however the bytes are cut", (_dialect, turn) => {
    const frames = turn({ say: ["One, ", "two."] });
    const someGlued = frames.map((one, at) => (at % 3 ? one.slice(0, -1) : one)).join("");
    for (const text of [someGlued, frames.join("").replaceAll("\n\n", "\r\n")]) {
      const { events } = ingest(cutAtRandom(Buffer.from(text), 3, 90));
      expect([kindsOf(events), textOf(events)]).toEqual([kindsOf(ingest(frames).events), "One, two."]);
    }
  });

  it("keep their own names and ids, whichever field comes first", () => {
    for (const text of [
      "event: a\nid: 1\ndata: {}\nevent: b\nid: 2\ndata: {}\n\n",
      "data: {}\nevent: a\nid: 1\ndata: {}\nevent: b\nid: 2\n\n",
    ]) {
      const seen = [];
      new FrameReader({ frame: ({ event }, id) => seen.push(event + id) }).feed(Buffer.from(text));
      expect(seen).toEqual(["a1", "b2"]);
    }
  });

  it("are not what JSON or text on several lines is taken for", () => {
    const { events } = ingest('data: [\ndata: {"a":1}\ndata: ]\n\ndata: 1\ndata: 2\n\n', null);
    expect(events.map(({ data }) => data)).toEqual([[{ a: 1 }], "1\n2"]);
  });
});

describe("an empty frame", () => {
  it.each(DIALECTS)("makes no event in %s", (_dialect, turn) => {
    const frames = turn({ say: ["A"] });
    const padded = [
      "data:\n\n",
      ...frames.flatMap((one) => [one, "data: \n\n", "data: {}\n\n", frame("heartbeat", "")]),
    ];
    expect(kindsOf(ingest(padded).events)).toEqual(kindsOf(ingest(frames).events));
  });

  it("makes none before a dialect is detected, and stays an event in an application's own stream", () => {
    expect(kindsOf(ingest(["data:\n\n", chatChunk([{ delta: {} }])], null).events)[0]).toBe("run.created");
    for (const dialect of [null, "auto"]) {
      const own = ingest([unnamed("line"), "data:\n\n", unnamed({}), frame("heartbeat", "")], dialect).events;
      expect(own.map(({ data }) => data)).toEqual(["line", "", {}, ""]);
    }
  });
});

describe("an AG-UI sub-agent", () => {
  const child = { subagentRunId: "s1" };
  const frames = agUiOf([
    { type: "TEXT_MESSAGE_CHUNK", messageId: "p", delta: "I will " },
    { type: "TEXT_MESSAGE_CHUNK", messageId: "early", delta: "Note ", subagentRunId: "s0" },
    { type: "TEXT_MESSAGE_CHUNK", delta: "ask." },
    { type: "TEXT_MESSAGE_CHUNK", delta: "one.", subagentRunId: "s0" },
    { type: "TOOL_CALL_START", toolCallId: "c1", toolCallName: "research" },
    { type: "SUBAGENT_STARTED", ...child, name: "scout", parentToolCallId: "c1" },
    { type: "REASONING_MESSAGE_CONTENT", ...child, messageId: "r", delta: "Hm." },
    { type: "TOOL_CALL_START", ...child, toolCallId: "c2", toolCallName: "tide" },
    { type: "TOOL_CALL_RESULT", ...child, toolCallId: "c2", content: "low" },
    { type: "CUSTOM", ...child, name: "progress", value: 1 },
    { type: "TEXT_MESSAGE_START", ...child, messageId: "m" },
    { type: "TEXT_MESSAGE_CONTENT", ...child, messageId: "m", delta: "Note two." },
    { type: "TEXT_MESSAGE_END", ...child, messageId: "m" },
    { type: "SUBAGENT_FINISHED", ...child },
    { type: "TOOL_CALL_RESULT", toolCallId: "c1", content: "done" },
    { type: "TEXT_MESSAGE_CHUNK", messageId: "q", delta: " Low." },
  ]);

  it("is named on each of its events, under its parent's run, also after a restart in between", () => {
    for (const cut of [frames.length, 12]) {
      const first = pipeline({ dialect: "ag-ui" });
      first.feed(frames.slice(0, cut));
      const { events } = first.restarted().respond(frames.slice(cut), "ag-ui");
      const by = (id) => events.filter(({ subagent }) => subagent?.id === id);
      expect([undefined, "s0", "s1"].map((id) => textOf(by(id)))).toEqual([
        "I will ask. Low.",
        "Note one.",
        "Note two.",
      ]);
      expect(kindsOf(by("s1"))).toEqual(
        expect.arrayContaining(["reasoning.delta", "step.delta", "app.progress", "message.completed"]),
      );
      for (const event of by("s1"))
        expect(event).toMatchObject({ runId: "agui_1", subagent: { name: "scout", toolCallId: "c1" } });
      expect(JSON.stringify(by(undefined))).not.toMatch(/Note|Hm|tide/);
    }
  });
});

it("pairs each of Foundry's own calls with its output item", () => {
  const types = [
    "bing_grounding",
    "azure_ai_search",
    "sharepoint_grounding_preview",
    "a2a_preview",
    "openapi",
    "azure_function",
  ];
  const calls = types.map((type) => ({
    type: `${type}_call`,
    id: `i_${type}`,
    call_id: `c_${type}`,
    arguments: '{"q":1}',
  }));
  const outputs = types.map((type) => ({
    type: `${type}_call_output`,
    id: `o_${type}`,
    call_id: `c_${type}`,
    output: { by: type },
  }));
  const output = [...calls, ...outputs.toReversed()];
  const streamed = output.flatMap((item, output_index) =>
    ["added", "done"].map((when) => [`output_item.${when}`, { item, output_index }]),
  );
  for (const events of [streamed, []]) {
    const run = runOf(responseOf(events, { output, agent_reference: { name: "pilot" } }));
    expect(run.status).toBe("completed");
    expect(callsOf(run)).toMatchObject(
      types.map((type) => ({ type, arguments: '{"q":1}', output: `{"by":"${type}"}` })),
    );
  }
});

it.each([
  [
    "anthropic",
    (isError) =>
      anthropicOf([
        [{ type: "mcp_tool_use", id: "c", name: "tide", input: {} }],
        [{ type: "mcp_tool_result", tool_use_id: "c", content: "Dry.", is_error: isError }],
      ]),
  ],
  [
    "responses",
    (isError) =>
      responseOf([], { output: [{ type: "mcp_call", id: "c", name: "tide", [isError ? "error" : "output"]: "Dry." }] }),
  ],
  [
    "ag-ui",
    (isError) =>
      agUiOf([
        { type: "TOOL_CALL_START", toolCallId: "c" },
        { type: "TOOL_CALL_RESULT", toolCallId: "c", content: "Dry.", metadata: { isError } },
      ]),
  ],
])("tells a tool that has failed in %s from one that has not", (_dialect, framesOf) => {
  const results = [true, false].map((isError) => callsOf(runOf(framesOf(isError)))[0]);
  expect(results.map(({ output, details }) => [output, details?.isError])).toEqual([
    ["Dry.", true],
    ["Dry.", undefined],
  ]);
});
