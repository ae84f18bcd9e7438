// `createChat` on Node, with the stock clients in front of it.

import { HttpAgent } from "@ag-ui/client";
import { Chat } from "@ai-sdk/react";
import { DefaultChatTransport } from "ai";
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { startStandIn } from "../../demo/stand-in/index.ts";
import { connectChat } from "../../src/client/index.ts";
import { createChat, createRelay } from "../../src/server/index.ts";
import { chatTurn } from "../support/frames.ts";
import { ANSWER, provider, QUESTION, weatherIn } from "../support/providers.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const API = "http://backend.test/api/chat";

let worker, azure, upstream, relay;
beforeAll(async () => {
  [azure, upstream] = await Promise.all([startStandIn(), startUpstream()]);
  worker = await startRelay({ UPSTREAMS: { azure: azure.upstream, mock: { url: upstream.url } }, ...azure.secrets });
  relay = createRelay({ url: worker.url, key: API_KEY });
});
afterAll(() => Promise.all([worker.stop(), azure.close(), upstream.stop()]));

const onAzure = (script) => {
  const agent = azure.addAgent(script);
  return ({ message }) => ({ upstream: "azure", ...agent.start(message.text) });
};

/** A backend, and a page's ways to it. Its pages are Ada's, unless their request names another user. */
function backendOf(options) {
  const [id, posts, errors] = [crypto.randomUUID(), [], []];
  const user = (request) => request.headers.get("user") ?? "ada";
  const backend = createChat(relay, { user, onError: (error) => errors.push(error), ...options });
  const fetch = (url, init) => {
    if (init?.method === "POST") posts.push(init.body);
    return backend.fetch(new Request(url, init));
  };
  function connect(more = {}) {
    const chat = connectChat(Chat, { id, api: API, fetch, ...more });
    onTestFinished(() => chat.dispose());
    return chat;
  }
  const post = (body, headers = {}) =>
    fetch(API, {
      method: "POST",
      headers: { "content-type": "application/json", ...headers },
      body: JSON.stringify({ id, ...body }),
    });
  return { id, backend, fetch, connect, post, posts, errors };
}

const said = (text, id = "u1") => ({ messages: [{ id, role: "user", parts: [{ type: "text", text }] }] });
const textsIn = ({ messages }) =>
  messages.flatMap(({ parts }) => parts.flatMap(({ type, text }) => (type === "text" ? text : [])));
const shows = (chat, texts) => expect.poll(() => [chat.status, textsIn(chat)]).toEqual(["ready", texts]);

it("takes a stock HttpAgent through a turn, a tool of the page's, a tool of the backend's and an interrupt", async () => {
  const script = [
    { call: [{ name: "locate", arguments: {} }] },
    { react: ([city]) => [{ call: [{ name: "weather", arguments: { city } }] }] },
    { react: ([text]) => [{ approve: [{ server: "post", name: "mail", arguments: { text }, output: "sent" }] }] },
    { say: "Sent." },
  ];
  const { id, fetch } = backendOf({ run: onAzure(script), tools: { weather: weatherIn }, browserTools: ["locate"] });
  const agent = new HttpAgent({ url: API, threadId: id, fetch });
  const outcomeOf = async (parameters = {}) => {
    const onRunFinishedEvent = vi.fn();
    await agent.runAgent(parameters, { onRunFinishedEvent });
    return onRunFinishedEvent.mock.lastCall[0].event.outcome;
  };
  agent.addMessage({ id: "u1", role: "user", content: "Mail me the weather." });
  const [toolCallId] = (await outcomeOf()).pendingToolCallIds;
  agent.addMessage({ id: "t1", role: "tool", toolCallId, content: "Oslo" });
  const [{ id: interruptId }] = (await outcomeOf()).interrupts;
  const resume = [{ interruptId, status: "resolved", payload: { approved: true } }];
  expect(await outcomeOf({ resume })).toEqual({ type: "success" });
  expect(agent.messages.flatMap(({ content }) => content ?? [])).toEqual([
    "Mail me the weather.",
    "Oslo",
    "Oslo: 4",
    "sent",
    "Sent.",
  ]);
});

describe("useChat", () => {
  function strictly(dialect) {
    const { path, body, handle } = provider(dialect);
    const scene = upstream.scene(handle);
    return () => ({ upstream: "mock", path: scene.path + path, body });
  }

  it("gets one answer through two rounds of the backend's tools, with its default transport", async () => {
    const weather = vi.fn(weatherIn);
    const { id, fetch, posts } = backendOf({ run: strictly("anthropic"), tools: { weather } });
    const chat = new Chat({ id, transport: new DefaultChatTransport({ api: API, fetch }) });
    await chat.sendMessage({ text: QUESTION });
    await shows(chat, [QUESTION, ANSWER]);
    expect([weather.mock.calls.length, posts.length]).toEqual([3, 1]);
    expect(weather.mock.calls[0][1]).toMatchObject({ userId: "ada" });
  });

  it("posts once for each round of the page's own tools", async () => {
    const { connect, posts } = backendOf({ run: strictly("chat-completions"), browserTools: ["weather"] });
    const chat = connect({
      onToolCall: ({ toolCall: { toolCallId, input } }) =>
        void chat.addToolOutput({ tool: "weather", toolCallId, output: weatherIn(input) }),
    });
    await chat.sendMessage({ text: QUESTION });
    await shows(chat, [QUESTION, ANSWER]);
    await shows(connect(), [QUESTION, ANSWER]);
    expect(posts).toHaveLength(3);
  });

  it("has its history taken from the log, where an edit replaces all that followed", async () => {
    const { path, requests } = upstream.scene((_seen, reply, count) =>
      reply.sse(chatTurn({ id: `c${count}`, say: [`Answer ${count}`] })),
    );
    const { connect } = backendOf({ run: ({ messages }) => ({ upstream: "mock", path, body: { messages } }) });
    const [chat, other] = [connect(), connect()];
    for (const text of ["One", "Two"]) await chat.sendMessage({ text });
    await shows(chat, ["One", "Answer 1", "Two", "Answer 2"]);
    await chat.sendMessage({ text: "Deux", messageId: chat.messages[2].id });
    await Promise.all([chat, other].map((each) => shows(each, ["One", "Answer 1", "Deux", "Answer 3"])));
    expect(requests[2].body.messages.map(({ content }) => content)).toEqual(["One", "Answer 1", "Deux"]);
  });
});

describe("a backend's tool", () => {
  const SCRIPT = [{ call: [{ name: "charge", arguments: {} }] }, { react: ([output]) => [{ say: output }] }];

  it("runs once, however many requests attend to its run", async () => {
    const charge = vi.fn(() => "Paid.");
    const { id, backend, post } = backendOf({ run: onAzure(SCRIPT), tools: { charge } });
    const [response, stream] = [await post(said("Pay")), await backend.streamOf("ada", id)];
    await Promise.all([response.text(), backend.runTools(stream), backend.runTools(stream)]);
    expect(charge).toHaveBeenCalledOnce();
  });

  it("tells the agent and the page only that it failed", async () => {
    const charge = () => Promise.reject(new Error("password=hunter2"));
    const { post, errors } = backendOf({ run: onAzure(SCRIPT), tools: { charge } });
    const text = await (await post(said("Pay"))).text();
    expect([text.includes("The tool failed."), text.includes("hunter2")]).toEqual([true, false]);
    expect(errors).toMatchObject([{ message: "password=hunter2" }]);
  });

  it("cannot be answered by the page", async () => {
    const { id, backend, post } = backendOf({ run: onAzure(SCRIPT) });
    await post(said("Pay"));
    const listener = await worker.stream(await backend.streamOf("ada", id)).ws();
    const { runId, data } = await listener.until("run.requires_action");
    const part = { toolCallId: data.action.toolCalls[0].id, state: "output-available", output: "Paid." };
    expect((await post({ messages: [{ id: runId, role: "assistant", parts: [part] }] })).status).toBe(409);
  });
});

it("keeps each user's conversations apart, and hands out a token that can only read and cancel one", async () => {
  const { id, fetch, post } = backendOf({ run: onAzure([{ say: "Hello, Ada." }]), kinds: ["message.*"] });
  await (await post(said("I am Ada."))).text();
  const accessOf = async (user) => (await fetch(`${API}/${id}/access`, { headers: { user } })).json();
  const [ada, eve] = [await accessOf("ada"), await accessOf("eve")];
  const read = (stream, { token }) => worker.stream(stream).get(`history?token=${token}`, {});
  expect((await read(ada.stream, ada)).text).toMatch(/^(?!.*"step\.).*I am Ada.*Hello, Ada/);
  expect([(await read(ada.stream, eve)).status, (await read(eve.stream, eve)).body.events]).toEqual([403, []]);
  expect(JSON.parse(atob(ada.token.split(".")[1])).can).toEqual(["cancel"]);
});

it.each([
  ["nobody is signed in", said("Hi"), { user: "" }, 401, "Sign in"],
  ["a form on another site posts", said("Hi"), { "content-type": "text/plain" }, 415, "Content-Type"],
  ["the chat's id is a pattern", { ...said("Hi"), id: "*" }, {}, 400, "A chat's id"],
  ["the message is empty", said(" "), {}, 400, "messages: the last one has neither"],
  ["the last message is the system's", { messages: [{ id: "s", role: "system", parts: [] }] }, {}, 400, "messages:"],
  [
    "a file is a script",
    { messages: [{ id: "u", role: "user", parts: [{ type: "file", url: "javascript:1" }] }] },
    {},
    400,
    "a file needs",
  ],
])("starts nothing when %s", async (_case, body, headers, status, cause) => {
  const run = vi.fn();
  const response = await backendOf({ run }).post(body, headers);
  expect([response.status, (await response.json()).error.message]).toEqual([status, expect.stringContaining(cause)]);
  expect(run).not.toHaveBeenCalled();
});
