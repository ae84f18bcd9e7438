// `connectChat` when two things happen at once: which error a tab shows, and how it gets going again.

import { setTimeout as sleep } from "node:timers/promises";
import { Chat } from "@ai-sdk/react";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { connectChat, deleteChat } from "../../src/client/index.ts";
import { createRelay } from "../../src/server/index.ts";
import { API, calling, chatOn, echo, slowEcho } from "../support/chat-backend.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let worker, upstream, relay;
beforeAll(async () => {
  upstream = await startUpstream();
  worker = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
  relay = createRelay({ url: worker.url, key: API_KEY });
});
afterAll(() => Promise.all([worker.stop(), upstream.stop()]));

function openTab({ id, fetch }, options = {}) {
  const tab = connectChat(Chat, { id, api: API, fetch, ...options });
  onTestFinished(() => tab.dispose());
  return tab;
}

const textsIn = ({ messages }) => messages.map(({ parts }) => parts.map(({ text = "" }) => text).join(""));
const shows = (tab, ...texts) => expect.poll(() => [tab.status, textsIn(tab)]).toEqual(["ready", texts]);
const refusal = (status) => Response.json({ error: { code: "refused", message: "Not now." } }, { status });

describe("a tab's error", () => {
  const failing = (_seen, reply) => reply.json(400, { error: { message: "No such model." } });

  it("stays for a message that is refused right after an answer", async () => {
    const chat = chatOn(relay, upstream, echo);
    const fetch = async (url, init) => (init.body?.includes('"two"') ? refusal(402) : chat.fetch(url, init));
    const tab = openTab(chat, { fetch });
    await openTab(chat).sendMessage({ text: "zero" });
    await shows(tab, "zero", "Re: zero");
    await tab.sendMessage({ text: "one" });
    await tab.sendMessage({ text: "two" });
    // Only the log's copy of a message has its author.
    await expect.poll(() => tab.messages[2].metadata).toEqual({ userId: chat.ada });
    expect([tab.error?.message, textsIn(tab).at(-1)]).toEqual(["Not now.", "two"]);
  });

  it("goes when the conversation is deleted", async () => {
    const chat = chatOn(relay, upstream, failing);
    const tab = openTab(chat);
    await openTab(chat).sendMessage({ text: "one" });
    await expect.poll(() => tab.error?.message).toBe("The upstream answered 400.");
    await deleteChat({ id: chat.id, api: API, fetch: chat.fetch });
    await shows(tab);
  });

  it("is the last run's failure also when the single events have expired", async () => {
    const vars = { UPSTREAMS: { mock: { url: upstream.url } }, RETAIN_SECONDS: 1, TRANSCRIPT_SECONDS: 600 };
    const forgetful = await startRelay(vars);
    onTestFinished(() => forgetful.stop());
    const chat = chatOn(createRelay({ url: forgetful.url, key: API_KEY }), upstream, failing);
    await openTab(chat).sendMessage({ text: "one" });
    const stream = forgetful.stream(await chat.stream());
    await expect.poll(() => stream.history()).toEqual([]);
    const tab = openTab(chat);
    await expect.poll(() => tab.error?.message).toBe("The upstream answered 400.");
  });
});

it("keeps an edit that was refused during an answer, and can send it afterwards", async () => {
  const { model, release } = slowEcho();
  const chat = chatOn(relay, upstream, model);
  const tab = openTab(chat);
  await tab.sendMessage({ text: "one" });
  const slow = tab.sendMessage({ text: "Slow" });
  await expect.poll(() => textsIn(tab).at(-1)).toBe("Re: Slow");
  const { id } = tab.messages[0];
  await tab.sendMessage({ text: "uno", messageId: id });
  release();
  await slow;
  await shows(tab, "one", "Re: one", "Slow", "Re: Slow");
  expect(tab.getSnapshot().queued).toMatchObject([{ id, text: "uno", error: { code: "run_active" } }]);
  await tab.resend(id);
  await shows(tab, "uno", "Re: uno");
  expect(tab.getSnapshot().queued).toEqual([]);
});

it("forgets a refused message that the user edits and sends again", async () => {
  const chat = chatOn(relay, upstream, echo);
  const fetch = async (url, init) => (init.body?.includes('"rude"') ? refusal(422) : chat.fetch(url, init));
  const tab = openTab(chat, { fetch });
  await tab.sendMessage({ text: "rude" });
  await tab.sendMessage({ text: "kind", messageId: tab.messages[0].id });
  await shows(tab, "kind", "Re: kind");
  expect(tab.getSnapshot().queued).toEqual([]);
});

it("follows other tabs again when a user who was signed out has sent a message", async () => {
  let user = "";
  const chat = chatOn(relay, upstream, echo, { user: () => user });
  const tab = openTab(chat);
  await expect.poll(() => tab.error?.message).toBe("Sign in to chat.");
  user = "ada";
  await tab.sendMessage({ text: "one" });
  await expect.poll(() => tab.messages[0].metadata).toEqual({ userId: "ada" });
  await openTab(chat).sendMessage({ text: "two" });
  await shows(tab, "one", "Re: one", "two", "Re: two");
});

describe("a tool that runs in the page", () => {
  const locating = (seen, reply) =>
    seen.body.messages.at(-1).role === "user" ? reply.sse(calling(["locate"])) : echo(seen, reply);
  const hasOutput = (init) => init.body?.includes("output-available");

  /** The tool's output tells how often it has run. `through` stands between the tab and the backend. */
  function tabWithTool(through = (_init, send) => send()) {
    const chat = chatOn(relay, upstream, locating, { browserTools: ["locate"] });
    const ran = [];
    const tab = openTab(chat, {
      fetch: async (url, init) => through(init, () => chat.fetch(url, init)),
      onToolCall({ toolCall: { toolCallId } }) {
        void tab.addToolOutput({ tool: "locate", toolCallId, output: `place ${ran.push(toolCallId)}` });
      },
    });
    return { tab, ran };
  }

  it("runs once, and its output is posted until the backend takes it", async () => {
    let failures = 2;
    const { tab } = tabWithTool((init, send) => (hasOutput(init) && failures-- > 0 ? refusal(500) : send()));
    await tab.sendMessage({ text: "one" });
    await shows(tab, "one", "Re: place 1");
  });

  it("is neither run nor posted again if its output is refused for good", async () => {
    let posts = 0;
    const { tab, ran } = tabWithTool((init, send) => (hasOutput(init) && ++posts ? refusal(413) : send()));
    await tab.sendMessage({ text: "one" });
    await expect.poll(() => tab.messages[0].metadata).toBeDefined();
    await sleep(500);
    expect([ran.length, posts, tab.error?.message]).toEqual([1, 1, "Not now."]);
  });

  it("has its output sent though the response that asked for it broke", async () => {
    const { tab } = tabWithTool(async (init, send) => {
      if (init.method !== "POST" || hasOutput(init)) return send();
      const text = await (await send()).text();
      const unfinished = new Blob([text.slice(0, text.indexOf('data: {"type":"finish"'))]).stream();
      return new Response(unfinished.pipeThrough(new TransformStream({ flush: () => sleep(100) })));
    });
    await tab.sendMessage({ text: "one" });
    await shows(tab, "one", "Re: place 1");
  });

  it("is answered in each turn of an upstream that always uses the same id", async () => {
    const { tab } = tabWithTool();
    await tab.sendMessage({ text: "one" });
    await shows(tab, "one", "Re: place 1");
    await tab.sendMessage({ text: "two" });
    await shows(tab, "one", "Re: place 1", "two", "Re: place 2");
    const calls = () => tab.messages.flatMap(({ parts }) => parts.filter(({ toolCallId }) => toolCallId));
    await expect.poll(calls).toMatchObject([1, 2].map((turn) => ({ toolCallId: "call_0", output: `place ${turn}` })));
  });
});

describe("a chat that only looks idle", () => {
  it("keeps the order of messages that are sent in one task", async () => {
    const chat = chatOn(relay, upstream, echo);
    async function fetch(url, init) {
      if (init.body?.includes('"one"')) await sleep(200);
      return chat.fetch(url, init);
    }
    const tab = openTab(chat, { fetch });
    await Promise.all(["one", "two", "three"].map((text) => tab.sendMessage({ text })));
    await shows(tab, "one", "Re: one", "two", "Re: two", "three", "Re: three");
  });

  it("goes on with its answer when the app asks it to resume", async () => {
    const { model, release } = slowEcho();
    const tab = openTab(chatOn(relay, upstream, model));
    void tab.sendMessage({ text: "Slow" });
    await expect.poll(() => textsIn(tab)).toEqual(["Slow", "Re: Slow"]);
    await tab.resumeStream();
    expect(tab.status).toBe("streaming");
    release();
    await shows(tab, "Slow", "Re: Slow");
  });
});

it("sends an approval that is given after a new message was refused", async () => {
  const paying = (seen, reply, count) => (count === 1 ? reply.sse(calling(["pay"])) : echo(seen, reply));
  const chat = chatOn(relay, upstream, paying, { tools: { pay: { needsApproval: true, run: () => "paid" } } });
  const fetch = async (url, init) => (init.body?.includes('"two"') ? refusal(402) : chat.fetch(url, init));
  const tab = openTab(chat, { fetch });
  await tab.sendMessage({ text: "one" });
  await expect.poll(() => tab.messages[0].metadata).toBeDefined();
  await tab.sendMessage({ text: "two" });
  await tab.addToolApprovalResponse({ id: "call_0", approved: true });
  await shows(tab, "one", "Re: paid");
  expect(tab.getSnapshot().queued).toMatchObject([{ text: "two", error: { code: "refused" } }]);
});
