// What the chat formats make of files, failed tools, incomplete runs and sub-agents, as the stock clients read it.

import {
  convertToModelMessages,
  lastAssistantMessageIsCompleteWithApprovalResponses as sendsApprovals,
  validateUIMessages,
} from "ai";
import { describe, expect, it, vi } from "vitest";
import { compact } from "../../src/events/compact.ts";
import { EVERYTHING, parseFilter } from "../../src/events/filter.ts";
import { FORMATS } from "../../src/relay/formats/registry.ts";
import { toEntry } from "../../src/relay/log/entry.ts";
import { readAgUi, readUi } from "../support/chat-clients.ts";
import { logOf, runOf } from "../support/views.ts";

const r = runOf();
const run = (...events) => [r.run("created"), ...events.flat(), r.run("completed")];
const delta = (data) => r.event("message.delta", { index: 0, ...data }, { messageId: "msg_1" });
const closing = (data) =>
  r.event(
    "message.completed",
    { role: "assistant", text: "", citations: [], files: [], ...data },
    { messageId: "msg_1" },
  );
const by = (subagent, ...events) => events.flat().map((event) => ({ ...event, subagent }));

const chart = { type: "image_url", url: "data:image/png;base64,AAAA" };
const report = { type: "file_url", url: "https://example.org/report.pdf", mediaType: "application/pdf" };
const source = { type: "url_citation", url: "https://example.org/a", title: "A" };
const lookup = { index: 0, id: "call_1", type: "function", name: "lookup", arguments: '{"q":1}' };
const failed = { ...lookup, output: "No such order.", details: { isError: true } };
const research = { index: 0, id: "call_r", type: "function", name: "research", arguments: "{}" };
const scout = { id: "sub_1", name: "scout", toolCallId: "call_r" };
const clerk = { id: "sub_2", toolCallId: "call_1" };

const refund = { index: 1, id: "call_2", type: "function", name: "refund", arguments: "{}" };
const waitFor = (...toolCalls) => r.run("requires_action", { action: { type: "submit_tool_outputs", toolCalls } });
const noted = ({ index, id, type }, note = {}) => ({
  ...r.calls("step_1", { index, id, type, ...note }),
  synthetic: true,
});
const ROUND = {
  waiting: [r.run("created"), r.calls("step_1", lookup, refund), waitFor(lookup, refund), r.event("stream.done", {})],
  asked: [noted(lookup), noted(refund, { needsApproval: true }), waitFor({ ...refund, needsApproval: true })],
  approved: [noted(refund, { approved: true }), waitFor({ ...refund, approved: true })],
  answered: [
    noted(refund, { output: "Paid." }),
    r.close("step_1", lookup, { ...refund, approved: true, output: "Paid." }),
  ],
};

const RUNS = {
  files: run(
    delta({ files: [chart] }),
    delta({ citations: [source] }),
    delta({ text: "See " }),
    delta({ text: "these.", files: [report] }),
    closing({ text: "See these.", files: [chart, report], citations: [source] }),
  ),
  "a file between a call and its result": run(
    r.calls("step_1", lookup),
    closing({ files: [report] }),
    r.close("step_1", { ...lookup, output: "1" }),
  ),
  "a failed tool": run(
    r.calls("step_1", lookup, { ...lookup, index: 1, id: "call_2" }),
    r.close("step_1", failed, { ...lookup, index: 1, id: "call_2", output: "Found.", details: { isError: false } }),
  ),
  "a name that comes late": run(
    r.calls("step_1", { index: 0, id: "call_1", type: "function", arguments: '{"q"' }),
    r.calls("step_1", { index: 0, type: "function", name: "lookup", arguments: ":1}" }),
    r.close("step_1", { ...lookup, output: "1" }),
  ),
  "sub-agents": run(
    r.calls("step_1", research),
    by(scout, r.event("reasoning.delta", { index: 0, text: "Where?" }, { stepId: "step_2" })),
    by(scout, r.say("note_1", "Private ", "notes."), r.calls("step_3", lookup)),
    by(clerk, r.say("note_2", "Filed.")),
    by(scout, r.close("step_3", { ...lookup, output: "1" }), closing({ files: [report] })),
    r.close("step_1", { ...research, output: "Summary." }),
    r.say("msg_2", "The ", "answer."),
  ),
};

const uiPartsOf = async (events, view?) => (await readUi(logOf(events).stream("ui-message", view))).message.parts;
const agUiOf = (events, view?) => readAgUi(logOf(events).stream("ag-ui", view));

// AG-UI's client warns when a call is renamed.
vi.spyOn(console, "warn").mockImplementation(() => {});

describe.each(Object.entries(RUNS))("a run with %s", (_name, events) => {
  const log = logOf(events);

  it("has the transcript that the clients build, also from merged deltas", async () => {
    const { message, errors } = await readUi(log.stream("ui-message"));
    expect(errors).toEqual([]);
    await validateUIMessages({ messages: [message] });
    const { messages } = await readAgUi(log.stream("ag-ui"));
    for (const each of [log, logOf(compact(log.events))]) {
      expect(each.transcript({ format: "ui-message" }).messages).toEqual([message]);
      expect(each.transcript({ format: "ag-ui" }).messages).toEqual(messages);
    }
  });

  it("goes on in AG-UI from a transcript that is taken at any moment", async () => {
    for (let head = 1; head < events.length; head++) {
      const before = log.transcript({ format: "ag-ui", head }).messages;
      const { messages } = await readAgUi(log.stream("ag-ui", { after: head }), before);
      expect(messages, `after ${head}`).toEqual(log.transcript({ format: "ag-ui" }).messages);
    }
  });
});

describe("an agent's files", () => {
  it.each([undefined, "message.delta", "message.completed"])("appear once each with the filter %s", async (kinds) => {
    const view = kinds ? { filter: parseFilter([kinds]) } : {};
    expect(await uiPartsOf(RUNS.files, view)).toMatchObject([
      { type: "text", text: "See these." },
      { type: "source-url", url: source.url },
      { type: "file", mediaType: "image/png", url: chart.url },
      { type: "file", mediaType: "application/pdf", url: report.url },
    ]);
    expect((await agUiOf(RUNS.files, view)).messages).toMatchObject([
      { role: "assistant", content: "See these." },
      { role: "activity", activityType: "relay.file", content: chart },
      { role: "activity", activityType: "relay.file", content: report },
    ]);
  });

  it("are hidden with their message, and outlast a run that fails", async () => {
    expect(await uiPartsOf(RUNS.files, { filter: parseFilter(["run.*"]) })).toEqual([]);
    expect(await uiPartsOf([r.run("created"), delta({ files: [chart] }), r.run("failed")])).toMatchObject([
      { type: "file" },
    ]);
  });

  it.each([
    { type: "image_file", fileId: "file_1" },
    { type: "file_url", url: "javascript:alert(1)" },
  ])("are data parts if a browser cannot load them: %o", async (file) => {
    expect(await uiPartsOf(run(delta({ files: [file] })))).toEqual([{ type: "data-relay-file", data: file }]);
  });
});

describe("a tool's error", () => {
  it("is an error in both clients, beside a call that succeeded", async () => {
    expect(await uiPartsOf(RUNS["a failed tool"])).toMatchObject([
      { state: "output-error", errorText: "No such order.", input: { q: 1 } },
      { state: "output-available", output: "Found." },
    ]);
    const [, first, second] = (await agUiOf(RUNS["a failed tool"])).messages;
    expect([first.content, first.metadata, second.metadata]).toEqual(["No such order.", { isError: true }, undefined]);
  });

  it("is an error when its text is not shared", async () => {
    const events = run(r.ask("step_1", lookup), r.close("step_1", { ...failed, output: undefined }));
    expect(await uiPartsOf(events)).toMatchObject([{ state: "output-error", errorText: "The tool failed." }]);
  });
});

it.each([
  ["max_tokens", "length"],
  ["max_completion_tokens", "length"],
  ["content_filter", "content-filter"],
  ["pause_turn", "other"],
  ["max_tool_calls", "other"],
  [undefined, "other"],
])("finishes a run that is incomplete for %s with %s", async (reason, finishReason) => {
  const events = [r.run("created"), ...r.say("msg_1", "It"), r.run("incomplete", { reason })];
  const text = logOf(events).stream("ui-message");
  expect(text).toContain(JSON.stringify({ type: "finish", finishReason }));
  expect((await readUi(text)).errors).toEqual([]);
  expect((await agUiOf(events)).events.at(-1).metadata).toEqual({ status: "incomplete", reason });
});

describe("a sub-agent", () => {
  const events = RUNS["sub-agents"];
  const lifeOf = (received) => received.filter(({ type }) => type.startsWith("SUBAGENT"));

  it("stays out of the answer's text in useChat, and out of what a model gets of it", async () => {
    const parts = await uiPartsOf(events);
    expect(parts).toMatchObject([
      { type: "tool-research", output: "Summary." },
      { type: "data-relay-subagent", data: { subagent: scout, type: "reasoning", text: "Where?" } },
      { type: "data-relay-subagent", data: { subagent: scout, type: "text", text: "Private notes.", state: "done" } },
      { type: "tool-lookup", callProviderMetadata: { relay: { subagent: scout } } },
      { type: "data-relay-subagent", data: { subagent: clerk, text: "Filed." } },
      { type: "data-relay-subagent", data: { type: "file", file: report } },
      { type: "text", text: "The answer." },
    ]);
    expect(JSON.stringify(await convertToModelMessages([{ role: "assistant", parts }]))).not.toMatch(/notes|Filed/);
  });

  it("starts and finishes under its call in AG-UI, and owns its messages", async () => {
    const { events: received, messages } = await agUiOf(events);
    expect(lifeOf(received)).toMatchObject([
      { type: "SUBAGENT_STARTED", subagentRunId: "sub_1", name: "scout", parentToolCallId: "call_r" },
      { type: "SUBAGENT_STARTED", subagentRunId: "sub_2", parentToolCallId: "call_1", parentSubagentRunId: "sub_1" },
      { type: "SUBAGENT_FINISHED", subagentRunId: "sub_2" },
      { type: "SUBAGENT_FINISHED", subagentRunId: "sub_1" },
    ]);
    const ownerOf = (content) => messages.find((message) => message.content === content).subagentRunId;
    expect(["Private notes.", "1", "Filed.", "Summary.", "The answer."].map(ownerOf)).toEqual([
      ...["sub_1", "sub_1", "sub_2"],
      ...[undefined, undefined],
    ]);
  });

  it("does not make its call look finished while it works", () => {
    const log = logOf([r.run("created"), r.close("step_1", research), ...by(scout, r.say("note_1", "Notes."))]);
    expect(log.transcript({ format: "ui-message" }).messages[0].parts[0].state).toBe("input-available");
  });

  it("may use the id of its parent's call", async () => {
    const own = { ...lookup, id: "call_r", output: "1" };
    const parts = await uiPartsOf(
      run(
        r.calls("step_1", research),
        by(scout, r.close("step_2", own)),
        r.close("step_1", { ...research, output: "2" }),
      ),
    );
    expect(parts).toMatchObject([
      { type: "tool-research", output: 2 },
      { type: "tool-lookup", output: 1 },
    ]);
  });

  it.each([
    ["cancelled", r.run("cancelled"), { type: "SUBAGENT_ERROR" }],
    [
      "asked a question",
      r.run("requires_action", { action: { toolCalls: [], interrupts: [{ id: "ask_1" }] } }),
      { type: "SUBAGENT_FINISHED", outcome: { type: "suspended" } },
    ],
  ])("is ended when the run has %s, wherever that falls", async (_what, last, ending) => {
    for (let cut = 3; cut < events.length - 4; cut++) {
      expect(lifeOf((await agUiOf([...events.slice(0, cut), last])).events).at(-1)).toMatchObject(ending);
    }
  });
});

describe("a round that is answered in parts", () => {
  const asked = [...ROUND.waiting, ...ROUND.asked];
  const toolsOf = ({ parts }) => parts.filter(({ toolCallId }) => toolCallId);

  it.each([0, ROUND.waiting.length])(
    "lets useChat send the approval once, for a reader from event %i",
    async (after) => {
      const log = logOf([
        ...asked,
        ...ROUND.approved,
        ...ROUND.answered,
        ...r.say("msg_2", "Done."),
        r.run("completed"),
      ]);
      const [before] = log.transcript({ format: "ui-message", head: after }).messages;
      const first = log.stream("ui-message", { after, head: asked.length, untilRun: true });
      expect(first).toContain("[DONE]");
      const { message } = await readUi(first, before);
      expect(toolsOf(message)).toMatchObject([{ state: "output-available" }, { state: "approval-requested" }]);

      Object.assign(toolsOf(message)[1], { state: "approval-responded", approval: { id: "call_2", approved: true } });
      expect(sendsApprovals({ messages: [message] })).toBe(true);
      const second = log.stream("ui-message", {
        after: asked.length,
        openedAt: asked.length,
        hasAnswered: true,
        untilRun: true,
      });
      const { message: whole } = await readUi(second, message);
      expect(sendsApprovals({ messages: [whole] })).toBe(false);
      expect([whole]).toEqual(log.transcript({ format: "ui-message" }).messages);
      expect(toolsOf(whole)[1]).toMatchObject({ output: "Paid.", approval: { approved: true } });
    },
  );

  it("asks AG-UI's client for the one approval, and not again once it is given", async () => {
    const { outcome } = (await agUiOf(asked)).events.at(-1);
    expect(outcome).toMatchObject({ type: "interrupt", interrupts: [{ toolCallId: "call_2" }] });
    expect(logOf([...asked, ...ROUND.approved]).stream("ag-ui")).not.toContain("RUN_FINISHED");
    expect(logOf([...asked, noted(refund, { approved: false })]).stream("ag-ui")).not.toContain("RUN_FINISHED");
  });

  it("keeps the result of a tool that ran when the run is then cancelled or refused", async () => {
    const stopped = r.event(
      "step.cancelled",
      { type: "tool_calls", toolCalls: [lookup, refund] },
      { stepId: "step_1" },
    );
    const cancelled = await readUi(logOf([...asked, stopped, r.run("cancelled")]).stream("ui-message"));
    expect(toolsOf(cancelled.message)).toMatchObject([{ state: "output-available" }, { state: "output-denied" }]);

    const refusal = r.run("failed", { error: { code: "upstream_error", message: "Out of quota." } });
    const refused = await readUi(logOf([...asked, ...ROUND.approved, ...ROUND.answered, refusal]).stream("ui-message"));
    expect(toolsOf(refused.message)).toMatchObject([{ state: "output-available" }, { output: "Paid." }]);
    expect(refused.errors).toEqual(["Out of quota."]);
    expect(refused.message.metadata).toEqual({ error: refusal.data.error });
  });
});

it("asks nothing about a call that the upstream holds beside an approval, and shows its output later", async () => {
  const action = { type: "submit_tool_approval", toolCalls: [{ ...lookup, held: true }, refund] };
  const waiting = [r.run("created"), r.calls("step_1", lookup, refund), r.run("requires_action", { action })];
  const { message } = await readUi(logOf(waiting).stream("ui-message"));
  message.parts[1].state = "approval-responded";
  expect(message.parts.map(({ approval }) => approval?.id)).toEqual([undefined, "call_2"]);
  expect(sendsApprovals({ messages: [message] })).toBe(true);
  expect((await agUiOf(waiting)).events.at(-1).outcome.interrupts).toMatchObject([{ id: "call_2" }]);

  const ran = r.close("step_1", { ...lookup, output: "Found." }, { ...refund, approved: true, output: "Paid." });
  const [whole] = logOf([...waiting, ran, r.run("completed")]).transcript({ format: "ui-message" }).messages;
  expect(whole.parts.flatMap(({ output }) => output ?? [])).toEqual(["Found.", "Paid."]);
});

it("gives AG-UI the value of an upstream's question as metadata", async () => {
  const action = { toolCalls: [], interrupts: [{ id: "ask_1", reason: "input_required", value: { days: 3 } }] };
  const { events } = await agUiOf([r.run("created"), r.run("requires_action", { action })]);
  expect(events.at(-1).outcome.interrupts).toEqual([
    { id: "ask_1", reason: "input_required", metadata: { value: { days: 3 } } },
  ]);
});

it.each(["ui-message", "ag-ui"])("leaves alone the state that the readers of %s share", (format) => {
  const round = [...Object.values(ROUND).flat(), r.run("completed")];
  for (const events of [...Object.values(RUNS), round]) {
    const view = { format, filter: EVERYTHING, untilRun: true, openedAt: Infinity };
    let state;
    for (const entry of events.map((draft, index) => toEntry({ draft }, "e", index + 1))) {
      const before = structuredClone(state);
      const encoded = FORMATS[format].encode([entry], { view, state });
      expect(state).toEqual(before);
      state = encoded.state;
    }
  }
});

it("leaves a queued message out of the run that it waits for", () => {
  const log = logOf(run({ kind: "user.queued", data: { id: "u2", text: "And then?" } }));
  expect(log.stream("ui-message") + log.stream("ag-ui")).not.toContain("And then?");
});
