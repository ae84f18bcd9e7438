import { describe, expect, it } from "vitest";
import { DIALECTS } from "../support/dialects.ts";
import { callsOf, ingest, kindsOf, normalize, ofKind, pipeline, transcriptOf } from "../support/events.ts";
import {
  agUiOf,
  aiSdkOf,
  anthropicOf,
  azure,
  chatOf,
  frame,
  geminiChunk,
  responseOf,
  responsesTurn,
  typed,
  unnamed,
} from "../support/frames.ts";
import { endsOf } from "../support/recordings.ts";

const calls = [{ id: "call_1", name: "tide", arguments: '{"port":"Brest"}' }];
const error = { code: "busy", message: "Try later" };

const ERRORS = {
  "azure-agents": frame("error", error),
  responses: unnamed({ error }),
  "chat-completions": unnamed({ error }),
  anthropic: typed({ type: "error", error }),
  gemini: unnamed({ error }),
  "ai-sdk": unnamed({ type: "error", errorText: error.message }),
  "ag-ui": unnamed({ type: "RUN_ERROR", ...error }),
  a2a: unnamed({ jsonrpc: "2.0", id: 1, error: { code: -32603, message: error.message } }),
  langgraph: frame("error", { error: "Error", message: error.message }),
  "gemini-interactions": unnamed({ event_type: "error", error }),
  "claude-managed-agents": typed({
    type: "session.error",
    id: "e",
    error: { type: error.code, message: error.message, retry_status: { type: "exhausted" } },
  }),
};

describe.each(DIALECTS)("%s", (dialect, turn) => {
  const frames = turn({ id: "one", say: ["Half ", "a", " word"] });
  const begun = frames.slice(
    0,
    frames.findIndex((text) => text.includes('" word"')),
  );

  it("ends once or waits wherever it is cut, with all that was opened closed first", () => {
    const whole = turn({ think: ["Hm"], say: ["a", "b"], calls });
    for (let cut = 1; cut <= whole.length; cut++) {
      const { events } = ingest(whole.slice(0, cut));
      const [end, ...more] = endsOf(events);
      expect(more).toEqual([]);
      if (end.kind === "run.requires_action") continue;
      const before = kindsOf(events.slice(0, events.indexOf(end)));
      const count = (pattern) => before.filter((kind) => pattern.test(kind)).length;
      expect(count(/^message\.(completed|incomplete)/)).toBe(count(/^message\.created/));
      expect(count(/^step\.(completed|failed)/)).toBe(count(/^step\.created/));
    }
  });

  it("gives the partial text before a cut fails the run", () => {
    expect(ingest(begun).events.slice(-4)).toMatchObject([
      { kind: "message.incomplete", synthetic: true, data: { text: "Half a" } },
      { kind: "step.failed", synthetic: true, data: { type: "message_creation" } },
      { kind: "stream.error", data: { code: "upstream_cut" } },
      { kind: "run.failed", data: { error: { code: "upstream_cut" } } },
    ]);
  });

  it("fails with the upstream's own error, also as the only event", () => {
    for (const { events } of [
      ingest([begun, ERRORS[dialect]]),
      ingest(ERRORS[dialect]),
      ingest(ERRORS[dialect], dialect),
    ]) {
      expect(endsOf(events)).toMatchObject([{ kind: "run.failed", data: { error: { message: error.message } } }]);
      expect(ofKind(events, "stream.error")).toHaveLength(1);
    }
  });

  it("ends a first generation before a second begins", () => {
    const { events } = ingest([begun, turn({ id: "two", say: ["Whole"] })]);
    const life = events.filter(({ kind }) => /^run\.(created|failed|completed)/.test(kind));
    expect(life.map(({ kind, runId }) => `${runId} ${kind}`)).toEqual([
      "one run.created",
      "one run.failed",
      "two run.created",
      "two run.completed",
    ]);
    expect(transcriptOf(events)).toMatchObject([{ parts: [{ text: "Half a" }] }, { parts: [{ text: "Whole" }] }]);
  });

  it.each(["cancelled", "expired"])("closes a waiting step with its calls before the run is %s", (status) => {
    const { events, normalizer } = ingest(turn({ id: "one", calls })).restarted();
    normalizer.endRun("one", status, {});
    expect(events.slice(-2)).toMatchObject([
      { kind: `step.${status}`, data: { toolCalls: calls } },
      { kind: `run.${status}` },
    ]);
  });
});

it.each([
  ["azure-agents", azure("one").opening],
  ["responses", responsesTurn({ id: "one", response: { background: true } }).slice(0, 2)],
])("leaves a %s run that can be recovered open after an error", (dialect, frames) => {
  const { feed, events, normalizer } = pipeline();
  feed([frames, ERRORS[dialect]]);
  normalizer.end();
  expect(endsOf(events)).toEqual([]);
  normalizer.failRun("one", "Gave up.");
  expect(events.at(-1).data.error.code).toBe("upstream_cut");
});

it("does not blame an error that the run has outlived", () => {
  const a = azure();
  expect(ingest([a.opening, ERRORS["azure-agents"], a.delta("a")]).events.at(-1).data.error.code).toBe("upstream_cut");
});

it("makes up a run without a dialect only for a provider's lone error, and never in a feed", () => {
  expect(kindsOf(normalize(ERRORS.anthropic))).toEqual(["stream.error", "run.failed"]);
  expect(kindsOf(normalize([frame("order", {}), ERRORS.anthropic]))).toEqual(["unknown.order", "stream.error"]);
  expect(kindsOf(normalize(ERRORS.anthropic, { dialect: "anthropic", interleaved: true }))).toEqual(["stream.error"]);
});

it("leaves a call that the token limit cut short without output or action", () => {
  const { events } = ingest(
    chatOf([{ tool_calls: [{ id: "c", function: { name: "f", arguments: '{"x' } }] }], "length"),
  );
  const [run] = transcriptOf(events);
  expect([run.status, ofKind(events, "run.requires_action")]).toEqual(["incomplete", []]);
  expect(callsOf(run)).toEqual([{ index: 0, id: "c", type: "function", name: "f", arguments: '{"x' }]);
});

describe("a warning", () => {
  const secret = "what the model said";
  const a = azure();

  it.each([
    ["no format that the relay knows", frame("content-delta", { text: secret })],
    ["no format that the relay knows", unnamed(secret)],
    ['"hologram"', [a.opening, a.part({ type: "hologram", hologram: secret })]],
    ['"hologram"', chatOf([{ hologram: secret }])],
    ['"hologram"', chatOf([{ content: [{ type: "hologram", hologram: secret }] }])],
    ['"hologram"', anthropicOf([[{ type: "hologram", hologram: secret }]])],
    ['"hologram"', geminiChunk([{ hologram: { secret } }])],
    [
      '"hologram"',
      responseOf([], { output: [{ type: "message", content: [{ type: "hologram", hologram: secret }] }] }),
    ],
    ['"response.hologram.delta"', responseOf([["hologram.delta", { delta: secret }]])],
  ])("names %s, and quotes no content", (cause, frames) => {
    const { warnings } = ingest(frames);
    expect(warnings).toEqual([expect.stringContaining(cause)]);
    expect(warnings.join()).not.toContain(secret);
  });

  it("names the dialect that fits, if another was set", () => {
    expect(ingest(chatOf([{ content: "a" }]), "anthropic").warnings).toEqual([
      expect.stringContaining('Set the dialect to "chat-completions"'),
    ]);
  });

  it("is one of at most eight, and lasts for one response", () => {
    const relay = ingest(chatOf(Array.from({ length: 50 }, (_, at) => ({ [`field${at}`]: "x" }))));
    expect(relay.warnings).toHaveLength(8);
    expect(relay.respond(chatOf([{ content: "a" }])).warnings).toEqual([]);
  });
});

const big = { n: "BIG" };
const a = azure();
it.each([
  ["an unknown event", frame("order", big)],
  ["Azure's details", [a.start, a.toolDelta({ index: 0, type: "openapi", openapi: big })]],
  ["a Responses item", responseOf([], { output: [{ type: "tool_search_call", arguments: big }] })],
  ["Chat arguments", chatOf([{ tool_calls: [{ id: "c", function: { name: "f", arguments: big } }] }])],
  ["Anthropic input", anthropicOf([[{ type: "tool_use", id: "c", name: "f", input: big }]])],
  ["Gemini arguments", geminiChunk([{ functionCall: { name: "f", args: big } }], { finishReason: "STOP" })],
  ["AI SDK input", aiSdkOf([{ type: "tool-input-available", toolCallId: "c", toolName: "f", input: big }])],
  ["an AI SDK data part", aiSdkOf([{ type: "data-order", data: big }])],
  ["an AG-UI custom event", agUiOf([{ type: "CUSTOM", name: "order", value: big }])],
])("keeps the digits of a large integer in %s", (_name, frames) => {
  const { lines, normalizer } = ingest([frames].flat(2).join("").replaceAll('"BIG"', "9007199254740993"));
  expect(lines.join()).toContain("9007199254740993");
  expect(lines.join() + JSON.stringify(normalizer.memory)).not.toContain("9007199254740992");
});
