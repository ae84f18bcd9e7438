import { describe, expect, it } from "vitest";
import { claudeManagedAgents } from "../../src/relay/providers/claude-managed-agents/protocol.ts";
import { callsOf, ingest, normalize, ofKind, pipeline, runOf, textOf, transcriptOf } from "../support/events.ts";
import {
  agentMessage,
  blocks,
  idle,
  modelRequest,
  preview,
  previewed,
  RUNNING,
  sessionOf,
} from "../support/hosted-frames.ts";
import { endsOf } from "../support/recordings.ts";

const DIALECT = "claude-managed-agents";
const turnOf = (...events) => sessionOf([RUNNING, ...events.flat()]);
const custom = (id, more = {}) => ({ type: "agent.custom_tool_use", id, name: "tide", input: { port: id }, ...more });
const bash = (id, more = {}) => ({ type: "agent.tool_use", id, name: "bash", input: {}, ...more });
const output = (id, text) => ({ type: "user.custom_tool_result", custom_tool_use_id: id, content: blocks(text) });
const result = (id, text, more = {}) => ({
  type: "agent.tool_result",
  tool_use_id: id,
  content: blocks(text),
  ...more,
});
const failure = (type, more = {}) => ({
  type: "session.error",
  error: { type: "model_overloaded_error", message: "Busy", retry_status: { type }, ...more },
});
const ALLOWED = { evaluated_permission: "allow" };
const said = (text) => modelRequest(agentMessage(`msg_${text}`, text));

/** The ids that each wait asks for, and the status of each ending. */
const waitsOf = (frames) =>
  endsOf(ingest(frames).events).map(({ data }) => data.action?.toolCalls.map(({ id }) => id).join() ?? data.status);

describe("a message", () => {
  it("gets the rest of a preview that stops early, whatever its frames are named", () => {
    const frames = turnOf(modelRequest(preview("m", ["One ", "two "]), agentMessage("m", "One two three")), idle());
    const { events } = ingest(frames.map((frame) => frame.replace(/^event: .*/, "event: message")));
    expect(ofKind(events, "message.delta").map(({ data }) => data.text)).toEqual(["One ", "two ", "three"]);
    expect(transcriptOf(events)).toMatchObject([{ parts: [{ id: "m" }], usage: { inputTokens: 7, outputTokens: 3 } }]);
  });

  it("leaves out pieces after a gap", () => {
    const frames = turnOf(modelRequest(previewed("m", ["a", "b", "c", "d"])), idle());
    for (const next of [(relay) => relay, (relay) => relay.restarted()]) {
      const first = pipeline({ dialect: DIALECT });
      first.feed(frames.slice(0, 4));
      first.normalizer.end();
      expect(textOf(next(first).respond(frames.slice(5)).events)).toBe("abcd");
    }
  });

  it("stays incomplete when its request fails and is retried", () => {
    const retried = [failure("retrying"), { type: "session.status_rescheduled" }, RUNNING];
    const { events } = ingest(turnOf(modelRequest(preview("m", ["Ha"])), retried, said("Whole"), idle()));
    expect(transcriptOf(events)).toMatchObject([
      { status: "completed", parts: [{ text: "Ha", status: "incomplete" }, { text: "Whole" }] },
    ]);
    expect([ofKind(events, "unknown.session.error").length, ofKind(events, "stream.error")]).toEqual([1, []]);
  });
});

describe("a turn", () => {
  it.each([
    [[{ type: "session.thread_status_idle", stop_reason: { type: "end_turn" } }], { error: { code: "upstream_cut" } }],
    [[{ type: "user.interrupt", id: "" }, idle()], { status: "cancelled" }],
    [[{ type: "user.interrupt", session_thread_id: "child" }, idle()], { status: "completed" }],
    [[idle("refusal")], { status: "incomplete", reason: "content_filter" }],
    [[idle("budget_reached")], { status: "incomplete", reason: "budget_reached" }],
    [[idle("retries_exhausted")], { status: "failed", error: { code: "retries_exhausted" } }],
    [[failure("exhausted"), idle("retries_exhausted")], { error: { code: "model_overloaded_error", message: "Busy" } }],
    [[{ type: "session.deleted" }], { status: "failed", error: { code: "session_deleted" } }],
  ])("that ends with %j", (last, run) => {
    expect(transcriptOf(ingest(turnOf(said("a"), last)).events)).toMatchObject([run]);
  });

  it("reads an event once where a list and a stream overlap", () => {
    const frames = turnOf(said("a"), modelRequest(bash("b", ALLOWED)), result("b", "ok"), said("c"), idle());
    const overlapping = [...frames.slice(0, 8), ...frames.slice(2), ...frames.slice(-5)];
    expect(ingest(overlapping).events).toEqual(ingest(frames).events);
  });

  it("is a run of its own in a feed", () => {
    const queued = { type: "user.message", id: "next", processed_at: null };
    const frames = turnOf(said("a"), queued, idle(), RUNNING, { type: "user.message", id: "next" }, said("b"), idle());
    expect(transcriptOf(normalize(frames, { dialect: DIALECT, interleaved: true }))).toMatchObject([
      { status: "completed", parts: [{ text: "a" }] },
      { status: "completed", parts: [{ text: "b" }] },
    ]);
  });

  const input = { type: "user.message", id: "mine" };
  it.each([
    ["is still answering", [{ ...input, processed_at: null }, ...said("old"), RUNNING, ...said("older"), idle()]],
    ["winds down", [RUNNING, { type: "user.message" }, { type: "user.interrupt" }, idle()]],
    ["has waited", [idle("requires_action", ["old"]), { type: "user.interrupt" }, idle()]],
    ["starts only to close its calls", [RUNNING, idle()]],
  ])("that the relay has posted begins after one that %s", (_name, earlier) => {
    const posted = { type: "relay.input_posted", session_id: "sesn_1", event_id: "mine" };
    const { events } = ingest(sessionOf([posted, ...earlier, RUNNING, input, ...said("new"), idle()]));
    expect(transcriptOf(events)).toMatchObject([
      { id: "mine", threadId: "sesn_1", status: "completed", parts: [{ text: "new" }], usage: { totalTokens: 10 } },
    ]);
  });

  it("keeps its stored state small through many calls", () => {
    const sizeAfter = (count) => {
      const { feed, normalizer } = pipeline({ dialect: DIALECT });
      const round = (_, at) => [...modelRequest(bash(`b${at}`, ALLOWED)), result(`b${at}`, "ok")];
      feed(turnOf(Array.from({ length: count }, round).flat()));
      return JSON.stringify(normalizer.memory).length;
    };
    expect(sizeAfter(300)).toBeLessThan(sizeAfter(3) + 30);
  });
});

describe("a wait", () => {
  it("lists what is left after a partial answer", () => {
    const frames = turnOf(
      modelRequest(custom("a"), custom("b")),
      [idle("requires_action", ["a", "b"]), idle("requires_action", ["a", "b"])],
      [output("a", "low"), idle("requires_action", ["b"]), output("b", "high"), RUNNING],
      [...said("Done"), idle()],
    );
    expect(waitsOf(frames)).toEqual(["a,b", "b", "completed"]);
    expect(callsOf(runOf(frames)).map((call) => call.output)).toEqual(["low", "high"]);
  });

  it("needs no idle event for a call with a permission, and comes after the session's own calls", () => {
    const calls = modelRequest(
      bash("b", ALLOWED),
      custom("a", ALLOWED),
      custom("no", { evaluated_permission: "deny" }),
    );
    expect(waitsOf(turnOf(calls))).toEqual(["failed"]);
    expect(waitsOf(turnOf(calls, result("b", "ok"), idle("requires_action", ["a"])))).toEqual(["a"]);
    expect(waitsOf(turnOf(calls, result("b", "ok")))).toEqual(["a"]);
    expect(waitsOf(turnOf(modelRequest(custom("unsure"))))).toEqual(["failed"]);
  });

  it("comes again while the agent works on beside an open call", () => {
    const frames = turnOf(
      modelRequest(custom("a", ALLOWED)),
      said("Meanwhile"),
      output("a", "low"),
      said("So"),
      idle(),
    );
    expect(waitsOf(frames)).toEqual(["a", "a", "completed"]);
  });

  it("shows a denial, and the error that follows it", () => {
    const relay = ingest(turnOf(modelRequest(bash("b", { evaluated_permission: "ask" }))));
    relay.normalizer.answer({ outputs: [], approvals: [{ toolCallId: "b", approve: false }] }, false);
    const denial = { type: "user.tool_confirmation", tool_use_id: "b", result: "deny" };
    const rest = [idle("requires_action", ["b"]), denial, RUNNING, result("b", "Denied", { is_error: true }), idle()];
    const { events } = relay.restarted().respond(sessionOf(rest, "later"));
    expect(endsOf(events).map(({ data }) => data.action?.type)).toEqual(["submit_tool_approval", undefined]);
    expect(callsOf(transcriptOf(events)[0])).toMatchObject([
      { approved: false, output: "Denied", details: { isError: true } },
    ]);
  });

  it("is answered with the event that each call's sort needs", () => {
    const { normalizer } = ingest(
      turnOf(modelRequest(custom("a"), bash("b", ALLOWED)), idle("requires_action", ["a", "b"])),
    );
    const outputs = [
      { toolCallId: "a", output: { low: true } },
      { toolCallId: "b", output: "", isError: true },
    ];
    const { body } = claudeManagedAgents.submit(
      { run: normalizer.runs.current } as any,
      { outputs, approvals: [] },
      {},
    );
    expect(body.events).toEqual([
      output("a", '{"low":true}'),
      { type: "user.tool_result", tool_use_id: "b", content: [], is_error: true },
    ]);
  });

  it("names a call that the stream has not shown", () => {
    expect(runOf(turnOf(idle("requires_action", ["unseen"]))).action.interrupts).toMatchObject([{ id: "unseen" }]);
  });
});

it("attributes a sub-agent's report and its calls", () => {
  const child = { session_thread_id: "child", agent_name: "Scout" };
  const report = { type: "agent.thread_message_received", from_session_thread_id: "child", content: blocks("Found") };
  const { events } = ingest(
    turnOf({ type: "session.thread_created", ...child }, report, custom("a", { ...ALLOWED, ...child }), {
      type: "session.thread_status_idle",
      ...child,
    }),
  );
  const subagent = { id: "child", name: "Scout" };
  expect(events.filter(({ kind }) => kind.endsWith(".delta"))).toMatchObject([{ subagent }, { subagent }]);
  expect(endsOf(events)).toMatchObject([{ kind: "run.requires_action" }]);
});

it("keeps the digits of large integers", () => {
  const frames = turnOf(modelRequest(custom("a", { input: { n: "BIG" } })), idle("requires_action", ["a"]));
  const run = runOf(frames.map((frame) => frame.replace('"BIG"', "9007199254740993")));
  expect(run.action.toolCalls[0].arguments).toBe('{"n":9007199254740993}');
});

it.each([DIALECT, null])("shows nothing private with the dialect %s", (dialect) => {
  const SECRET = "for-the-model's-eyes";
  const names = { message: `No access to ${SECRET}`, vault_id: SECRET, credential_id: SECRET, repository_url: SECRET };
  const frames = turnOf(
    { type: "system.message", content: blocks(SECRET) },
    {
      type: "session.updated",
      agent: { description: SECRET, mcp_servers: [{ url: SECRET }] },
      metadata: { a: SECRET },
    },
    { type: "agent.thread_message_sent", content: blocks(SECRET) },
    [failure("retrying", names), ...said("Ahoy"), failure("terminal", names)],
  );
  const sent = ingest(frames, dialect).lines.join();
  expect(sent).toMatch(/Ahoy.*No access to/);
  expect(sent).not.toContain(SECRET);
});
