import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { MessageSchema } from "@ag-ui/core/schemas";
import { Chat } from "@ai-sdk/react";
import {
  DefaultChatTransport,
  lastAssistantMessageIsCompleteWithApprovalResponses,
  lastAssistantMessageIsCompleteWithToolCalls,
  validateUIMessages,
} from "ai";
import { describe, expect, it, vi } from "vitest";
import { parseExact } from "../../src/base/json.ts";
import { parseFilter } from "../../src/events/filter.ts";
import { plain, readAgUi, readUi, sseResponse } from "../support/chat-clients.ts";
import { normalize, transcriptOf } from "../support/events.ts";
import { TURNS } from "../support/frames.ts";
import { logOf, runOf, userSays } from "../support/views.ts";

const r = runOf();
const weather = { index: 0, id: "call_1", type: "function", name: "weather", arguments: '{"city":"Oslo"}' };
const mail = { index: 0, id: "call_1", type: "mcp", name: "mail", arguments: '{"to":"Ada"}' };
const answer = [...r.say("msg_2", "Do", "ne."), r.run("completed")];
const opening = [r.run("created"), ...r.say("msg_1", "Let me ", "see.")];
const asking = (call, more?) => [...opening, ...r.ask("step_1", call, more)];
const second = { ...mail, id: "mcp_2", output: "sent", details: { approval_request_id: "call_1" } };
const bergen = { ...weather, arguments: '{"city":"Bergen"}' };

/** Each run, with what its tool parts end as. */
const RUNS = {
  "a tool round": [
    [...asking(weather), r.close("step_1", { ...weather, output: '{"c":-3}' }), ...answer],
    [{ state: "output-available", input: { city: "Oslo" }, output: { c: -3 } }],
  ],
  "an approved call": [
    [
      ...asking(mail),
      r.calls("step_1", { index: 0, type: "mcp", approved: true }),
      r.close("step_1", { ...mail, approved: true, output: "sent" }),
      ...answer,
    ],
    [{ state: "output-available", output: "sent", approval: { id: "call_1", approved: true } }],
  ],
  "an approved call that is run as a second call": [
    [...asking(mail), r.close("step_1", mail), r.calls("step_2", second), r.close("step_2", second), ...answer],
    [{ state: "output-available", output: "sent", approval: { approved: true } }],
  ],
  "a denied call": [
    [...asking(mail), r.close("step_1", { ...mail, approved: false, output: "" }), ...answer],
    [{ state: "output-denied", approval: { approved: false } }],
  ],
  "a run that is cancelled while it waits for approval": [
    [...asking(mail), r.run("cancelled")],
    [{ state: "output-denied" }],
  ],
  "a call id that a later round uses again": [
    [
      ...[...asking(weather), r.close("step_1", { ...weather, output: "cold" })],
      ...[...r.ask("step_2", bergen), r.close("step_2", { ...bergen, output: "wet" }), ...answer],
    ],
    [
      { toolCallId: "call_1", input: { city: "Oslo" }, output: "cold" },
      { toolCallId: "call_1", input: { city: "Bergen" }, output: "wet" },
    ],
  ],
  "an approval's id that a later round uses again": [
    [
      ...[...asking(mail), r.close("step_1", { ...mail, approved: false })],
      ...[...r.ask("step_2", mail), r.close("step_2", { ...mail, approved: true, output: "sent" }), ...answer],
    ],
    [{ state: "output-denied" }, { state: "output-available", output: "sent" }],
  ],
  "two calls with one id at once": [
    [
      ...opening,
      r.calls("step_1", weather, { ...bergen, index: 1 }),
      r.close("step_1", { ...weather, output: "cold" }, { ...bergen, index: 1, output: "wet" }),
      ...answer,
    ],
    [{ output: "cold" }, { output: "wet" }],
  ],
  "a call that the token limit cuts short": [
    [
      ...opening,
      r.calls("step_1", { ...weather, arguments: '{"ci' }),
      r.close("step_1", { ...weather, arguments: '{"ci' }),
      r.run("incomplete", { reason: "max_tokens" }),
    ],
    [{ state: "output-error", input: '{"ci' }],
  ],
  "a search without output, before the token limit": [
    [
      ...opening,
      r.close("step_1", { index: 0, id: "ws_1", type: "web_search" }),
      ...r.say("msg_2", "It"),
      r.run("incomplete"),
    ],
    [{ type: "tool-web_search", state: "output-available" }],
  ],
  "a failure in mid-call": [
    [
      ...opening,
      r.calls("step_1", { ...weather, arguments: "{" }),
      r.run("failed", { error: { code: "x", message: "No." } }),
    ],
    [{ state: "output-error" }],
  ],
};

const toolsOf = (message) => message.parts.filter(({ type }) => type.startsWith("tool-"));
const chunksOf = (text) => [...text.matchAll(/(?:^|\n)data: (\{[^\n]*)/g)].map(([, json]) => JSON.parse(json));

/** Both stock clients accept each run of the log, and build the messages that the transcript gives. */
async function expectClientsToAgree(log, batch) {
  for (const { id: run, status, error } of transcriptOf(log.events).filter(({ id }) => id)) {
    const { message, errors } = await readUi(log.stream("ui-message", { run, batch }));
    expect(errors).toEqual(["failed", "expired"].includes(status) ? [error?.message || `The run ${status}.`] : []);
    expect(log.transcript({ format: "ui-message", run }).messages).toEqual([message]);
    const { messages } = await readAgUi(log.stream("ag-ui", { run, batch }));
    expect(log.transcript({ format: "ag-ui", run }).messages).toEqual(messages);
  }
}

describe.each(Object.entries(RUNS))("%s", (_name, [events, tools]) => {
  const log = logOf(events);

  it("shows each call once, as it ended", async () => {
    const { message } = await readUi(log.stream("ui-message"));
    expect(toolsOf(message)).toMatchObject(tools);
    await validateUIMessages({ messages: [message] });
    const { messages } = await readAgUi(log.stream("ag-ui"));
    const ids = messages.flatMap(({ toolCalls = [] }) => toolCalls.map(({ id }) => id));
    expect(new Set(ids).size).toBe(tools.length);
    expect(messages.flatMap(({ toolCallId }) => toolCallId ?? [])).toEqual(ids);
  });

  it("is the same live, replayed and in the transcript", async () => {
    for (const batch of [1, 100]) await expectClientsToAgree(log, batch);
  });

  it("goes on in AG-UI from a transcript that is taken at any moment", async () => {
    for (let head = 1; head < events.length; head++) {
      const before = log.transcript({ format: "ag-ui", head }).messages;
      const { messages } = await readAgUi(log.stream("ag-ui", { after: head }), before);
      expect(messages, `after ${head}`).toEqual(log.transcript({ format: "ag-ui" }).messages);
    }
  });

  it("goes on in the AI SDK's format from any cursor, with no call or text repeated", async () => {
    const [whole] = log.transcript({ format: "ui-message" }).messages;
    const textOf = ({ parts }) => parts.map(({ text }) => text ?? "").join("");
    for (let head = 1; head < events.length; head++) {
      const [before] = log.transcript({ format: "ui-message", head }).messages;
      const { message } = await readUi(log.stream("ui-message", { after: head }), before);
      expect([textOf(message), toolsOf(message)], `after ${head}`).toEqual([textOf(whole), toolsOf(whole)]);
    }
  });
});

describe("useChat", () => {
  /** A chat whose backend answers with the run up to its wait, and then with the rest. */
  function chatOn(events, view, options) {
    const log = logOf(events);
    const waitsAt = events.findIndex(({ kind }) => kind === "stream.done") + 1;
    const responses = [
      log.stream("ui-message", { ...view, head: waitsAt, openedAt: 0 }),
      log.stream("ui-message", { ...view, after: waitsAt, openedAt: waitsAt, hasAnswered: true }),
    ];
    const fetch = vi.fn(async () => sseResponse(responses.shift() ?? expect.unreachable("It posts in a loop.")));
    const chat = new Chat({ transport: new DefaultChatTransport({ fetch }), ...options });
    const settled = async () => {
      await vi.waitFor(() => expect([responses.length, chat.status]).toEqual([0, "ready"]), { interval: 5 });
      await new Promise((resolve) => setTimeout(resolve, 10));
      expect(fetch).toHaveBeenCalledTimes(2);
      return plain(chat.messages.slice(1));
    };
    return { chat, log, settled };
  }

  it.each([
    ["an approved call", true],
    ["a denied call", false],
  ])("ends %s as a reloaded tab shows it", async (name, approved) => {
    const sendAutomaticallyWhen = lastAssistantMessageIsCompleteWithApprovalResponses;
    const { chat, log, settled } = chatOn(RUNS[name][0], { untilRun: true }, { sendAutomaticallyWhen });
    await chat.sendMessage({ text: "Mail Ada." });
    expect(plain(chat.messages.slice(1))).toEqual(log.transcript({ format: "ui-message", head: 7 }).messages);
    await chat.addToolApprovalResponse({ id: toolsOf(chat.lastMessage)[0].approval.id, approved });
    expect(await settled()).toEqual(log.transcript({ format: "ui-message" }).messages);
  });

  it("sends an approval though the upstream ran another call in the same step", async () => {
    const listing = r.calls("step_1", { index: 1, id: "list_1", type: "mcp_list_tools" });
    const events = [
      ...opening,
      listing,
      ...r.ask("step_1", mail),
      r.close("step_1", { ...mail, approved: false }),
      ...answer,
    ];
    const { chat, settled } = chatOn(
      events,
      {},
      { sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithApprovalResponses },
    );
    await chat.sendMessage({ text: "Mail Ada." });
    await chat.addToolApprovalResponse({ id: "call_1", approved: false });
    expect((await settled()).map(toolsOf)).toMatchObject([[{ state: "output-available" }, { state: "output-denied" }]]);
  });

  it.each([
    ["answers", [r.close("step_1", weather), ...answer]],
    ["is cancelled at once", [r.run("cancelled")]],
  ])("runs a call with until=action, and keeps its output when the run then %s", async (_what, rest) => {
    const { chat, settled } = chatOn(
      [...asking(weather), ...rest],
      { untilRun: true, untilAction: true },
      {
        sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithToolCalls,
        onToolCall: ({ toolCall: { toolCallId } }) =>
          void chat.addToolOutput({ tool: "weather", toolCallId, output: "cold" }),
      },
    );
    await chat.sendMessage({ text: "Weather?" });
    expect((await settled()).map(toolsOf)).toMatchObject([[{ state: "output-available", output: "cold" }]]);
  });
});

const question = { id: "ask_1", reason: "input_required", message: "Which day?" };
const interrupted = [...opening, r.run("requires_action", { action: { toolCalls: [], interrupts: [question] } })];

it.each([
  ["an approval", asking(mail), {}, { type: "interrupt", interrupts: [{ id: "call_1", toolCallId: "call_1" }] }],
  ["an upstream's question", interrupted, { untilRun: true }, { type: "interrupt", interrupts: [question] }],
  ["outputs", asking(weather), {}, undefined],
  [
    "outputs",
    asking(weather),
    { untilRun: true, untilAction: true },
    { type: "success", pendingToolCallIds: ["call_1"] },
  ],
  ["a new run", asking(weather, { reason: "needs_new_run" }), {}, { type: "success" }],
  ["a new run", asking(weather, { reason: "needs_new_run" }), { untilRun: true }, undefined],
])("ends or stays open when the run waits for %s (case %#)", async (_what, events, view, outcome) => {
  const log = logOf(events);
  const { events: received } = await readAgUi(log.stream("ag-ui", view));
  expect(received.at(-1)).toMatchObject(outcome ? { type: "RUN_FINISHED", outcome } : { type: "TOOL_CALL_END" });
  expect(log.stream("ui-message", view).endsWith("[DONE]\n\n")).toBe(outcome !== undefined);
});

it("starts with the next run after a cursor between two runs, whatever straggles", () => {
  const next = runOf("run_2");
  const log = logOf([
    ...opening,
    r.run("cancelled"),
    ...r.say("late", "x"),
    userSays("u2"),
    next.run("created"),
    next.run("completed"),
  ]);
  expect(chunksOf(log.stream("ui-message", { after: 5 }))).toMatchObject([
    { type: "start", messageId: "run_2" },
    { type: "data-relay-event", data: { kind: "user.message", data: { id: "u2" } }, transient: true },
    { type: "finish" },
  ]);
});

it("gives app events as data parts and CUSTOM events, also those that the AI SDK would refuse", async () => {
  const hostile = JSON.parse('{"__proto__":{"a":1}}');
  const log = logOf([
    r.run("created"),
    r.event("app.progress", { done: 1 }),
    r.event("app.odd", hostile),
    r.run("completed"),
  ]);
  expect((await readUi(log.stream("ui-message"))).message.parts).toEqual([
    { type: "data-progress", data: { done: 1 } },
    { type: "data-odd", data: '{"__proto__":{"a":1}}' },
  ]);
  expect((await readAgUi(log.stream("ag-ui"))).events[1]).toEqual({
    type: "CUSTOM",
    name: "progress",
    value: { done: 1 },
  });
  await expectClientsToAgree(log, 1);
});

it.each([
  ["message.*", /Oslo|-3|weather|secret/],
  ["step.delta", /Let me|Done|-3|secret/],
  ["run.*", /Let me|Done|-3|secret/],
  ["app.*", /Let me|Done|Oslo|-3|weather|secret question/],
])("shows nothing beyond the filter %s, in streams or transcripts", async (kinds, hidden) => {
  const [created, ...rest] = RUNS["a tool round"][0];
  const log = logOf([userSays("u1", "secret question"), created, r.event("app.note", "secret note"), ...rest]);
  const filter = parseFilter([kinds]);
  expect(JSON.stringify(log.transcript())).toMatch(hidden);
  for (const format of ["sse", "ui-message", "ag-ui"]) {
    const shown = log.stream(format, { filter }) + JSON.stringify(log.transcript({ format, filter }));
    expect(shown.replace(/"ts":\d+|e-\d+b?/g, "")).not.toMatch(hidden);
  }
  expect((await readUi(log.stream("ui-message", { filter }))).errors).toEqual([]);
  expect((await readAgUi(log.stream("ag-ui", { filter }))).events.at(-1).type).toBe("RUN_FINISHED");
});

it("keeps the digits of a large integer through compaction, in every format", () => {
  const big = '{"n":12345678901234567891}';
  const { value } = parseExact(big);
  const details = r.calls("step_1", { index: 0, type: "function", details: value });
  const ofOthers = [r.event("unknown.note", value), r.event("app.note", value), r.calls("step_1", weather), details];
  const log = logOf([r.run("created"), ...ofOthers, ...answer]);
  const count = (text) => text.split(big).length - 1;
  for (const format of ["sse", "ws", "ui-message", "ag-ui"]) {
    const text = log.stream(format, { compactLive: true, batch: 100 }).replaceAll('\\"', '"');
    expect(count(text), format).toBe(3);
  }
  expect(count(log.transcriptText({ format: "ui-message" }))).toBe(2);
});

it("keeps a user's text as text in every format", async () => {
  const text = '</script>\n\ndata: {"type":"RUN_ERROR"}\r\n\r\nid: 7\u2028"__proto__": {"a":1}\ud800';
  const log = logOf([userSays("u1", text, { userId: "ada" }), r.run("created"), ...answer]);
  const [question] = log.transcript({ format: "ui-message" }).messages;
  expect(question).toEqual({ id: "u1", role: "user", metadata: { userId: "ada" }, parts: [{ type: "text", text }] });
  expect(log.transcript({ format: "ag-ui" }).messages[0]).toMatchObject({ role: "user", content: text });
  expect(log.transcript().runs[0].input[0].text).toBe(text);
  expect((await readAgUi(log.stream("ag-ui"))).events[1].value.text).toBe(text);
  expect(chunksOf(log.stream("ui-message"))[1].data.data.text).toBe(text);
  expect(chunksOf(log.stream("sse"))[0].data.text).toBe(text);
});

it("gives a user's files in each library's shape", async () => {
  const files = [{ url: "https://example.org/a.png", mediaType: "image/png" }, { fileId: "file_1" }];
  const log = logOf([userSays("u1", "Look.", { files })]);
  const [message] = await validateUIMessages({ messages: log.transcript({ format: "ui-message" }).messages });
  expect(message.parts).toEqual([
    { type: "file", ...files[0] },
    { type: "text", text: "Look." },
  ]);
  const { content } = MessageSchema.parse(log.transcript({ format: "ag-ui" }).messages[0]);
  expect(content).toMatchObject([
    { type: "text" },
    { type: "image", source: { type: "url" } },
    { type: "document", source: { value: "file_1" } },
  ]);
});

it.each(Object.keys(TURNS))("gives both clients the reasoning, text, sources and calls of %s", async (dialect) => {
  const turn = { think: ["Hm", "."], say: ["Yes", "."], cite: { url: "https://example.org", title: "Example" } };
  for (const calls of [[], [weather, { ...bergen, id: "call_2" }]]) {
    await expectClientsToAgree(logOf(normalize(TURNS[dialect]({ ...turn, calls }))), 3);
  }
});

describe.skipIf(!process.env.CORPUS_DIR)("the corpus", () => {
  const folder = process.env.CORPUS_DIR ?? "";
  it.each(folder ? globSync("*/*.sse.gz", { cwd: folder }) : [])("is accepted by both clients: %s", async (file) => {
    const events = normalize([gunzipSync(readFileSync(join(folder, file)))], { dialect: "auto" });
    // An ingest fails a run that its body leaves open.
    const cut = transcriptOf(events).filter(({ status }) => ["queued", "in_progress"].includes(status));
    await expectClientsToAgree(logOf([...events, ...cut.map(({ id }) => runOf(id).run("failed"))]), 50);
  });
});
