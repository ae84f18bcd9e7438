import { describe, expect, it } from "vitest";
import { lastUserMessage } from "../../src/relay/providers/bodies.ts";
import { geminiInteractions } from "../../src/relay/providers/gemini-interactions/protocol.ts";
import { argumentsOf, callsOf, ingest, kindsOf, ofKind, pipeline, runOf, transcriptOf } from "../support/events.ts";
import {
  blocks,
  functionStep,
  INTERACTION_DONE,
  interactionEvents,
  interactionFrame,
  interactionOf,
  outputStep,
  SIGNATURE,
  stepEvents,
  thoughtStep,
} from "../support/hosted-frames.ts";

const DIALECT = "gemini-interactions";
const TIDE = { id: "call_1", name: "tide", arguments: '{"port":"Brest"}' };
const cited = (...annotations) => ({ type: "text_annotation_delta", annotations });

const SEARCH = [
  [
    { type: "google_search_call", id: "s1", signature: "" },
    { type: "google_search_call", arguments: { queries: ["tides"] }, signature: SIGNATURE },
  ],
  [
    { type: "google_search_result", call_id: "s1" },
    { type: "google_search_result", result: [{ search_suggestions: "x" }], signature: SIGNATURE },
  ],
];

describe("a step", () => {
  it("has its citations counted in characters, its files, and a search that follows the answer", () => {
    const source = { type: "url_citation", url: "https://example.org/", start_index: 8, end_index: 15 };
    const image = { type: "image", mime_type: "image/png", data: "AAAA" };
    const { events, lines, warnings } = ingest(
      interactionOf([outputStep(["Grüße ", "😀 ok"], cited(source, { type: "word_info" }), image), ...SEARCH]),
    );
    const [{ parts, usage }] = transcriptOf(events);
    expect(parts).toMatchObject([
      { citations: [{ url: source.url }], files: [{ url: "data:image/png;base64,AAAA" }] },
      { call: { type: "google_search", arguments: '{"queries":["tides"]}', output: '[{"search_suggestions":"x"}]' } },
    ]);
    expect(parts[0].text.slice(parts[0].citations[0].start, parts[0].citations[0].end)).toBe("😀 ok");
    expect([usage, warnings]).toEqual([{ inputTokens: 7, outputTokens: 3, totalTokens: 10 }, []]);
    expect(lines.join()).not.toContain(SIGNATURE);
  });

  it("may open with its content", () => {
    const steps = [
      [{ type: "thought", summary: blocks("Hm.") }],
      [{ type: "model_output", content: blocks("Half ") }, ...blocks("and half.")],
      [{ type: "function_call", id: "a", name: "tide", arguments: { port: "Brest" } }],
      [{ type: "function_call", id: "b", name: "time", arguments: {} }],
    ];
    expect(runOf(interactionOf(steps, { status: "requires_action" }))).toMatchObject({
      parts: [{ text: "Hm." }, { text: "Half and half." }, {}, {}],
      action: { toolCalls: [{ arguments: TIDE.arguments }, { arguments: "{}" }] },
    });
  });

  it("keeps the digits of large integers", () => {
    const steps = [
      [{ type: "mcp_server_tool_call", id: "a", name: "f", arguments: { n: "BIG" } }],
      [
        { type: "mcp_server_tool_result", call_id: "a" },
        { type: "mcp_server_tool_result", result: { n: "BIG" } },
      ],
    ];
    const frames = interactionOf(steps).map((frame) => frame.replace('"BIG"', "9007199254740993"));
    const exact = '{"n":9007199254740993}';
    expect(callsOf(runOf(frames))).toMatchObject([{ type: "mcp", name: "f", arguments: exact, output: exact }]);
  });

  it("of a type that is not known gives a warning", () => {
    const { events, warnings } = ingest(interactionOf([[{ type: "hologram", signature: SIGNATURE, words: "Hi" }]]));
    expect(warnings).toEqual([expect.stringContaining('"hologram"')]);
    expect(ofKind(events, "unknown.step.start")[0].data).toEqual({ step: { type: "hologram", words: "Hi" } });
  });
});

it("warns of the API's withdrawn events, and keeps their text in unknown.*", () => {
  const update = { event_type: "interaction.status_update", interaction_id: "int_1", status: "in_progress" };
  const { lines, warnings } = ingest(
    [update, { event_type: "content.delta", delta: blocks("Ahoy")[0] }].map(interactionFrame),
  );
  expect([lines.join().includes("Ahoy"), warnings]).toEqual([true, [expect.stringContaining('"content.delta"')]]);
});

it("keeps a run queued until its interaction begins", () => {
  const [created, ...rest] = interactionOf([outputStep(["a"])]);
  const relay = pipeline({ dialect: DIALECT });
  relay.feed(created.replace("in_progress", "queued"));
  expect(kindsOf(relay.events)).toEqual(["run.created"]);
  relay.feed(rest.slice(1));
  expect(kindsOf(relay.events).slice(0, 3)).toEqual(["run.created", "run.in_progress", "step.created"]);
});

describe("the end", () => {
  it("does not wait for a function that the agent has answered itself", () => {
    const result = [{ type: "function_result", call_id: "call_1", is_error: true, result: blocks("No such port") }];
    const steps = [functionStep(TIDE), result, functionStep({ ...TIDE, id: "call_2" })];
    const waiting = runOf(interactionOf(steps, { status: "requires_action" }));
    expect(waiting.action.toolCalls).toMatchObject([{ id: "call_2" }]);
    expect(callsOf(waiting)[0]).toMatchObject({ output: "No such port", details: { isError: true } });
    expect(runOf(interactionOf(steps)).status).toBe("completed");
  });

  it.each([
    [{ status: "idle" }, { status: "completed" }],
    [{ status: "cancelled" }, { status: "cancelled" }],
    [{ status: "incomplete" }, { status: "incomplete", reason: "max_tokens" }],
    [{ status: "requires_continuation" }, { status: "incomplete", reason: "requires_continuation" }],
    [{ status: "in_progress" }, { status: "incomplete", reason: "in_progress" }],
    [
      { status: "failed", errors: [{ code: "internal", message: "Broke" }] },
      { status: "failed", error: { code: "internal", message: "Broke" } },
    ],
  ])("follows %j", (last, run) => {
    expect(runOf(interactionOf([outputStep(["a"])], last))).toMatchObject({ ...run, parts: [{ text: "a" }] });
  });

  it("takes the reason of a failure from an error before or after it, and ignores an empty error", () => {
    const error = (error) => interactionFrame({ event_type: "error", error });
    const failing = interactionOf([outputStep(["a"])], { status: "failed" });
    for (const at of [-2, -1]) {
      expect(runOf(failing.toSpliced(at, 0, error({ message: "Quota" }))).error.message).toBe("Quota");
    }
    const { events } = ingest(interactionOf([outputStep(["a"])]).toSpliced(3, 0, error({})));
    expect([ofKind(events, "stream.error"), transcriptOf(events)[0].status]).toEqual([[], "completed"]);
  });

  it("may be told by a status alone", () => {
    const update = interactionFrame({ event_type: "interaction.status_update", status: "cancelled" });
    const begun = interactionOf([outputStep(["a"])]).slice(0, -2);
    expect([runOf([begun, update]).status, runOf([begun, update, INTERACTION_DONE]).status]).toEqual([
      "cancelled",
      "cancelled",
    ]);
  });
});

it.each([DIALECT, null])("shows nothing private with the dialect %s", (dialect) => {
  const SECRET = "for the model's eyes";
  const found = { type: "tool_search_result", result: [{ type: "function", description: SECRET }] };
  const last = {
    ...{ system_instruction: SECRET, tools: [{ headers: { key: SECRET } }], continuation_token: SECRET },
    ...{ agent_config: { a: SECRET }, environment: { a: SECRET }, webhook_config: { a: SECRET } },
  };
  const steps = [
    thoughtStep([]),
    [{ type: "tool_search_call", id: "t", arguments: { function_names: ["f"] } }],
    [{ ...found, call_id: "t" }, found],
    ...SEARCH,
    outputStep(["Ahoy"]),
  ];
  const novel = interactionFrame({ event_type: "interaction.novel", interaction: last });
  const sent = ingest([...interactionOf(steps, last), novel], dialect).lines.join();
  expect(sent).toContain("Ahoy");
  expect(sent).not.toMatch(new RegExp(`${SECRET}|${SIGNATURE}`));
});

describe("a background run that is cut at any frame", () => {
  const source = { type: "url_citation", url: "https://example.org/" };
  const steps = [
    thoughtStep(["Hm, ", "hm."]),
    outputStep(["la ", "la ", "la"], cited(source), { type: "image", uri: "https://example.org/a.png" }),
    ...SEARCH,
    thoughtStep(["So."]),
    functionStep(TIDE),
  ];
  const whole = interactionEvents(steps, { status: "requires_action" });
  const numbered = whole.map((event, at) => ({ ...event, event_id: `e ${at}` }));
  const input = [{ type: "user_input", content: blocks("Hi") }];
  const replay = [whole[0], ...stepEvents([input, ...steps]), whole.at(-1)];
  const fetched = {
    event_type: "interaction.completed",
    interaction: {
      ...whole.at(-1).interaction,
      steps: [
        ...input,
        { type: "thought", summary: blocks("Hm, hm.") },
        { type: "model_output", content: [{ type: "text", text: "la la la", annotations: [source] }, steps[1].at(-1)] },
        ...SEARCH.map(([start, delta]) => ({ ...start, ...delta })),
        { type: "thought", summary: blocks("So.") },
        { type: "function_call", id: TIDE.id, name: TIDE.name, arguments: JSON.parse(TIDE.arguments) },
      ],
    },
  };

  function read(relay, events, request?) {
    relay.normalizer.begin(DIALECT, [], request);
    for (const event of events) {
      const before = relay.events.length;
      relay.feed(interactionFrame(event));
      // The log keeps a cursor only with an event.
      if (relay.events.length > before) relay.storedCursor = relay.normalizer.responses[0]?.cursor;
    }
    relay.normalizer.end();
    return relay;
  }

  function restarted(relay) {
    relay.normalizer.responses[0].cursor = relay.storedCursor;
    return Object.assign(relay.restarted(), { storedCursor: relay.storedCursor });
  }

  const restOf = ({ normalizer }) => numbered.slice(1 + Number(normalizer.responses[0].cursor.split(" ").at(-1)));
  const expected = transcriptOf(ingest(whole.map(interactionFrame)).events);

  it.each([
    ["resumed", numbered, (relay) => read(relay, restOf(relay))],
    ["resumed with its first event repeated", numbered, (relay) => read(relay, [numbered[0], ...restOf(relay)])],
    ["replayed", whole, (relay) => read(relay, replay)],
    ["replayed without its first event", whole, (relay) => read(relay, replay.slice(1))],
    ["replayed, cut early and replayed", whole, (relay) => read(restarted(read(relay, replay.slice(0, 6))), replay)],
    ["replayed though it asked to resume", numbered, (relay) => read(relay, numbered.slice(1))],
    ["fetched whole", whole, (relay) => read(relay, [fetched])],
  ])("has everything once when it is %s", (_how, first, recover) => {
    expect(expected[0].parts).toHaveLength(5);
    for (let cut = 1; cut < first.length; cut++) {
      for (const next of [(relay) => relay, restarted]) {
        const { events } = recover(next(read(pipeline(), first.slice(0, cut), { body: { background: true } })));
        expect(transcriptOf(events), `after frame ${cut}`).toEqual(expected);
        expect(argumentsOf(events)).toEqual(['{"queries":["tides"]}', TIDE.arguments]);
        expect(kindsOf(events).filter((kind) => kind === "message.created")).toHaveLength(1);
      }
    }
  });
});

it("shows no output in the echo of a tool round's input", () => {
  const relay = ingest(interactionOf([functionStep(TIDE)], { status: "requires_action" }));
  relay.normalizer.answer({ outputs: [{ toolCallId: "call_1", output: "unshared" }], approvals: [] }, false);
  const echo = [{ type: "function_result", call_id: "call_1", result: "unshared" }];
  const { lines, events } = relay.respond(interactionOf([echo, outputStep(["Low."])], {}, "int_2"));
  expect([lines.join().includes("unshared"), transcriptOf(events)[0].parts[1].text]).toEqual([false, "Low."]);
});

it.each(
  [
    "Hello",
    blocks("Hello")[0],
    blocks("Hello"),
    [
      { type: "user_input", content: blocks("Earlier") },
      { type: "model_output", content: blocks("Yes?") },
      { type: "user_input", content: blocks("Hello") },
    ],
  ].map((input) => [input]),
)("finds the user's message in the input %j", (input) => {
  expect(lastUserMessage(geminiInteractions.messagesIn({ input })).text).toBe("Hello");
});
