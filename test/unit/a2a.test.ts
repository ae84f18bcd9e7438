import { describe, expect, it } from "vitest";
import { a2a as protocol } from "../../src/relay/providers/a2a/protocol.ts";
import { answersAll } from "../../src/relay/runs/answers.ts";
import { callsOf, ingest, kindsOf, ofKind, pipeline, runOf, textOf, textsOf, transcriptOf } from "../support/events.ts";
import { INSTRUCTIONS, unnamed, words } from "../support/frames.ts";
import { a2a } from "../support/server-frames.ts";

const a = a2a();
const opening = [a.task("submitted"), a.status("working")];
const done = a.status("completed");
const question = a.message("q1", "Which port?");
const answer = a.message("u2", "Brest", "ROLE_USER");

/** Reads `before`, restarts with only what is stored, and reads `after` as the next response. */
function across(before, after) {
  const relay = pipeline({ dialect: "a2a" });
  relay.feed(before);
  return relay.restarted().respond(after, "a2a");
}

describe("a task's state", () => {
  it.each([
    ["completed", { status: "completed", parts: [{ text: "Why" }] }],
    ["canceled", { status: "cancelled" }],
    ["cancelled", { status: "cancelled" }],
    ["failed", { status: "failed", error: { code: "task_failed", message: "Why" }, parts: [] }],
    ["rejected", { status: "failed", error: { code: "task_rejected", message: "Why" } }],
    ["working", { status: "failed", error: { code: "upstream_cut" } }],
    [
      "auth_required",
      { action: { toolCalls: [], interrupts: [{ id: "m", reason: "auth_required", message: "Why" }] } },
    ],
  ])("ends the run at %s", (state, expected) => {
    const run = runOf([opening, a.status(state, a.message("m", "Why"))]);
    expect(run).toMatchObject({ id: "task_1", threadId: "context_1", ...expected });
  });

  it("is read in version 0.3, whatever `final` says", () => {
    const legacy = (kind, fields) => a.wrap({ kind, taskId: "t", contextId: "c", ...fields });
    const file = { kind: "file", file: { uri: "https://example.com/map.png", mimeType: "image/png" } };
    const run = runOf([
      legacy("status-update", { status: { state: "working" }, final: true }),
      legacy("artifact-update", { artifact: { artifactId: "x", parts: [{ kind: "text", text: "Map" }, file] } }),
      legacy("status-update", { status: { state: "input-required" }, final: false }),
    ]);
    expect(run).toMatchObject({ status: "requires_action", parts: [{ text: "Map", files: [{ url: file.file.uri }] }] });
  });

  it("opens no second run when it is repeated after the end or the wait", () => {
    for (const state of ["failed", "input_required"]) {
      const { events } = ingest([a.task(state, { said: question }), a.status(state, question)]);
      expect(kindsOf(events).filter((kind) => kind.startsWith("run."))).toHaveLength(3);
    }
  });

  it("gives way to the reason in a JSON-RPC error", () => {
    const error = unnamed({ jsonrpc: "2.0", id: 1, error: { code: -32603, message: "The desk is shut." } });
    expect(runOf([opening, error]).error.message).toBe("The desk is shut.");
  });
});

describe("an artifact", () => {
  it("keeps its text apart from one that it interleaves with", () => {
    const frames = ["Ebb", "Flood", " at six.", " at noon."].map((text, at) => a.append(`tide_${at % 2}`, text));
    expect(textsOf(runOf([opening, frames, done]))).toEqual(["Ebb at six.", "Flood at noon."]);
  });

  it("sends only the rest of a text that is restated, and another text as a new message", () => {
    const { events } = ingest([
      opening,
      ...["By", "By bus", "By bus.", "By ferry."].map((text) => a.artifact("x", text)),
      done,
    ]);
    expect(textOf(events)).toBe("By bus.By ferry.");
    expect(ofKind(events, "message.incomplete")).toMatchObject([{ data: { text: "By bus.", reason: "replaced" } }]);
  });

  it.each([
    [
      "tokens in messages",
      [
        ["m1", "Low"],
        ["m2", " tide."],
      ],
      "Low tide.",
    ],
    [
      "the last message",
      [
        ["m1", "Wait."],
        ["m2", "Low tide."],
      ],
      "Wait.Low tide.",
    ],
  ])("is not shown where it repeats %s", (_name, said, expected) => {
    const messages = said.map(([id, text]) => a.status("working", a.message(id, text)));
    expect(textOf(ingest([opening, messages, a.artifact("x", "Low tide."), done]).events)).toBe(expected);
  });

  it("is not repeated by the last status, though two equal tokens both count", () => {
    const ending = a.status("completed", a.message("m3", "Low tide."));
    const laughs = ["m1", "m2"].map((id) => a.status("working", a.message(id, "ha")));
    expect(textOf(ingest([opening, laughs, a.append("x", "Low tide."), ending]).events)).toBe("hahaLow tide.");
  });

  it("gives its data with all digits, and without a prompt", () => {
    const data = { order: "BIG", log: [{ role: "system", content: INSTRUCTIONS }] };
    const call = a.call("c1", "find", { order: "BIG" });
    const frames = [a.artifact("x", { data }), a.artifact("y", call)].map((text) =>
      text.replace('"BIG"', "9007199254740993"),
    );
    const { lines, events } = ingest([opening, frames, a.append("z", a.thought("Hm.")), done]);
    expect(lines.find((line) => line.includes("app.data"))).toContain('"order":9007199254740993');
    expect(callsOf(transcriptOf(events)[0])[0].arguments).toBe('{"order":9007199254740993}');
    expect(lines.join()).not.toContain(INSTRUCTIONS);
  });

  it("changes nothing that is stored as it grows", () => {
    const { feed, normalizer } = pipeline({ dialect: "a2a" });
    const states = [...words(9).map(a.thought), ...words(9)].map((part) => {
      feed(a.append("x", part));
      return JSON.stringify(normalizer.memory);
    });
    expect(new Set(states).size).toBe(2);
  });
});

describe("a snapshot after a restart", () => {
  const file = { url: "https://example.com/map.pdf" };
  const parts = [a.thought("Tides"), a.thought(" first."), "Sail", { data: { berth: 4 } }, " at", file, " noon."];
  const round = [a.call("c1", "tide", {}), a.result("c1", "tide", { level: "low" })];
  const updates = [
    ...round.map((part, at) => a.append(`step_${at}`, part)),
    ...parts.map((part) => a.append("x", part)),
  ];
  const snapshot = a.task("completed", { artifacts: { step_0: round[0], step_1: round[1], x: parts } });

  it("adds exactly what was missed, wherever the cut was", () => {
    const whole = runOf([opening, updates, done]);
    expect(whole.parts).toMatchObject([{ call: { id: "c1" } }, { text: "Tides first." }, { text: "Sail at noon." }]);
    for (let cut = 0; cut <= updates.length; cut++) {
      const { events } = across([opening, updates.slice(0, cut)], snapshot);
      expect(transcriptOf(events), `after ${cut}`).toEqual([whole]);
      expect([textOf(events), ofKind(events, "app.data").length]).toEqual(["Sail at noon.", 1]);
    }
  });

  it("takes nothing back if it lags behind the updates", () => {
    const lagging = a.task("working", { artifacts: { x: "One" } });
    const { events } = across([opening, a.append("x", "One two")], [lagging, a.append("x", " three."), done]);
    expect(textsOf(transcriptOf(events)[0])).toEqual(["One two three."]);
  });

  it("adds the messages that were missed, from the history", () => {
    const history = ["One.", "Two.", "Three."].map((text, at) => a.message(`m${at}`, text));
    const { events } = across(
      [opening, a.status("working", history[0])],
      a.task("completed", { said: history[2], history }),
    );
    expect(textOf(events)).toBe("One.Two.Three.");
  });

  it("repeats none of a thousand artifacts, though few are remembered", () => {
    const artifacts = Object.fromEntries(words(1000).map((word) => [word, word]));
    const sent = words(990).map((word) => a.artifact(word, word, { lastChunk: true }));
    const relay = pipeline({ dialect: "a2a" });
    relay.feed([opening, sent]);
    expect(JSON.stringify(relay.normalizer.memory).length).toBeLessThan(20_000);
    expect(textOf(relay.restarted().respond(a.task("completed", { artifacts })).events)).toBe(words(1000).join(""));
  });
});

describe("a question", () => {
  const asking = [opening, a.append("offer", "Two ports."), a.status("input_required", question)];
  const stale = (history) => a.task("input_required", { said: question, artifacts: { offer: "Two ports." }, history });
  const rest = [a.status("working"), a.append("plan", "Brest it is."), done];

  it.each([
    ["the old snapshot", [stale([question, answer])]],
    ["the old snapshot without its history", [stale([])]],
    ["no snapshot", []],
  ])("is continued by a response that begins with %s", (_name, first) => {
    const { events } = ingest(asking).restarted().respond([first, rest]);
    expect(transcriptOf(events).map((run) => [run.status, ...textsOf(run)])).toEqual([
      ["completed", "Two ports.", "Which port?", "Brest it is."],
    ]);
  });

  it("that the relay never saw is not asked by the response to its answer", () => {
    expect(runOf([stale([question, answer]), rest])).toMatchObject({
      status: "completed",
      parts: [{ text: "Brest it is." }],
    });
  });

  it("can be asked again", () => {
    const relay = ingest(asking);
    relay.normalizer.answer({ outputs: [], approvals: [] }, false);
    const { events } = relay.respond([stale([question, answer]), a.status("input_required", question)]);
    expect(ofKind(events, "run.requires_action")).toHaveLength(2);
  });

  it("is answered only by a message to its task", () => {
    const { action } = runOf(asking);
    const isAnswer = (taskId) =>
      answersAll(action, protocol.answersIn({ params: { message: { ...answer, taskId } } }, action, "task_1"));
    expect(["task_1", "task_2", undefined].map(isAnswer)).toEqual([true, false, false]);
  });

  it("is superseded by another task", () => {
    const relay = ingest(asking);
    relay.normalizer.expectContinuation();
    const { events } = relay.respond(a2a("task_2").task("completed"));
    expect(transcriptOf(events)).toMatchObject([{ reason: "superseded" }, { id: "task_2", status: "completed" }]);
  });

  it("about a call is an approval of that call, which a caller's own message can deny", () => {
    const originalFunctionCall = { id: "c1", name: "pay", args: {} };
    const confirmation = a.call("c2", "adk_request_confirmation", {
      originalFunctionCall,
      toolConfirmation: { hint: "Pay?" },
    });
    const calls = a.artifact("x", [a.call("c1", "pay", {}), confirmation]);
    const { action } = runOf([opening, calls, a.status("input_required", a.message("q", confirmation))]);
    expect(action).toMatchObject({
      type: "submit_tool_approval",
      toolCalls: [
        { id: "c1", needsApproval: true },
        { id: "c2", held: true },
      ],
      interrupts: [{ id: "c2", toolCallId: "c1", message: "Pay?" }],
    });
    const message = { taskId: "task_1", parts: [a.result("c2", "adk_request_confirmation", { confirmed: false })] };
    expect(protocol.answersIn({ message }, action)).toEqual({
      outputs: [],
      approvals: [{ toolCallId: "c1", approve: false }],
    });
  });
});

it("keeps the tasks of a feed apart", () => {
  const [one, two] = [a2a("one"), a2a("two")];
  const { feed, events } = pipeline({ dialect: "auto", interleaved: true });
  feed([one.task("working"), two.append("x", "Ebb"), one.append("x", "Flood"), two.status("input_required")]);
  feed([one.status("completed"), two.append("y", "Slack"), two.status("completed")]);
  expect(transcriptOf(events).map((run) => [run.id, run.status, ...textsOf(run)])).toEqual([
    ["one", "completed", "Flood"],
    ["two", "completed", "Ebb", "Slack"],
  ]);
});

it("leaves other JSON-RPC and other messages alone", () => {
  const others = [{ jsonrpc: "2.0", id: 1, result: { content: [] } }, { message: { role: "assistant", content: "a" } }];
  for (const other of others) expect(ingest(unnamed(other)).normalizer.dialect).toBeUndefined();
});
