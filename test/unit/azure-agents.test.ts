import { describe, expect, it } from "vitest";
import { KIND_BY_WIRE_NAME } from "../../src/events/wire-names.ts";
import { kindsOf, normalize, ofKind, transcriptOf } from "../support/events.ts";
import { azure, DONE, frame, INSTRUCTIONS } from "../support/frames.ts";

const a = azure();
const last = (...frames) => normalize([a.opening, frames]).at(-1);

describe("event names", () => {
  const phases = {
    "thread.run": "created queued in_progress requires_action completed incomplete failed cancelling cancelled expired",
    "thread.run.step": "created in_progress delta completed failed cancelled expired",
    "thread.message": "created in_progress delta completed incomplete",
  };
  const names = [
    ["thread.created", "thread.created"],
    ["error", "stream.error"],
    ["done", "stream.done"],
    ...Object.entries(phases).flatMap(([prefix, list]) =>
      list.split(" ").map((phase) => [`${prefix}.${phase}`, `${prefix.split(".").at(-1)}.${phase}`]),
    ),
  ];

  it.each(names)("maps %s to %s", (name, kind) => {
    const body = {
      id: "x",
      instructions: INSTRUCTIONS,
      metadata: { a: INSTRUCTIONS },
      delta: { content: [{ text: { value: "a" } }] },
    };
    const events = normalize(frame(name, body), { dialect: "azure-agents" });
    expect(kindsOf(events)).toEqual(kind === "stream.error" ? [kind, "run.failed"] : [kind]);
    expect(JSON.stringify(events)).not.toContain(INSTRUCTIONS);
  });

  it("knows no others", () => expect(KIND_BY_WIRE_NAME.size).toBe(names.length));

  it("makes nothing of signs of life", () => {
    expect(
      normalize([
        "event: keepalive\ndata:\n\n",
        "event: keepalive\n\n",
        frame("ping", {}),
        frame("", { type: "keepalive" }),
        ": hi\n\n",
      ]),
    ).toEqual([]);
  });

  it("passes an unknown event on with its ids, but without configuration at any depth", () => {
    const hidden = {
      instructions: "x",
      tools: [],
      toolResources: {},
      metadata: {},
      project_connection_id: "x",
      server_url: "x",
    };
    expect(last(frame("thread.run.paused", { ...hidden, why: [{ ...hidden, n: 1 }] }))).toMatchObject({
      kind: "unknown.thread.run.paused",
      runId: "run_1",
      threadId: "thread_1",
      data: expect.toSatisfy((data) => JSON.stringify(data) === '{"why":[{"n":1}]}'),
    });
  });
});

it("fills in the ids that deltas lack", () => {
  const ids = { threadId: "thread_1", runId: "run_1" };
  expect(last(a.delta("a"))).toMatchObject({ ...ids, stepId: "step_run_1", messageId: "msg_run_1" });
  expect(last(a.toolDelta({ index: 0, type: "function" }))).toMatchObject({ ...ids, stepId: "step_tools" });
  expect(last(...a.end(""))).toMatchObject({ ...ids, kind: "stream.done" });
});

it("reads a run's usage, error and reason", () => {
  const tools = [{ bing: { connection_id: "/subscriptions/7/bing" } }];
  const last_error = { code: "tool_user_error", message: "No '/subscriptions/7/bing' here." };
  expect(
    last(a.run("failed", { tools, last_error, usage: { prompt_tokens: 2, completion_tokens: 1, total_tokens: 3 } }))
      .data,
  ).toEqual({
    status: "failed",
    model: "model-1",
    usage: { inputTokens: 2, outputTokens: 1, totalTokens: 3 },
    error: { code: "tool_user_error", message: "No '[redacted]' here." },
  });
  expect(last(a.run("incomplete", { incomplete_details: { reason: "max_prompt_tokens" } })).data.reason).toBe(
    "max_prompt_tokens",
  );
});

it.each([
  [{ error: { code: null, type: "server_error", message: "Oops" } }, { code: "server_error", message: "Oops" }],
  [
    { code: "busy", message: "Oops" },
    { code: "busy", message: "Oops" },
  ],
  ["Oops", { code: "upstream_error", message: "Oops" }],
])("reads the error %j", (payload, data) => {
  expect(last(frame("error", payload))).toMatchObject({ kind: "stream.error", runId: "run_1", data });
});

it("keeps a run's connection ids out of the errors of its steps and its stream", () => {
  const error = { code: "x", message: "No /subscriptions/7." };
  const run = a.run("queued", { tools: [{ bing: { connection_id: "/subscriptions/7" } }] });
  expect(last(run, frame("thread.run.step.failed", { id: "s", last_error: error })).data.error.message).toBe(
    "No [redacted].",
  );
  expect(last(run, frame("error", error)).data.message).toBe("No [redacted].");
});

it("gives one event for each content part", () => {
  const cited = {
    index: 0,
    type: "url_citation",
    text: "【3:0†source】",
    start_index: 4,
    end_index: 16,
    url_citation: { url: "example.org", title: "T" },
  };
  const content = [
    {
      index: 0,
      type: "text",
      text: { annotations: [cited, { type: "file_path", text: "p", file_path: { file_id: "f1" } }] },
    },
    { index: 1, type: "image_file", image_file: { file_id: "f2" } },
    { index: 2, type: "image_url", image_url: { url: "https://example.org/a.png" } },
    { index: 3, type: "refusal", refusal: "No." },
  ];
  const events = normalize([a.opening, frame("thread.message.delta", { id: "msg_run_1", delta: { content } })]);
  expect(ofKind(events, "message.delta").map((event) => event.data)).toEqual([
    {
      index: 0,
      citations: [
        { type: "url_citation", url: "example.org", title: "T", text: "【3:0†source】", start: 4, end: 16 },
        { type: "file_path", fileId: "f1", text: "p" },
      ],
    },
    { index: 1, files: [{ type: "image_file", fileId: "f2" }] },
    { index: 2, files: [{ type: "image_url", url: "https://example.org/a.png" }] },
    { index: 3, text: "No." },
  ]);
});

const image = { type: "image", image: { file_id: "f" } };
const flat = (type, fields) => ({ type, ...fields });
const nested = (type, fields) => ({ type, [type]: fields });

it.each([
  [
    "function",
    nested,
    [{ name: "f", arguments: "", output: null }, { arguments: "{}" }],
    { name: "f", arguments: "{}" },
  ],
  [
    "code_interpreter",
    nested,
    [{ input: "1+" }, { input: "1" }, { outputs: [{ type: "logs", logs: "2" }] }],
    { arguments: "1+1", output: "2" },
  ],
  ["code_interpreter", nested, [{ outputs: [image] }], { details: { outputs: [image] } }],
  ["file_search", nested, [{}, { results: [{ file_id: "f" }] }, {}], { details: { results: [{ file_id: "f" }] } }],
  [
    "bing_grounding",
    nested,
    [{ requesturl: "u", response_metadata: "{'a': 1}" }],
    { details: { requesturl: "u", response_metadata: "{'a': 1}" } },
  ],
  [
    "azure_ai_search",
    nested,
    [{ input: "{'q': 1}" }, { output: "{'a': 1}" }],
    { output: "{'a': 1}", details: { input: "{'q': 1}" } },
  ],
  [
    "connected_agent",
    nested,
    [{ name: "n", arguments: "a" }, { arguments: "b" }, { output: "o", run_id: "r" }],
    { name: "n", arguments: "ab", output: "o", details: { run_id: "r" } },
  ],
  [
    "mcp",
    flat,
    [{ name: "n", arguments: "{}", server_label: "s" }, { output: "o" }],
    { name: "n", arguments: "{}", output: "o", details: { server_label: "s" } },
  ],
  ["fabric_dataagent", nested, [{ output: { rows: 1 }, connection_id: "secret" }], { output: '{"rows":1}' }],
])("builds a %s call from its deltas", (type, shape, fragments, expected) => {
  const deltas = fragments.map((fields, position) =>
    a.toolDelta({ index: 0, id: position ? undefined : "call_1", ...shape(type, fields) }),
  );
  const [{ parts }] = transcriptOf(normalize([a.start, a.toolStep("created"), deltas]));
  expect(parts.map((part) => part.call)).toEqual([{ index: 0, id: "call_1", type, ...expected }]);
});

it("leaves the tool definitions of an activities step out", () => {
  const { data } = last(
    a.step(
      "completed",
      { type: "activities", activities: [{ tools: { t: { description: INSTRUCTIONS } } }] },
      "step_2",
    ),
  );
  expect(data).toEqual({ type: "activities", status: "completed" });
});

it("reports broken JSON without quoting it, and closes the message that it should have closed", () => {
  const broken = frame("thread.message.completed", `{"instructions":"${INSTRUCTIONS}`);
  const events = normalize([a.opening, a.delta("a"), broken, a.delta("b"), a.run("completed"), DONE]).slice(5);
  expect(events).toMatchObject([
    { kind: "stream.error", synthetic: true, data: { code: "bad_event" } },
    { kind: "message.delta" },
    { kind: "message.completed", synthetic: true, data: { text: "ab" } },
    { kind: "run.completed" },
    { kind: "stream.done" },
  ]);
  expect(JSON.stringify(events)).not.toContain("launch code");
});
