import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { agUiOf, aiSdkOf, azure, chatTurn } from "../support/frames.ts";
import { HOSTED_TURNS } from "../support/hosted-frames.ts";
import { type Relay, startRelay } from "../support/relay.ts";
import { a2a, langgraph, SERVER_TURNS } from "../support/server-frames.ts";
import { pipe, startUpstream } from "../support/upstream.ts";
import { shown, useBrowser } from "./browser.ts";
import { useKey } from "./dashboard.ts";

const open = useBrowser();
let relay: Relay;
let upstream: Awaited<ReturnType<typeof startUpstream>>;

const DIALECTS = ["a2a", "langgraph", "gemini-interactions", "claude-managed-agents", "chat-completions"];

beforeAll(async () => {
  upstream = await startUpstream();
  const UPSTREAMS = Object.fromEntries(
    DIALECTS.map((dialect) => [dialect, { url: `${upstream.url}/${dialect}`, dialect }]),
  );
  relay = await startRelay({ UPSTREAMS, RETAIN_EVENTS: 200 });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

async function watch(stream = relay.stream()) {
  const tab = await open(`${relay.url}/#stream=${stream.id}&token=${await stream.token()}`);
  return { ...tab, stream, conversation: tab.panel("Conversation") };
}

const ingest = (stream, frames) => stream.ingest(frames.join(""), "dialect=auto");

describe("the dashboard's conversation", () => {
  it("opens at the end of a long one whose events are gone, goes on live, and pages back to its start", async () => {
    const stream = relay.stream();
    const answer = (number) => azure(`run_${number}`).text([`Answer ${number}.`]);
    await ingest(stream, Array.from({ length: 120 }, (_, at) => answer(at + 1)).flat());
    const { conversation, button, errors } = await watch(stream);
    await shown(conversation).toMatch(/Answer 111\..*Answer 120\./s);
    await ingest(stream, answer(121));
    await shown(conversation).toContain("Answer 121.");

    for (let runs = 10; runs < 121; runs += 10) {
      await expect.poll(() => conversation.locator(".run").count()).toBe(runs);
      await button(/^Show earlier runs/)
        .first()
        .click();
    }
    await shown(conversation.locator(".prose")).toBe(
      Array.from({ length: 121 }, (_, at) => `Answer ${at + 1}.`).join("\n"),
    );
    await shown(conversation).not.toMatch(/missing|no longer stored|Show earlier/);
    expect(errors).toEqual([]);
  });

  it("continues an answer that was half written when the page opened, with the app's events in place", async () => {
    const [stream, a, source] = [relay.stream(), azure(), pipe()];
    await stream.post("publish", [
      { kind: "user.message", data: { text: "Go" } },
      { kind: "app.before", data: 1 },
    ]);
    const ingesting = stream.ingest(source.body);
    source.write(a.opening, a.delta("One, "));
    await expect.poll(async () => (await stream.history()).at(-1).kind).toBe("message.delta");
    const { conversation } = await watch(stream);
    await shown(conversation.locator(".prose")).toMatch(/^One,\s*$/);
    source.write(a.delta("two."));
    await shown(conversation.locator(".prose")).toBe("One, two.");
    await stream.post("publish", { kind: "app.after", data: 2 });
    source.write(a.end("One, two."));
    source.end();
    await ingesting;
    await shown(conversation).toMatch(/Go\s+app\.before 1.*Completed\s+One, two\.\s+app\.after 2$/s);
  });

  it("nests a sub-agent under its call", async () => {
    const { stream, conversation } = await watch();
    const said = (messageId, delta, subagentRunId?) => ({
      type: "TEXT_MESSAGE_CHUNK",
      messageId,
      delta,
      subagentRunId,
    });
    const frames = agUiOf([
      { type: "TOOL_CALL_START", toolCallId: "call_1", toolCallName: "research" },
      { type: "TOOL_CALL_END", toolCallId: "call_1" },
      { type: "SUBAGENT_STARTED", subagentRunId: "sub_1", name: "scout", parentToolCallId: "call_1" },
      said("note", "Private notes.", "sub_1"),
      { type: "SUBAGENT_FINISHED", subagentRunId: "sub_1" },
      { type: "TOOL_CALL_RESULT", messageId: "result", toolCallId: "call_1", content: "Summary." },
      said("answer", "The answer."),
    ]);
    await ingest(stream, frames);
    await shown(conversation.locator(".tool .subagent")).toMatch(/Sub-agent scout\s+Private notes\./);
    await shown(conversation.locator(".run > .message")).toBe("The answer.");
  });

  it("shows a tool's failure as one", async () => {
    const { stream, conversation } = await watch();
    const toolCallId = "call_1";
    await ingest(
      stream,
      aiSdkOf([
        { type: "tool-input-available", toolCallId, toolName: "refund", input: {} },
        { type: "tool-output-error", toolCallId, errorText: "No such order." },
      ]),
    );
    await shown(conversation.locator(".tool")).toMatch(/refund.*Failed.*Error\s+No such order\.$/s);
  });

  it("shows a queued message until its turn, and takes an approval on any provider", async () => {
    const { stream, conversation, ...tab } = await watch();
    const turns = [
      { calls: [{ id: "call_1", name: "refund", arguments: "{}" }] },
      { id: "chat_2", say: ["Not paid."] },
    ];
    upstream.scene((_seen, reply, count) => reply.sse(chatTurn(turns[count - 1])), "chat-completions");
    await stream.post("runs", { upstream: "chat-completions", path: "/chat/completions", body: { messages: [] } });
    await shown(conversation).toContain("Requires action");
    const { round } = (await stream.get("round")).body;
    await stream.post("tool-outputs", { round: round.id, ask: ["call_1"] });
    const message = { id: "m2", text: "And then?" };
    await stream.post("queue", { message });
    await shown(conversation).toMatch(/waiting for approval.*queued\s+And then\?/s);

    await tab.page.reload();
    await shown(conversation).toMatch(/queued\s+And then\?/);
    await useKey(tab);
    await tab.page.getByRole("radio", { name: "Deny" }).check();
    await tab.button("Send answer").click();
    await shown(conversation).toMatch(/Completed.*refund.*Denied.*Not paid\./s);
    await stream.post("publish", { kind: "user.message", data: message });
    await shown(conversation.locator(".user")).toMatch(/^User\s+And then\?$/);
  });
});

describe("the message box", () => {
  /** Sends two messages, and gives the requests with a body that the upstream got. */
  async function talk(dialect, target, handle, between = "Completed") {
    const { conversation, ...tab } = await watch();
    const { requests } = upstream.scene(handle, dialect);
    await useKey(tab);
    await tab.page.getByLabel("Send to").selectOption(dialect);
    for (const [label, value] of Object.entries(target)) await tab.page.getByLabel(label, { exact: true }).fill(value);
    const box = tab.page.getByRole("textbox", { name: "Message", exact: true });
    for (const [text, awaited] of [
      ["one", between],
      ["two", "Last."],
    ]) {
      await box.fill(text);
      await box.press("Enter");
      await shown(conversation).toContain(awaited);
      await expect.poll(() => box.inputValue()).toBe("");
    }
    return requests.filter(({ method }) => method === "POST");
  }

  const turnOf = (dialect, count) =>
    ({ ...SERVER_TURNS, ...HOSTED_TURNS })[dialect]({ id: `run_${count}`, say: [count === 1 ? "Yes." : "Last."] });
  const answering = (dialect) => (_seen, reply, count) => reply.sse(turnOf(dialect, count));
  const text = (text) => [{ type: "text", text }];

  it("answers an A2A agent's question on its task", async () => {
    const a = a2a("task_1");
    const asking = [a.task("submitted"), a.status("input_required", a.message("ask", "Which day?"))];
    const answered = [a.status("working"), a.append("answer", "Last."), a.status("completed")];
    const [first, second] = await talk(
      "a2a",
      {},
      (_seen, reply, count) => reply.sse(count === 1 ? asking : answered),
      "waiting for an answer",
    );
    expect(first.body.params.message).toEqual({
      messageId: expect.any(String),
      role: "ROLE_USER",
      parts: [{ text: "one" }],
    });
    expect(second.body.params.message).toMatchObject({
      taskId: "task_1",
      contextId: expect.any(String),
      parts: [{ text: "two" }],
    });
  });

  it("stays on a LangGraph thread, and resumes an interrupt", async () => {
    const g = langgraph("run_1", "thread_1");
    const asking = [g.start, g.chunk("m1", "Hm."), g.interrupt({ id: "ask_1", value: "Which day?" }), g.end()];
    const [first, second] = await talk(
      "langgraph",
      { Graph: "agent" },
      ({ method, body }, reply, count) =>
        method === "GET" ? reply.json(404, {}) : reply.sse(body.command ? turnOf("langgraph", count) : asking),
      "Which day?",
    );
    expect(first.path).toMatch(/^\/threads\/[0-9a-f-]{36}\/runs\/stream$/);
    expect(first.body).toMatchObject({
      assistant_id: "agent",
      input: { messages: [{ role: "user", content: "one" }] },
    });
    expect([first.path, "/threads/thread_1/runs/stream"]).toContain(second.path);
    expect([second.body.command, second.body.input]).toEqual([{ resume: "two" }, undefined]);
  });

  it("gives Gemini Interactions the conversation as steps", async () => {
    const [, { path, body }] = await talk("gemini-interactions", { Model: "m-1" }, answering("gemini-interactions"));
    expect([path, body.model]).toEqual(["/interactions", "m-1"]);
    expect(body.input).toEqual([
      { type: "user_input", content: text("one") },
      { type: "model_output", content: text("Yes.") },
      { type: "user_input", content: text("two") },
    ]);
  });

  it("posts only the new message to a session of Claude Managed Agents", async () => {
    let [session, posts] = [undefined, 0];
    const [, { path, body }] = await talk(
      "claude-managed-agents",
      { "Session id": "sesn_1" },
      async ({ method }, reply) => {
        if (method === "GET") {
          session = reply;
          return reply.write("");
        }
        reply.json(200, { data: [] });
        return session.write(turnOf("claude-managed-agents", ++posts).join(""));
      },
    );
    expect([path, body]).toEqual([
      "/sessions/sesn_1/events",
      { events: [{ type: "user.message", content: text("two") }] },
    ]);
  });
});
