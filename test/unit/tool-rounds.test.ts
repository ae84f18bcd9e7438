import { describe, expect, it } from "vitest";
import { DIALECTS } from "../support/dialects.ts";
import { callsOf, ingest, kindsOf, ofKind, pipeline, textOf, transcriptOf } from "../support/events.ts";
import {
  ALL_TURNS,
  agUiOf,
  aiSdkOf,
  anthropicOf,
  azure,
  chatOf,
  chatTurn,
  DONE,
  geminiChunk,
  responseOf,
  responsesTurn,
  words,
} from "../support/frames.ts";

const call = { id: "call_1", name: "tide", arguments: '{"port":"Brest"}' };
const outputs = [{ toolCallId: "call_1", output: "low" }];
const answering = (relay, answers, shared = false) => {
  relay.normalizer.answer({ outputs: [], approvals: [], ...answers }, shared);
  return relay.restarted();
};
const expecting = (earlier) => {
  const relay = earlier.restarted();
  relay.normalizer.expectContinuation();
  return relay;
};
const COMPOSED = Object.entries(ALL_TURNS).filter(([dialect]) => dialect !== "azure-agents");

describe.each(COMPOSED)("a waiting %s run", (dialect, turn) => {
  const asking = (id) => turn({ id, say: ["Wait."], calls: [call] });

  it.each([
    ["answers", (relay) => answering(relay, { outputs })],
    ["another ingest", expecting],
  ])("goes on through two rounds and restarts after %s, though ids are reused", (_name, next) => {
    const { events, normalizer } = next(next(ingest(asking("one"))).respond(asking("one"))).respond(
      turn({ id: "three", say: ["Low."] }),
    );
    const [run, ...others] = transcriptOf(events);
    const round = [{ text: "Wait." }, { status: "completed", call }];
    expect([run, others]).toMatchObject([
      { id: "one", status: "completed", parts: [...round, ...round, { text: "Low." }] },
      [],
    ]);
    expect(run.usage?.totalTokens).toBe(dialect === "ai-sdk" ? undefined : 30);
    expect(ofKind(events, "step.completed")).toHaveLength(5);
    expect(normalizer.memory).toEqual({ turns: [] });
  });

  it("shows an output only if it is shared", () => {
    for (const shared of [true, false]) {
      const { events } = answering(ingest(asking("one")), { outputs }, shared);
      expect(callsOf(transcriptOf(events)[0])[0].output).toBe(shared ? "low" : undefined);
    }
  });

  it("is superseded by a response that nobody announced, and by another dialect", () => {
    const other = dialect === "anthropic" ? chatTurn : ALL_TURNS.anthropic;
    const relays = [
      ingest(asking("one")).respond(turn({ id: "two", say: ["a"] })),
      expecting(ingest(asking("one"))).respond(other({ id: "two", say: ["a"] })),
    ];
    for (const { events } of relays) {
      expect(transcriptOf(events)).toMatchObject([
        { status: "cancelled", reason: "superseded" },
        { id: "two", status: "completed" },
      ]);
    }
  });

  it("fails if the continuation is only an error", () => {
    const { events } = answering(ingest(asking("one")), { outputs }).respond(
      'data: {"error":{"message":"Busy"}}\n\n',
      dialect,
    );
    expect(transcriptOf(events)).toMatchObject([{ id: "one", status: "failed", error: { message: "Busy" } }]);
  });
});

it.each([
  [{}, { previous_response_id: "another" }],
  [{ conversation: "mine" }, { conversation: "another" }],
])("lets a Responses stream that belongs elsewhere supersede the run: %j %j", (first, second) => {
  const waiting = ingest(responsesTurn({ calls: [call], response: first }));
  const { events } = expecting(waiting).respond(responsesTurn({ id: "resp_2", say: ["a"], response: second }));
  expect(transcriptOf(events)).toMatchObject([{ reason: "superseded" }, { status: "completed" }]);
});

it.each(DIALECTS)("changes no memory with a %s delta", (dialect, turn) => {
  const changesWith = (count) => {
    const { feed, normalizer } = pipeline({ dialect });
    const usageMetadata = (at) => `"usageMetadata":{"promptTokenCount":${at}},"usage":{"prompt_tokens":${at}},"model`;
    const states = turn({ think: words(count), say: words(count) }).map((frame, at) => {
      feed(frame.replace('"model', usageMetadata(at)));
      return JSON.stringify(normalizer.memory);
    });
    return new Set(states).size;
  };
  expect(changesWith(20)).toBe(changesWith(2));
});

describe("the model's turn", () => {
  const replyTo = (frames) => {
    const { events, normalizer } = ingest(frames);
    expect(JSON.stringify(events)).not.toContain("signed");
    return JSON.parse(JSON.stringify(normalizer.responses[0]));
  };

  it("is kept for Chat Completions", () => {
    const extra_content = { google: { thought_signature: "signed" } };
    const detail = (fields) => ({ reasoning_details: [{ type: "reasoning.text", index: 0, ...fields }] });
    const encrypted = { type: "reasoning.encrypted", data: "signed" };
    const fn = { name: "tide", arguments: "{}" };
    const deltas = [
      { reasoning_content: "" },
      detail({ text: "H", signature: "" }),
      detail({ text: "m" }),
      detail({ signature: "signed" }),
      { reasoning_details: [encrypted] },
    ];
    expect(replyTo(chatOf([...deltas, { tool_calls: [{ index: 0, function: fn, extra_content }] }])).reply).toEqual({
      role: "assistant",
      content: null,
      reasoning_content: "",
      reasoning_details: [{ type: "reasoning.text", index: 0, text: "Hm", signature: "signed" }, encrypted],
      tool_calls: [{ id: expect.stringMatching(/^call_/), type: "function", function: fn, extra_content }],
    });
  });

  it("is kept for Anthropic", () => {
    const json = (partial_json) => ({ type: "input_json_delta", partial_json });
    const redacted = { type: "redacted_thinking", data: "signed" };
    const search = { type: "server_tool_use", id: "s", name: "web_search", input: {} };
    const found = { type: "web_search_tool_result", tool_use_id: "s", content: [] };
    const use = { type: "tool_use", id: "t", name: "tide", input: {}, caller: { type: "direct" } };
    const citation = { type: "web_search_result_location", url: "u" };
    const blocks = [
      [
        { type: "thinking", thinking: "" },
        { type: "thinking_delta", thinking: "Hm" },
        { type: "signature_delta", signature: "signed" },
      ],
      [redacted],
      [search, json('{"q":'), json("1}")],
      [found],
      [{ type: "text", text: "" }],
      [
        { type: "text", text: "" },
        { type: "citations_delta", citation },
        { type: "text_delta", text: "So." },
      ],
      [use, json('{"x":2}')],
    ];
    const { reply, own } = replyTo(anthropicOf(blocks, { container: { id: "box" } }));
    expect(own.container).toBe("box");
    expect(reply).toEqual({
      role: "assistant",
      content: [
        { type: "thinking", thinking: "Hm", signature: "signed" },
        redacted,
        { ...search, input: { q: 1 } },
        found,
        { type: "text", text: "So.", citations: [citation] },
        { ...use, input: { x: 2 } },
      ],
    });
  });

  it("is kept for Gemini, without the ids that the relay gives each call of the run", () => {
    const functionCall = { name: "tide", args: {} };
    const parts = [
      { text: "a" },
      { text: "b" },
      { text: "", thoughtSignature: "signed" },
      { functionCall, thoughtSignature: "signed" },
      { functionCall },
    ];
    const frames = [...parts.map((part) => geminiChunk([part])), geminiChunk([{ text: "" }], { finishReason: "STOP" })];
    expect(replyTo(frames).reply).toEqual({ role: "model", parts });
    const { events } = expecting(ingest(frames)).respond(frames);
    expect(new Set(callsOf(transcriptOf(events)[0]).map(({ id }) => id)).size).toBe(4);
  });

  it("is given up with a warning when it is too large", () => {
    const { normalizer, warnings } = ingest(chatTurn({ think: Array(6).fill("x".repeat(3 * 2 ** 20)), calls: [call] }));
    expect([normalizer.responses[0].reply, warnings]).toEqual([undefined, [expect.stringContaining("was not kept")]]);
  });
});

describe("an approval", () => {
  const request = { id: "call_1", type: "mcp_approval_request", name: "tide", arguments: call.arguments };
  const ran = { ...request, id: "mcp_1", type: "mcp_call", approval_request_id: "call_1" };
  const where = { item_id: "mcp_1", output_index: 0 };
  const toolCallId = "call_1";
  const announced = [
    { type: "TOOL_CALL_START", toolCallId, toolCallName: "tide" },
    { type: "TOOL_CALL_ARGS", toolCallId, delta: call.arguments },
    { type: "TOOL_CALL_END", toolCallId },
  ];
  const ROUNDS = {
    responses: [
      responseOf([], { output: [request] }),
      responseOf(
        [
          ["output_item.added", { ...where, item: { ...ran, arguments: "" } }],
          ["mcp_call_arguments.delta", { ...where, delta: call.arguments }],
          ["output_item.done", { ...where, item: { ...ran, output: "low" } }],
        ],
        { output: [{ ...ran, output: "low" }] },
        { id: "resp_2" },
      ),
    ],
    "ai-sdk": [
      aiSdkOf([
        { type: "tool-input-available", toolCallId, toolName: "tide", input: { port: "Brest" } },
        { type: "tool-approval-request", toolCallId, approvalId: "ask" },
      ]),
      aiSdkOf([{ type: "tool-output-available", toolCallId, output: "low" }]),
    ],
    "ag-ui": [
      agUiOf(announced, { outcome: { type: "interrupt", interrupts: [{ id: "ask", toolCallId }] } }),
      agUiOf([...announced, { type: "TOOL_CALL_RESULT", toolCallId, content: "low" }], {}, "agui_2"),
    ],
  };
  const closedCalls = (events) => ofKind(events, "step.completed").flatMap(({ data }) => data.toolCalls ?? []);

  describe.each(Object.entries(ROUNDS))("in %s", (dialect, [asking, running]) => {
    it("is asked for as one", () => {
      const { action } = transcriptOf(ingest(asking).events)[0];
      const mark = dialect === "responses" ? { type: "mcp" } : { needsApproval: true };
      expect(action).toMatchObject({ type: "submit_tool_approval", toolCalls: [mark] });
    });

    it("shows once, on the call that then gains its output", () => {
      const { events } = answering(ingest(asking), { approvals: [{ toolCallId, approve: true }] }).respond(running);
      expect(closedCalls(events)).toMatchObject([{ ...call, approved: true, output: "low" }]);
      expect(transcriptOf(events)).toMatchObject([
        { status: "completed", parts: [{ call: { ...call, approved: true } }] },
      ]);
    });

    it("lets the output land on its call when the relay saw no answer", () => {
      expect(closedCalls(expecting(ingest(asking)).respond(running).events)).toMatchObject([
        { ...call, output: "low" },
      ]);
    });

    it("closes the step at once when it is denied", () => {
      const { events } = answering(ingest(asking), { approvals: [{ toolCallId, approve: false }] });
      expect(closedCalls(events)).toMatchObject([{ ...call, approved: false }]);
    });
  });

  it("shows as denied when an AI SDK continuation says so", () => {
    for (const denial of [
      { type: "tool-output-denied", toolCallId },
      { type: "tool-approval-response", approvalId: "ask", approved: false },
    ]) {
      expect(closedCalls(expecting(ingest(ROUNDS["ai-sdk"][0])).respond(aiSdkOf([denial])).events)).toMatchObject([
        { approved: false },
      ]);
    }
  });

  describe("on Azure", () => {
    const a = azure();
    const answers = { approvals: [{ toolCallId, approve: false }], outputs };
    const rest = [a.openMessage, a.delta("a"), a.end("a")];

    it("is stamped onto the step's own events", () => {
      const completed = a.toolStep("completed", [a.call("call_1", "weather", "{}")]);
      const { events, normalizer } = answering(ingest(a.waiting()), answers, true).respond([completed, rest]);
      expect(closedCalls(events)).toMatchObject([{ approved: false, output: "low" }]);
      expect(events.filter((event) => event.synthetic)).toEqual([]);
      expect(normalizer.memory).toEqual({ turns: [] });
    });

    it("gets an event of its own if the run never names the call again", () => {
      const { events } = answering(ingest(a.waiting()), answers).respond([rest, DONE]);
      expect(events.filter((event) => event.synthetic)).toMatchObject([
        { kind: "step.delta", stepId: "step_tools", data: { toolCalls: [{ index: 0, approved: false }] } },
      ]);
      expect(callsOf(transcriptOf(events)[0])[0].output).toBeUndefined();
    });
  });
});

it("gives a server's call the result that a later response brings", () => {
  const blocks = [
    [{ type: "server_tool_use", id: "s", name: "code_execution" }],
    [{ type: "tool_use", id: "call_1", name: "f" }],
  ];
  const result = anthropicOf([[{ type: "code_execution_tool_result", tool_use_id: "s", content: "42" }]]);
  const { events } = answering(ingest(anthropicOf(blocks)), { outputs }).respond(result);
  expect(callsOf(transcriptOf(events)[0])).toMatchObject([{ id: "s", output: "42" }, { id: "call_1" }]);
});

describe("a turn in storage format 1", () => {
  /** What that format has of a turn. Its calls are keyed by their items' ids. */
  function restored(relay) {
    const {
      dialect,
      own: { items, background },
      cursor: _cursor,
      reply: _reply,
      ...turn
    } = structuredClone(relay.normalizer.responses[0]);
    turn.steps = turn.steps.map(({ key: _key, held: _held, ...step }) => step);
    turn.calls = turn.calls.map(({ key, id, stepId, index, type, waits }) => {
      return { key: items?.find((item) => item.key === key).id ?? key, id, stepId, index, type, waits };
    });
    return pipeline({ dialect, memory: { turns: [{ ...turn, background }] } }, relay.events, relay.normalizer);
  }

  it.each(["responses", "chat-completions", "anthropic"])("that waits in %s goes on", (dialect) => {
    const relay = restored(ingest(ALL_TURNS[dialect]({ id: "one", calls: [call] })));
    const { events } = answering(relay, { outputs }).respond(ALL_TURNS[dialect]({ id: "two", say: ["Low."] }));
    expect(transcriptOf(events)).toMatchObject([
      { id: "one", status: "completed", parts: [{ status: "completed" }, { text: "Low." }] },
    ]);
  });

  it("is resumed from any frame of a background response, with an overlap", () => {
    const frames = responsesTurn({
      think: ["H", "m"],
      say: ["Lo", "ok."],
      calls: [call],
      response: { background: true },
    });
    const whole = ingest(frames).events;
    for (let cut = 1; cut < frames.length; cut++) {
      const relay = pipeline();
      relay.feed(frames.slice(0, cut));
      for (const resumed of [restored(relay), relay.restarted()]) {
        const { events } = resumed.respond(frames.slice(Math.max(0, cut - 2)), "responses");
        expect([kindsOf(events), textOf(events), transcriptOf(events)], `after frame ${cut}`).toEqual([
          kindsOf(whole),
          "Look.",
          transcriptOf(whole),
        ]);
      }
    }
  });
});

it("remembers no more after 40 tool rounds than after 4", () => {
  const callsAfter = (rounds) => {
    let relay = pipeline();
    for (let round = 0; round < rounds; round++) {
      relay = answering(
        relay.respond(ALL_TURNS["chat-completions"]({ id: `r${round}`, calls: [call] })),
        { outputs },
        false,
      );
    }
    return relay.normalizer.memory.turns.map(({ calls, earlierCalls }) => [calls.length, earlierCalls.length]);
  };
  expect(callsAfter(40)).toEqual(callsAfter(4));
});
