// `connectChat` without a browser: pages of a conversation, and posts that go wrong.

import { setTimeout as sleep } from "node:timers/promises";
import { Chat } from "@ai-sdk/react";
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { connectChat } from "../../src/client/index.ts";
import { createChat, createRelay } from "../../src/server/index.ts";
import { range } from "../support/events.ts";
import { chatTurn } from "../support/frames.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const API = "http://backend.test/api/chat";

let worker, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  worker = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
});
afterAll(() => Promise.all([worker.stop(), upstream.stop()]));

/** A conversation with a model that repeats each question. Its answer to "slow" stops halfway, until `finish`. */
function conversation(options = {}) {
  const id = crypto.randomUUID();
  const { promise, resolve: finish } = Promise.withResolvers();
  const { path, requests } = upstream.scene(async ({ body }, reply, count) => {
    const frames = chatTurn({ id: `c${count}`, say: ["Re ", body.text] });
    await reply.write(frames.slice(0, 2).join(""));
    if (body.text === "slow") await promise;
    await reply.sse(frames.slice(2).join(""));
  });
  const backend = createChat(createRelay({ url: worker.url, key: API_KEY }), {
    user: () => id,
    run: ({ message, body }) => ({ upstream: "mock", path, body: { ...message, tone: body.tone } }),
    ...options,
  });
  const fetch = (url, init) => backend.fetch(new Request(url, init));
  function connect(more = {}) {
    const chat = connectChat(Chat, { id, api: API, fetch, ...more });
    onTestFinished(() => chat.dispose());
    return chat;
  }
  async function withTurns(count) {
    const chat = connect();
    for (const turn of range(1, count)) await chat.sendMessage({ text: `${turn}` });
    await shows(chat, ...range(1, count));
    return chat;
  }
  return { connect, withTurns, fetch, finish, requests };
}

const textsIn = ({ messages }) => messages.map(({ parts }) => parts.map(({ text = "" }) => text).join(""));
const turns = (...questions) => questions.flatMap((question) => [`${question}`, `Re ${question}`]);
const shows = (chat, ...questions) =>
  expect.poll(() => [chat.status, textsIn(chat)]).toEqual(["ready", turns(...questions)]);
const isAnswering = (chat) => expect.poll(() => textsIn(chat).at(-1)).toBe("Re ");

describe("pages", () => {
  it("loads a whole conversation by itself for a program that asks for none", async () => {
    const { connect, withTurns } = conversation();
    await withTurns(22);
    const chat = connect();
    const lengths = [];
    chat["~registerMessagesCallback"](() => lengths.push(chat.messages.length));
    await shows(chat, ...range(1, 22));
    expect([lengths[0], chat.getSnapshot().hasOlder]).toEqual([40, false]);
  });

  it("adds each older page once, also in mid-answer and when asked twice", async () => {
    const { connect, withTurns, finish } = conversation();
    await withTurns(5);
    const chat = connect({ pageSize: 2 });
    expect(chat.getSnapshot().isLoading).toBe(true);
    await shows(chat, 4, 5);
    void chat.sendMessage({ text: "slow" });
    await isAnswering(chat);
    await Promise.all([chat.loadOlder(), chat.loadOlder()]);
    expect(textsIn(chat)).toEqual([...turns(2, 3, 4, 5), "slow", "Re "]);
    finish();
    await chat.loadOlder();
    await shows(chat, 1, 2, 3, 4, 5, "slow");
    expect(chat.getSnapshot()).toEqual({ isLoading: false, isReconnecting: false, hasOlder: false, queued: [] });
  });

  it.each([
    ["an edit", "two", (chat) => chat.sendMessage({ text: "two", messageId: chat.messages[2].id })],
    ["a regeneration", "2", (chat) => chat.regenerate({ messageId: chat.messages[3].id })],
  ])("shows nothing that %s beyond the page's edge has replaced", async (_what, second, revise) => {
    const { connect, withTurns } = conversation();
    const author = await withTurns(7);
    const watching = connect({ pageSize: 2 });
    await shows(watching, 6, 7);
    await revise(author);
    for (const chat of [watching, connect({ pageSize: 2 })]) {
      await shows(chat, second);
      await chat.loadOlder();
      await shows(chat, 1, second);
    }
  });

  it.each([0, 1.5, "20"])("refuses the pageSize %j", (pageSize) => {
    expect(() => conversation().connect({ pageSize })).toThrow("`pageSize` must be a whole number");
  });
});

describe("a post", () => {
  it("keeps a queued message's files and the app's own fields, and is answered once though its answer is lost", async () => {
    const { connect, fetch, finish, requests } = conversation();
    let losses = 1;
    const chat = connect({
      async fetch(url, init) {
        const response = await fetch(url, init);
        if (init.body?.includes('"queue":true') && losses-- > 0) throw new TypeError("Lost.");
        return response;
      },
    });
    void chat.sendMessage({ text: "slow" });
    await isAnswering(chat);
    const file = { url: "https://example.org/a.png", mediaType: "image/png" };
    await chat.sendMessage({ text: "next", files: [{ type: "file", ...file }] }, { body: { tone: "dry" } });
    expect(chat.getSnapshot().queued).toMatchObject([{ text: "next", files: [file] }]);
    finish();
    await shows(chat, "slow", "next");
    expect(requests.map(({ body }) => body)).toMatchObject([{ text: "slow" }, { files: [file], tone: "dry" }]);
  });

  it("keeps two quick messages in order while the backend still prepares the first", async () => {
    const { connect, fetch } = conversation();
    const slowFirst = async (url, init) => {
      if (init.body?.includes('"one"')) await sleep(500);
      return fetch(url, init);
    };
    const chat = connect({ fetch: slowFirst });
    void chat.sendMessage({ text: "one" });
    await expect.poll(() => chat.status).toBe("submitted");
    await chat.sendMessage({ text: "two" });
    await expect.poll(() => textsIn(chat).toSorted()).toEqual(turns("one", "two").toSorted());
    expect(textsIn(chat)).toEqual(turns("one", "two"));
  });

  it("is answered at once by a backend that interrupts", async () => {
    const chat = conversation({ ifBusy: "interrupt" }).connect();
    void chat.sendMessage({ text: "slow" });
    await isAnswering(chat);
    await chat.sendMessage({ text: "now" });
    await expect.poll(() => [textsIn(chat), chat.getSnapshot().queued]).toEqual([["slow", "Re ", ...turns("now")], []]);
  });

  it("gives both their answers when two tabs send at the same moment", async () => {
    const { connect } = conversation();
    const tabs = [connect(), connect()];
    await Promise.all(tabs.map((tab, at) => tab.sendMessage({ text: `${at}` })));
    await expect.poll(() => textsIn(tabs[0]).toSorted()).toEqual(turns(0, 1).toSorted());
    const [first, , second] = textsIn(tabs[0]);
    for (const tab of tabs) await shows(tab, first, second);
    expect(tabs.map((tab) => tab.getSnapshot().queued)).toEqual([[], []]);
  });

  it("stays with its error if it was refused and another tab goes on", async () => {
    const { connect, fetch } = conversation();
    const refusal = () => Response.json({ error: { code: "quota", message: "No credit is left." } }, { status: 402 });
    const chat = connect({ fetch: async (url, init) => (init.method === "POST" ? refusal() : fetch(url, init)) });
    await chat.sendMessage({ text: "mine" });
    await expect.poll(() => chat.getSnapshot().isLoading).toBe(false);
    expect([textsIn(chat), chat.error.message]).toEqual([["mine"], "No credit is left."]);
    await connect().sendMessage({ text: "other" });
    await shows(chat, "other");
    const { queued } = chat.getSnapshot();
    expect(queued).toMatchObject([{ text: "mine", error: { code: "quota", message: "No credit is left." } }]);
    chat.discard(queued[0].id);
    expect(chat.getSnapshot().queued).toEqual([]);
  });
});

it("renews a short token without showing that it reconnects", async () => {
  const { connect } = conversation({ tokenSeconds: 2 });
  const [states, flags] = [[], []];
  const chat = connect({ onState: ({ status }) => states.push(status) });
  chat.subscribe(() => flags.push(chat.getSnapshot().isReconnecting));
  await expect.poll(() => states.filter((status) => status === "open").length).toBe(2);
  await connect().sendMessage({ text: "late" });
  await shows(chat, "late");
  expect(flags).not.toContain(true);
});

/** Serves each request as a Worker does. `cutOff` stops the work of all whose responses have ended. */
function workerLike(options) {
  const ended = new Set();
  async function fetch(url, init) {
    const life = new AbortController();
    const whileAlive = (address, given) =>
      globalThis
        .fetch(address, { ...given, signal: AbortSignal.any([life.signal, given.signal ?? life.signal]) })
        .catch((error) => (life.signal.aborted ? new Promise(() => {}) : Promise.reject(error)));
    const relay = createRelay({ url: worker.url, key: API_KEY, fetch: whileAlive });
    const response = await createChat(relay, options).fetch(new Request(url, init));
    const end = () => void ended.add(life);
    if (!response.body) end();
    return new Response(response.body?.pipeThrough(new TransformStream({ flush: end, cancel: end })), response);
  }
  function cutOff() {
    for (const life of ended) life.abort();
  }
  return { fetch, cutOff };
}

it("gets a queued message started and its late tool run, though the requests that took it are stopped", async () => {
  const pauses = [Promise.withResolvers(), Promise.withResolvers()];
  const { path } = upstream.scene(async (_seen, reply, count) => {
    const calls = count === 2 ? [{ id: "call_1", name: "look", arguments: "{}" }] : [];
    const frames = chatTurn({ id: `c${count}`, say: [`Part ${count}.`], calls });
    await reply.write(frames.slice(0, 2).join(""));
    await pauses[count - 1]?.promise;
    await reply.sse(frames.slice(2).join(""));
  });
  const [id, look] = [crypto.randomUUID(), vi.fn(() => "Seen.")];
  const run = ({ messages }) => ({ upstream: "mock", path, body: { messages } });
  const { fetch, cutOff } = workerLike({ user: () => id, run, tools: { look } });
  const chat = connectChat(Chat, { id, api: API, fetch });
  onTestFinished(() => chat.dispose());

  void chat.sendMessage({ text: "first" });
  await expect.poll(() => textsIn(chat).at(-1)).toBe("Part 1.");
  await chat.sendMessage({ text: "second" });
  cutOff();
  pauses[0].resolve();
  await expect.poll(() => [chat.status, textsIn(chat).at(-1)]).toEqual(["streaming", "Part 2."]);
  cutOff();
  pauses[1].resolve();
  await expect.poll(() => textsIn(chat)).toEqual(["first", "Part 1.", "second", "Part 2.Part 3."]);
  expect(look).toHaveBeenCalledOnce();
});
