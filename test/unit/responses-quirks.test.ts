import { describe, expect, it } from "vitest";
import {
  argumentsOf,
  callsOf,
  ingest,
  ofKind,
  pipeline,
  runOf,
  textOf,
  textsOf,
  transcriptOf,
} from "../support/events.ts";
import { responseOf, responsesTurn, typed } from "../support/frames.ts";

const message = (id, ...texts) => ({
  id,
  type: "message",
  content: texts.map((text) => ({ type: "output_text", text })),
});
const fn = (id, call_id, args, name = "tide") => ({ id, type: "function_call", call_id, name, arguments: args });
const added = (item, output_index = 0) => ["output_item.added", { item, output_index }];
const done = (item, output_index = 0) => ["output_item.done", { item, output_index }];
const say = (item_id, delta, output_index = 0, more = {}) => [
  "output_text.delta",
  { item_id, delta, output_index, ...more },
];
const args = (item_id, delta, output_index = 0) => ["function_call_arguments.delta", { item_id, delta, output_index }];

/** The texts of the messages, which their deltas and their closing events must agree on. */
function messagesOf(frames) {
  const { events } = ingest(frames);
  const closed = ofKind(events, "message.completed");
  for (const { messageId, data } of closed)
    expect(textOf(events.filter((event) => event.messageId === messageId))).toBe(data.text);
  expect(ofKind(events, "message.created")).toHaveLength(closed.length);
  expect(transcriptOf(events)).toMatchObject([{ status: "completed" }]);
  return textsOf(transcriptOf(events)[0]);
}

describe("a message", () => {
  it.each([
    [
      "a new id on every event",
      [added(message("a")), say("b", "High "), say("c", "tide"), done(message("d", "High tide"))],
      "e",
    ],
    [
      "no id at all",
      [added(message(undefined)), say(undefined, "High tide"), done(message(undefined, "High tide"))],
      undefined,
    ],
    [
      "deltas under another content index",
      [say("a", "High tide", 0, { content_index: 1 }), done(message("a", "High tide"))],
      "a",
    ],
    ["its parts joined at the end", [say("a", "High "), say("a", "tide", 0, { content_index: 1 })], "a"],
    [
      "a place that the final list shifts",
      [done({ id: "r", type: "reasoning" }), say("a", "High tide", 1), done(message("a", "High tide"), 1)],
      "z",
    ],
    ["an end without content", [say("a", "High tide"), done(message("a"))], "a"],
    ["its end twice", [say("a", "High tide"), done(message("a", "High tide")), done(message("a", "High tide"))], "a"],
  ])("counts once with %s", (_name, events, lastId) => {
    expect(messagesOf(responseOf(events, { output: [message(lastId, "High tide")] }))).toEqual(["High tide"]);
  });

  it("takes its text from output_text.done if nothing else has it", () => {
    const whole = ["output_text.done", { item_id: "a", output_index: 0, text: "Ebb" }];
    expect(messagesOf(responseOf([added(message("a")), whole, done(message("a"))]))).toEqual(["Ebb"]);
  });

  it("stays whole beside another, and in the order in which they were added", () => {
    const events = [
      added(message("a")),
      added(message("b"), 1),
      say("b", "x", 1),
      say("a", "1"),
      say("b", "y", 1),
      say("a", "2"),
    ];
    expect(messagesOf(responseOf(events))).toEqual(["12", "xy"]);
  });

  it.each([
    ["only the new text", "Ebb."],
    ["all its text", "Ebb.Ebb."],
  ])("is reopened, and then closes with %s", (_name, closing) => {
    const round = (text) => [added(message("a")), say("a", "Ebb."), done(message("a", text))];
    const frames = responseOf([...round("Ebb."), ...round(closing)], { output: [message("a", "Ebb.Ebb.")] });
    expect(messagesOf(frames)).toEqual(["Ebb.", "Ebb."]);
  });

  it("is not taken for an equal one before it", () => {
    const output = [message("a", "Yes"), message("b", "Yes")];
    expect(messagesOf(responseOf([done(output[0]), done(output[1])], { output }))).toEqual(["Yes", "Yes"]);
  });

  it("is not cut by a call that comes in between", () => {
    const events = [
      say("a", "One "),
      added(fn("f", "c", ""), 1),
      args("f", "{", 1),
      say("a", "moment"),
      args("f", "}", 1),
    ];
    expect(runOf(responseOf(events)).parts).toMatchObject([{ text: "One moment" }, { call: { arguments: "{}" } }]);
  });
});

it("keeps one run when each event gives the response another id", () => {
  const frames = responseOf([["in_progress", { response: { id: "other" } }], say("a", "Ebb")], { id: "last" });
  expect(transcriptOf(ingest(frames).events)).toMatchObject([{ id: "resp_1", status: "completed" }]);
});

it.each([
  ["its item", [done({ id: "r", type: "reasoning", content: [{ type: "reasoning_text", text: "Hm" }] })]],
  ["a part's end", [["reasoning_summary_text.done", { item_id: "r", output_index: 0, text: "Hm" }]]],
  ["the final list", []],
])("keeps reasoning once that first comes in %s", (_name, events) => {
  const output = [{ id: "r", type: "reasoning", summary: [{ text: "Hm" }] }];
  expect(textsOf(runOf(responseOf(events, { output })), "reasoning")).toEqual(["Hm"]);
});

describe("a sequence number", () => {
  const numbered = (deltas) =>
    responseOf(
      deltas.map(([sequence_number, text]) => say("a", text, 0, { sequence_number })),
      null,
    );
  const read = (deltas) => textOf(ingest(numbered(deltas)).events);

  it("may be shared by different events, while a replay is dropped", () => {
    expect(
      read([
        [1, "a"],
        [1, "b"],
        [2, "c"],
        [1, "a"],
        [1, "b"],
        [2, "c"],
        [3, "c"],
      ]),
    ).toBe("abcc");
  });

  it("means nothing if it never moves", () => {
    expect(
      read([
        [0, "very "],
        [0, "very "],
        [0, "low"],
      ]),
    ).toBe("very very low");
  });

  it("drops a replay from long ago", () => {
    const deltas = Array.from({ length: 9000 }, (_, at) => [at + 1, "x"]);
    expect(read([...deltas, ...deltas.filter((_, at) => at % 50 === 0)])).toHaveLength(9000);
  });

  it.each([[{ say: ["a"] }], [{ calls: [{ id: "c", name: "f", arguments: "{}" }] }]])(
    "drops a repeated last event",
    (turn) => {
      const frames = responsesTurn(turn);
      expect(ingest([frames, frames.at(-1)]).events).toEqual(ingest(frames).events);
    },
  );
});

describe("a call", () => {
  const input = '{"port":"Brest"}';

  it.each([
    ["new ids at the end", [added(fn("f", "c", "")), args("f", input), done(fn("g", "d", input))], fn("h", "e", input)],
    [
      "arguments only in their own end",
      [added(fn("f", "c", "")), ["function_call_arguments.done", { item_id: "f", arguments: input }]],
      fn("f", "c", "{}"),
    ],
    ["a placeholder for arguments", [added(fn("f", "c", "{}")), args("f", input)], fn("f", "c", input)],
    [
      "its arguments sent again",
      [added(fn("f", "c", input)), args("f", '{"port"'), args("f", ':"Brest"}')],
      fn("f", "c", input),
    ],
    ["cumulative arguments", [added(fn("f", "c", "")), args("f", '{"po'), args("f", input)], fn("f", "c", input)],
  ])("counts once with %s", (_name, events, listed) => {
    const { events: read, normalizer } = ingest(responseOf(events, { output: [listed] }));
    expect(argumentsOf(read)).toEqual([input]);
    expect(transcriptOf(read)[0].action.toolCalls).toMatchObject([{ id: "c", arguments: input }]);
    expect(normalizer.responses[0].own.asked).toEqual([{ type: "function_call", id: "f", call_id: "c" }]);
  });

  it("waits with the whole arguments if a delta was lost", () => {
    const run = runOf(responseOf([added(fn("f", "c", "")), args("f", '"Brest"}'), done(fn("f", "c", input))]));
    expect(run.action.toolCalls).toMatchObject([{ arguments: input }]);
  });

  it.each([
    ["their own ids", ["f", "g"], [0, 1]],
    ["one index", ["f", "g"], [0, 0]],
    ["one item id", ["f", "f"], [0, 1]],
    ["no item ids and one index", [undefined, undefined], [0, 0]],
  ])("is apart from an equal one, with %s", (_name, ids, places) => {
    const output = ids.map((id, at) => fn(id, `c${at}`, input));
    const events = output.flatMap((item, at) => [
      added({ ...item, arguments: "" }, places[at]),
      args(item.id, input, places[at]),
      done(item, places[at]),
    ]);
    expect(runOf(responseOf(events, { output })).action.toolCalls).toMatchObject([
      { id: "c0", arguments: input },
      { id: "c1", arguments: input },
    ]);
  });

  const action = { commands: ["ls"] };
  it.each([
    [{ type: "apply_patch_call", operation: action }, true],
    [{ type: "shell_call", action }, true],
    [{ type: "shell_call", action, environment: { type: "local" } }, true],
    [{ type: "local_shell_call", action }, true],
    [{ type: "computer_call", action }, true],
    [{ type: "tool_search_call", arguments: action, execution: "client" }, true],
    [{ type: "shell_call", action, environment: { type: "container_reference" } }, false],
    [{ type: "tool_search_call", arguments: action, execution: "server" }, false],
    [{ type: "web_search_call", action }, false],
  ])("of %j waits: %s", (fields, waits) => {
    const item = { id: "i", call_id: "c", caller: { type: "program", caller_id: "p" }, ...fields };
    const { events, normalizer } = ingest(responseOf([added(item), done(item)], { output: [item] }));
    const [run] = transcriptOf(events);
    expect(run.status).toBe(waits ? "requires_action" : "completed");
    if (!waits) return;
    expect(run.action.toolCalls).toMatchObject([{ id: "c", arguments: JSON.stringify(action) }]);
    expect(normalizer.responses[0].own.asked).toEqual([
      { type: item.type, id: "i", call_id: "c", caller: item.caller, execution: item.execution },
    ]);
  });

  it("is among those asked as soon as it begins", () => {
    const { feed, normalizer } = pipeline();
    feed(responseOf([added(fn("f", "c", ""))], null));
    expect(normalizer.responses[0].own.asked).toMatchObject([{ call_id: "c" }]);
  });

  it.each([
    [fn("f", "c", "{}"), { type: "function_call_output", call_id: "c", output: "low" }, "low"],
    [{ type: "program", call_id: "c", code: "run()" }, { type: "program_output", call_id: "c", result: "low" }, "low"],
    [
      { id: "s", type: "tool_search_call", execution: "server" },
      { type: "tool_search_output", tools: [{ name: "tide", description: "x" }] },
      '["tide"]',
    ],
  ])("that the server ran gets its output: %j", (call, result, output) => {
    const run = runOf(responseOf([done(call), added(result, 1), done(result, 1)], { output: [call, result] }));
    expect(run.status).toBe("completed");
    expect(callsOf(run)).toMatchObject([{ output }]);
  });

  it("shows a program's code as its arguments", () => {
    expect(callsOf(runOf(responseOf([done({ type: "program", call_id: "c", code: "run()" })])))).toMatchObject([
      { arguments: "run()" },
    ]);
  });

  it.each([
    [[{ type: "custom", name: "grep" }], "requires_action"],
    [[{ type: "namespace", tools: [{ name: "grep" }] }], "requires_action"],
    [[], "requires_action"],
    [[{ type: "hosted_search" }], "completed"],
  ])("to a custom tool, with the tools %j, ends in %s", (tools, status) => {
    const output = [{ id: "i", type: "custom_tool_call", call_id: "c", name: "grep", input: "x" }];
    expect(runOf(responseOf([], { output, tools })).status).toBe(status);
  });
});

it("passes a request for consent on once, whether it comes as an item or also as an event", () => {
  const item = { id: "o", type: "oauth_consent_request", consent_link: "https://example.org/allow" };
  for (const more of [[], [["oauth_consent_requested", { consent_link: item.consent_link }]]]) {
    const { events } = ingest(responseOf([added(item), ...more, done(item)], { output: [item] }));
    expect(ofKind(events, "unknown.response.oauth_consent_requested")).toMatchObject([
      { data: { consent_link: item.consent_link } },
    ]);
    expect(transcriptOf(events)[0].parts).toEqual([]);
  }
});

it("believes the status inside a last event, and an error that came before one", () => {
  const error = { code: "quota", message: "Spent" };
  expect(runOf(responseOf([], { status: "failed", error }))).toMatchObject({ status: "failed", error });
  expect(runOf(responseOf([], { status: "incomplete" })).status).toBe("incomplete");
  const failed = typed({ type: "response.failed", response: { id: "resp_1", error: null } });
  expect(runOf([responseOf([], null), typed({ type: "error", ...error }), failed]).error).toEqual(error);
});
