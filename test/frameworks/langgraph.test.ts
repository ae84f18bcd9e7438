import { fork } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { HttpAgent } from "@ag-ui/client";
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest";
import { tempFolder } from "../../harness/leftovers.ts";
import { createChat, createRelay } from "../../src/server/index.ts";
import { callsOf, ofKind, textOf, textsOf } from "../support/events.ts";
import { chatTurn, INSTRUCTIONS } from "../support/frames.ts";
import { API_KEY, type Relay, startRelay } from "../support/relay.ts";
import { snippet } from "../support/snippets.ts";
import { startUpstream } from "../support/upstream.ts";
import { startLine } from "./cuttable-line.ts";
import { upstreamsIn } from "./manual-upstreams.ts";

const OFFLINE = { LANGSMITH_TRACING: "false", LANGCHAIN_TRACING_V2: "false", LANGGRAPH_CLI_NO_ANALYTICS: "1" };

/** What the model does for each text of the user's. It gets the reply, and the results since that text. */
const scripts = new Map();
let mock, model, server, line;
let relay: Relay;

function serveModel({ path, query, body }, reply) {
  if (query.port === "Nowhere") return;
  if (path.startsWith("/tools/")) return reply.raw(200, {}, `${path.slice(7)} at ${query.port}`);
  const asked = body.messages.findLastIndex(({ role }) => role === "user");
  const results = body.messages.slice(asked).filter(({ role }) => role === "tool");
  return scripts.get(body.messages[asked].content)(reply, results);
}

beforeAll(async () => {
  mock = await startUpstream();
  model = mock.scene(serveModel);
  const env = { ...OFFLINE, LOG_LEVEL: "error", MODEL_URL: mock.url + model.path };
  server = fork(join(import.meta.dirname, "langgraph-server.ts"), {
    cwd: tempFolder(),
    env,
    execArgv: [],
    silent: true,
  });
  server.stdout.resume();
  server.stderr.pipe(process.stderr);
  const [port] = await once(server, "message");
  line = await startLine(port);
  const graph = { ...upstreamsIn("agent-servers-config").graph, url: line.url };
  relay = await startRelay({ UPSTREAMS: { graph }, LANGGRAPH_API_KEY: "key-of-the-graph" });
});

afterAll(async () => {
  await relay?.stop();
  server?.kill("SIGKILL");
  line?.stop();
  mock?.stop();
});

const turn = (content) => chatTurn({ id: crypto.randomUUID(), ...content });
const call = (name, port) => ({ id: `${name}_${port}`, name, arguments: JSON.stringify({ port }) });
const toolsRun = (port) => model.requests.filter(({ query }) => query.port === port).map(({ path }) => path);
const runsOf = async (stream) => (await stream.get("transcript")).body.runs;

/** A model that makes these calls, and then repeats their results. */
const calling =
  (...calls) =>
  (reply, results) =>
    reply.sse(
      results.length
        ? turn({ say: ["Got ", `${results.length}.`] })
        : turn({ think: ["Tools ", "first."], say: ["One ", "moment."], calls }),
    );

async function conversation(fields = {}) {
  const stream = relay.stream();
  const listener = await stream.sse();
  const threadId = crypto.randomUUID();
  async function send(more) {
    const stream_mode = ["messages-tuple", "updates", "values"];
    const body = { assistant_id: "agent", if_not_exists: "create", stream_mode, ...fields, ...more };
    const started = await stream.post("runs", { upstream: "graph", path: `/threads/${threadId}/runs/stream`, body });
    expect(started.status, started.text).toBe(202);
  }
  function ask(script) {
    const content = crypto.randomUUID();
    scripts.set(content, script);
    return send({ input: { messages: [{ type: "human", content }] } });
  }
  return { stream, listener, threadId, send, ask };
}

it.each([
  [["values"]],
  [["updates"]],
  [["messages-tuple"]],
  [["messages"]],
  [["values", "updates", "messages-tuple", "messages", "custom", "events", "debug", "tasks"]],
])("relays two turns with tools, each message once, in the modes %j", async (stream_mode) => {
  const { stream, listener, threadId, ask } = await conversation({ stream_mode });
  for (const [at, port] of ["Brest", "Cork"].entries()) {
    await ask(calling(call("tide", port), call("tide", `${port}-west`)));
    await listener.until("run.completed", at + 1);
  }
  const expected = ["Brest", "Cork"].map((port) => ({
    threadId,
    usage: { totalTokens: 20 },
    parts: [
      { type: "reasoning", text: "Tools first." },
      { text: "One moment.", status: "completed" },
      { call: { ...call("tide", port), output: `tide at ${port}` } },
      { call: { ...call("tide", `${port}-west`), output: `tide at ${port}-west` } },
      { text: "Got 2.", status: "completed" },
    ],
  }));
  expect(await runsOf(stream)).toMatchObject(expected);
  expect(listener.text).not.toContain(INSTRUCTIONS);
});

it.each([
  [["messages-tuple", "values"], true],
  [["messages-tuple"], false],
  [["messages"], false],
  [["updates"], true],
])(
  "gives a subgraph's copied answer once, in the modes %j with stream_subgraphs %s",
  async (stream_mode, stream_subgraphs) => {
    const { stream, listener, ask } = await conversation({ assistant_id: "nested", stream_mode, stream_subgraphs });
    for (const [at, word] of ["Ebb", "Flood"].entries()) {
      await ask((reply) => reply.sse(turn({ say: [word, " tide."] })));
      await listener.until("run.completed", at + 1);
    }
    expect((await runsOf(stream)).map((run) => textsOf(run))).toEqual([["Ebb tide."], ["Flood tide."]]);
  },
);

it("keeps a sub-agent out of the answer in the mode messages, which sends its tokens unasked", async () => {
  const { stream, listener, ask } = await conversation({ assistant_id: "captain", stream_mode: ["messages"] });
  scripts.set("Kiel", calling(call("tide", "Kiel")));
  await ask(calling(call("ask", "Kiel")));
  await listener.until("run.completed");
  expect(textOf(listener.events.filter(({ subagent }) => !subagent))).toBe("One moment.Got 1.");
  expect(callsOf((await runsOf(stream))[0])[0]).toMatchObject({ name: "ask", output: "Got 1." });
});

describe.each(["agent", "cautious"])("the approvals of the graph %s", (assistant_id) => {
  it("are given and denied through /tool-outputs, also after a restart", async () => {
    const [yes, no, free] = ["yes", "no", "free"].map((word) => `${word}-${assistant_id}`);
    const { stream, listener, ask } = await conversation({ assistant_id, stream_mode: ["messages-tuple"] });
    await ask(calling(call("book", no), call("tide", free), call("book", yes)));
    const { data } = await listener.until("run.requires_action");
    expect(data.action.type).toBe("submit_tool_approval");
    expect(data.action.toolCalls.filter(({ held }) => !held)).toMatchObject([call("book", no), call("book", yes)]);
    await expect.poll(async () => (await stream.status()).upstream.state).toBe("waiting");
    await stream.abortHub();

    const approvals = [yes, no].map((port) => ({ toolCallId: `book_${port}`, approve: port === yes }));
    const answered = await stream.post("tool-outputs", { approvals });
    expect(answered.status, answered.text).toBe(202);
    await expect.poll(async () => (await runsOf(stream)).map(({ status }) => status)).toEqual(["completed"]);
    const [run] = await runsOf(stream);
    expect(callsOf(run)).toMatchObject([
      { approved: false, details: { isError: true } },
      { output: `tide at ${free}` },
      { approved: true, output: `book at ${yes}` },
    ]);
    expect(textsOf(run)).toEqual(["One moment.", "Got 3."]);
    expect([yes, no, free].map(toolsRun)).toEqual([["/tools/book"], [], ["/tools/tide"]]);
  });
});

it("takes an approval from the backend's own next run, and shows the call as it was edited", async () => {
  const { stream, listener, ask, send } = await conversation();
  await ask(calling(call("book", "Oban")));
  const { runId, data } = await listener.until("run.requires_action");
  await send({
    command: {
      resume: {
        [data.action.interrupts[0].id]: {
          decisions: [{ type: "edit", editedAction: { name: "book", args: { port: "Mull" } } }],
        },
      },
    },
  });
  expect(await listener.until("run.completed")).toMatchObject({ runId });
  expect(callsOf((await runsOf(stream))[0])).toMatchObject([
    { approved: true, arguments: '{"port":"Mull"}', output: expect.stringContaining("book at Mull") },
  ]);
});

it("finds the run that an approval has started, though the answer to it was lost", async () => {
  const { stream, listener, ask } = await conversation();
  await ask(calling(call("book", "Wick")));
  const { runId } = await listener.until("run.requires_action");
  await listener.until("stream.done");
  line.isDeaf = true;
  const lost = stream.post("tool-outputs", { approvals: [{ toolCallId: "book_Wick", approve: true }] });
  await expect.poll(() => toolsRun("Wick")).toHaveLength(1);
  line.cut();
  await lost;
  expect(await listener.until("run.completed")).toMatchObject({ runId });
  expect(textOf(listener.events)).toBe("One moment.Got 1.");
  expect(toolsRun("Wick")).toHaveLength(1);
});

it("refuses an approval if the thread is gone, and does not create it anew", async () => {
  const { stream, listener, threadId, ask } = await conversation();
  await ask(calling(call("book", "Leith")));
  await listener.until("stream.done");
  const thread = `${line.direct}/threads/${threadId}`;
  await fetch(thread, { method: "DELETE" });
  const answered = await stream.post("tool-outputs", { approvals: [{ toolCallId: "book_Leith", approve: true }] });
  expect(answered.body.error).toMatchObject({ code: "upstream_error" });
  expect((await fetch(thread)).status).toBe(404);
});

it("ends a run from the thread's state if only its last frame was lost", async () => {
  const { listener, ask } = await conversation({ stream_mode: ["updates"], assistant_id: "nested" });
  line.cutsAt = "event: end";
  await ask((reply) => reply.sse(turn({ say: ["Slack water."] })));
  expect(await listener.until("run.completed")).toMatchObject({ synthetic: true });
  expect(textOf(listener.events)).toBe("Slack water.");
});

it("stops at a breakpoint, and goes on when its call is approved", async () => {
  const { stream, listener, ask } = await conversation({ interrupt_before: ["tools"] });
  await ask(calling(call("tide", "Ayr")));
  await listener.until("run.requires_action");
  const answer = (approve) => stream.post("tool-outputs", { approvals: [{ toolCallId: "tide_Ayr", approve }] });
  expect((await answer(false)).body.error).toMatchObject({ code: "not_continuable" });
  expect(toolsRun("Ayr")).toEqual([]);
  expect((await answer(true)).status).toBe(202);
  await listener.until("run.completed");
  expect(toolsRun("Ayr")).toHaveLength(1);
});

it("stops the run when a chat's page denies a call at a breakpoint", async () => {
  const onError = vi.fn();
  const { stream, listener, ask } = await conversation({ interrupt_before: ["tools"] });
  const options = { user: () => "ada", stream: () => stream.id, run: vi.fn(), onError };
  const backend = createChat(createRelay({ url: relay.url, key: API_KEY }), options);
  await ask(calling(call("tide", "Oban")));
  const { runId } = await listener.until("run.requires_action");
  const parts = [{ state: "approval-responded", approval: { id: "tide_Oban", approved: false } }];
  const body = JSON.stringify({ id: "chat", messages: [{ id: runId, role: "assistant", parts }] });
  const headers = { "content-type": "application/json" };
  const response = await backend.fetch(new Request("http://backend.test/api/chat", { method: "POST", headers, body }));
  expect([response.status, (await response.json()).error.code]).toEqual([409, "not_continuable"]);
  await listener.until("run.cancelled");
  expect([toolsRun("Oban"), onError.mock.calls.length]).toEqual([[], 1]);
});

it("runs the manual's requests, with a question that is answered", async () => {
  const stream = relay.stream();
  const listener = await stream.sse();
  const threadId = crypto.randomUUID();
  const filled = (name) => snippet(name).replace("THREAD_ID", threadId).replace('"agent"', '"form"');
  await stream.post("runs", filled("langgraph-run"));
  const { runId, data } = await listener.until("run.requires_action");
  expect(data.action).toMatchObject({ toolCalls: [], interrupts: [{ message: "Which day?" }] });
  await stream.post("runs", filled("langgraph-answer"));
  await listener.until("run.completed");
  expect(await runsOf(stream)).toMatchObject([
    { id: runId, threadId, input: [{ text: "Book a berth" }, { text: "Friday" }], parts: [{ text: "Noted: Friday." }] },
  ]);
});

describe("behind createChat, for a stock AG-UI client", () => {
  function clientOf(assistant_id) {
    const path = `/threads/${crypto.randomUUID()}/runs/stream`;
    const run = ({ message, runs }) => {
      const isAnswer = runs.at(-1)?.action?.interrupts;
      const input = { messages: [{ type: "human", content: message.text }] };
      const said = isAnswer ? { command: { resume: message.text } } : { input };
      return { upstream: "graph", path, body: { assistant_id, if_not_exists: "create", ...said } };
    };
    const backend = createChat(createRelay({ url: relay.url, key: API_KEY }), { user: () => "ada", run });
    const fetch = (url, init) => backend.fetch(new Request(url, init));
    const agent = new HttpAgent({ url: "http://backend.test/api/chat", threadId: crypto.randomUUID(), fetch });
    async function send(content, parameters = {}) {
      const onRunFinishedEvent = vi.fn();
      if (content) agent.addMessage({ id: crypto.randomUUID(), role: "user", content });
      await agent.runAgent(parameters, { onRunFinishedEvent });
      return onRunFinishedEvent.mock.lastCall[0].event.outcome;
    }
    return { agent, send };
  }

  it("has a call approved, and leaves the one that is held to the graph", async () => {
    const { agent, send } = clientOf("agent");
    scripts.set("Book Rye", calling(call("book", "Rye"), call("tide", "Rye")));
    const { interrupts } = await send("Book Rye");
    expect(interrupts).toMatchObject([{ toolCallId: "book_Rye" }]);
    await send("", { resume: [{ interruptId: interrupts[0].id, status: "resolved", payload: { approved: true } }] });
    expect(agent.messages.at(-1).content).toBe("Got 2.");
    expect(toolsRun("Rye").toSorted()).toEqual(["/tools/book", "/tools/tide"]);
  });

  it("has a question answered by the next message", async () => {
    const { agent, send } = clientOf("form");
    expect((await send("Book a berth")).interrupts).toMatchObject([{ message: "Which day?" }]);
    agent.pendingInterrupts = [];
    await send("Friday");
    expect(agent.messages.at(-1).content).toBe("Noted: Friday.");
  });
});

it("names two sub-agents that work at once, each with its call", async () => {
  const { listener, ask } = await conversation({ assistant_id: "captain", stream_subgraphs: true });
  for (const port of ["Hull", "Looe"]) scripts.set(port, calling(call("tide", port)));
  await ask(calling(call("ask", "Hull"), call("ask", "Looe")));
  await listener.until("run.completed");
  const of = (toolCallId) => listener.events.filter(({ subagent }) => subagent?.toolCallId === toolCallId);
  expect(textOf(listener.events.filter(({ subagent }) => !subagent))).toBe("One moment.Got 2.");
  for (const port of ["Hull", "Looe"]) {
    expect(textOf(of(`ask_${port}`))).toBe("One moment.Got 1.");
    expect(ofKind(of(`ask_${port}`), "step.completed").flatMap(({ data }) => data.toolCalls ?? [])).toMatchObject([
      { output: `tide at ${port}` },
    ]);
    expect(of(`ask_${port}`)[0].subagent.name).toBe("pilot");
  }
});

it.each([true, false])("has a sub-agent's call approved, where stream_subgraphs is %s", async (stream_subgraphs) => {
  const port = `Deal-${stream_subgraphs}`;
  const { stream, listener, ask } = await conversation({ assistant_id: "captain", stream_subgraphs });
  scripts.set(port, calling(call("book", port)));
  await ask(calling(call("ask", port)));
  const { toolCalls } = (await listener.until("run.requires_action")).data.action;
  expect(toolCalls).toMatchObject([
    { name: "ask", held: true },
    { name: "book", needsApproval: true },
  ]);
  await stream.post("tool-outputs", { approvals: [{ toolCallId: toolCalls[1].id, approve: true }] });
  await listener.until("run.completed");
  expect(toolsRun(port)).toEqual(["/tools/book"]);
  expect(callsOf((await runsOf(stream))[0])).toMatchObject([{ name: "ask", output: "Got 1." }, { approved: true }]);
  expect(textOf(listener.events.filter(({ subagent }) => !subagent))).toBe("One moment.Got 1.");
});

it.each([
  ["on a thread", `/threads/${crypto.randomUUID()}/runs/stream`],
  ["without one", "/runs/stream"],
])("stops the server's work with a cancel, for a run %s", async (content, path) => {
  const stream = relay.stream();
  const listener = await stream.sse();
  scripts.set(content, (reply) =>
    reply.write(
      turn({ say: ["One"] })
        .slice(0, 2)
        .join(""),
    ),
  );
  const input = { messages: [{ type: "human", content }] };
  const body = { assistant_id: "agent", if_not_exists: "create", stream_mode: "messages-tuple", input };
  await stream.post("runs", { upstream: "graph", path, body });
  await listener.until("message.delta");
  const request = model.requests.at(-1);
  expect(request.closed).toBe(false);
  await stream.post("cancel");
  await listener.until("run.cancelled");
  await expect.poll(() => request.closed).toBe(true);
});

describe("the next message gives the model a result for each call", () => {
  const NO_RESULT = "The run ended before this call had a result.";

  async function resultsWithNextMessage({ stream, listener, ask }) {
    await ask((reply) => reply.sse(turn({ say: ["Fine."] })));
    await listener.until("run.completed");
    expect((await runsOf(stream)).at(-1).parts).toMatchObject([{ text: "Fine." }]);
    const { messages } = model.requests.at(-1).body;
    expect(messages.at(-1).role).toBe("user");
    return messages.filter(({ role }) => role === "tool").map((result) => [result.tool_call_id, result.content]);
  }

  it.each(["values", "updates", "messages"])("that waited for an approval, in the mode %s", async (stream_mode) => {
    const talk = await conversation({ stream_mode });
    await talk.ask(calling(call("book", "Bude"), call("tide", "Bude")));
    await talk.listener.until("run.requires_action");
    expect(await resultsWithNextMessage(talk)).toEqual([
      ["book_Bude", NO_RESULT],
      ["tide_Bude", NO_RESULT],
    ]);
  });

  it("of a run that was cancelled when only one of its tools had finished", async () => {
    const talk = await conversation();
    await talk.ask(calling(call("tide", "Par"), call("tide", "Nowhere")));
    const state = async () => (await fetch(`${line.direct}/threads/${talk.threadId}/state`)).text();
    await expect.poll(state).toContain("tide at Par");
    await talk.stream.post("cancel");
    await talk.listener.until("run.cancelled");
    expect(await resultsWithNextMessage(talk)).toEqual([
      ["tide_Par", "tide at Par"],
      ["tide_Nowhere", NO_RESULT],
    ]);
  });
});

it("fails with the graph's reason", async () => {
  const { listener, ask } = await conversation();
  await ask((reply) => reply.json(400, { error: { message: "The chart is missing." } }));
  expect((await listener.until("run.failed")).data.error.message).toContain("The chart is missing.");
});

describe.each([
  ["a cut", () => line.cut()],
  ["a SIGKILL of the relay", () => relay.restart()],
])("after %s in mid-answer", (_fault, disturb) => {
  it.each([
    ["is still at work", false],
    ["has ended", true],
  ])("has the text whole and once, if the run %s", async (_state, endsUnseen) => {
    const [unseen, last] = [Promise.withResolvers(), Promise.withResolvers()];
    const { stream, listener, threadId, ask } = await conversation();
    const frames = turn({ say: ["One", " two", " three."] });
    const upTo = (word) => frames.splice(0, frames.findIndex((text) => text.includes(word)) + 1).join("");
    await ask(async (reply) => {
      await reply.write(upTo("One"));
      await unseen.promise;
      await reply.write(upTo(" two"));
      await last.promise;
      await reply.sse(frames);
    });
    await listener.until("message.delta");
    line.isDeaf = true;
    unseen.resolve();
    if (endsUnseen) last.resolve();
    const statusOf = async () => (await (await fetch(`${line.direct}/threads/${threadId}`)).json()).status;
    await expect.poll(statusOf).toBe(endsUnseen ? "idle" : "busy");
    await disturb();
    line.isDeaf = false;
    const later = await stream.sse("after=run");
    await expect.poll(() => textOf(later.events), { timeout: 60_000 }).toContain("One two");
    last.resolve();
    await later.until("run.completed");
    expect(textOf(later.events)).toBe("One two three.");
    expect((await runsOf(stream)).map((run) => textsOf(run))).toEqual([["One two three."]]);
  });
});
