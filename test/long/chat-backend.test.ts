// `createChat` through deaths, expiry and large conversations, which take too long for `npm test`.

import { setTimeout as sleep } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Chat } from "@ai-sdk/react";
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { bundleRelay, startWorkerd } from "../../harness/workerd.ts";
import { connectChat } from "../../src/client/index.ts";
import { createChat, createRelay } from "../../src/server/index.ts";
import { API, asked, calling, chatOn, echo, saying, slowEcho } from "../support/chat-backend.ts";
import { aiSdkTurn } from "../support/frames.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let worker, upstream, relay;
beforeAll(async () => {
  upstream = await startUpstream();
  worker = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
  relay = createRelay({ url: worker.url, key: API_KEY });
});
afterAll(() => Promise.all([worker.stop(), upstream.stop()]));

/** A connection to the relay on which, after `die`, no request is ever answered. */
function mortal() {
  let isDead = false;
  const send = (url, init) => (isDead ? new Promise(() => {}) : fetch(url, init));
  return { relay: createRelay({ url: worker.url, key: API_KEY, fetch: send }), die: () => (isDead = true) };
}

const refunding = (seen, reply) =>
  seen.body.messages.at(-1).content === "Refund" ? reply.sse(calling(["refund"])) : echo(seen, reply);

const LONG = { timeout: 90_000 };

describe.concurrent("a backend that dies", () => {
  it("leaves its queued message to its author's next request", async ({ expect }) => {
    const [first, { model, release }] = [mortal(), slowEcho()];
    const dying = chatOn(first.relay, upstream, model);
    await dying.post(asked("Slow"));
    await dying.post({ ...asked("Second"), queue: true, model: "small" });
    first.die();
    release();
    const body = ({ messages, body }) => ({ messages, model: body.model });
    const next = chatOn(relay, upstream, model, { id: dying.id, body });
    await Promise.all([1, 2].map(() => next.get(`${next.id}/queue`)));
    await expect.poll(next.outline).toEqual(["Slow: completed", "Second: completed"]);
    expect([next.requests.map(({ body }) => body.model), next.errors]).toEqual([["small"], []]);
  });

  it("does not hold up other users, who never send its message in their name", async ({ expect }) => {
    const [first, { model, release }, stream] = [mortal(), slowEcho(), () => "shared"];
    const dying = chatOn(first.relay, upstream, model, { stream });
    await dying.post(asked("Slow"));
    await dying.post({ ...asked("Ada's"), queue: true });
    first.die();
    release();
    const other = chatOn(relay, upstream, model, { stream });
    expect(await other.ask(asked("Bob's"))).toContain("Re: Bob's");
    expect(await other.outline()).toEqual(["Slow: completed", "Ada's: failed", "Bob's: completed"]);
    expect((await other.runs())[1].error.code).toBe("not_sent");
  });

  it("has its running tool reported as interrupted, and not run again", async ({ expect }) => {
    const first = mortal();
    const refund = vi.fn(() => first.die());
    const dying = chatOn(first.relay, upstream, refunding, { tools: { refund } });
    await dying.post(asked("Refund"));
    await expect.poll(() => refund.mock.calls.length).toBe(1);
    const next = chatOn(relay, upstream, refunding, { id: dying.id, tools: { refund } });
    await next.ask(asked("Hello?"));
    expect(next.told().at(-1)[2]).toContain("interrupted");
    expect([await next.outline(), refund.mock.calls.length]).toEqual([["Refund: completed", "Hello?: completed"], 1]);
  });

  it("is not suspected while its tool is merely slow", async ({ expect }) => {
    const chat = chatOn(relay, upstream, refunding, { tools: { refund: () => sleep(28_000, "Refunded.") } });
    const answer = (await chat.post(asked("Refund"))).text();
    await Promise.all([1, 2].map(async () => chat.backend.runTools(await chat.stream())));
    expect([await answer, chat.errors]).toEqual([expect.stringContaining("Re: Refunded."), []]);
  });
});

it("answers a queued message and its late tool for an open tab, though each request is stopped after its response", async () => {
  const LINGER_MS = 5000;
  const { path, requests } = upstream.scene(async (seen, reply) => {
    const { content } = seen.body.messages.at(-1);
    const frames = content === "Refund" ? calling(["refund"]) : saying(`Re: ${content}`);
    await reply.write(frames[0]);
    if (content !== "Refunded.") await sleep(content === "Slow" ? 2 * LINGER_MS : LINGER_MS / 3);
    await reply.sse(frames.slice(1));
  });
  const refund = vi.fn(() => sleep(LINGER_MS, "Refunded."));
  const run = ({ messages }) => ({ upstream: "mock", path, body: { messages } });
  // As on Cloudflare's network, where `waitUntil` holds a Worker for only so long.
  async function serve(url, init) {
    const { relay, die } = mortal();
    const response = await createChat(relay, { user: () => "ada", run, tools: { refund } }).fetch(
      new Request(url, init),
    );
    const { readable, writable } = new TransformStream();
    const linger = () => setTimeout(die, LINGER_MS);
    response.body?.pipeTo(writable).then(linger, linger);
    return new Response(response.body && readable, response);
  }
  const page = connectChat(Chat, { id: "lingering", api: API, fetch: serve });
  onTestFinished(() => page.dispose());
  void page.sendMessage({ text: "Slow" });
  await expect.poll(() => requests.length).toBe(1);
  await page.sendMessage({ text: "Refund" });
  expect(page.getSnapshot().queued).toMatchObject([{ text: "Refund" }]);
  const texts = () => page.messages.flatMap(({ parts }) => parts.flatMap(({ text }) => text ?? []));
  await expect.poll(texts, LONG).toEqual(["Slow", "Re: Slow", "Refund", "Re: Refunded."]);
  expect(refund).toHaveBeenCalledOnce();
});

it("delivers a tool's result to a relay that was down when the tool finished", async () => {
  const refund = vi.fn(() => worker.kill().then(() => "Refunded."));
  const chat = chatOn(relay, upstream, refunding, { tools: { refund } });
  await chat.ask(asked("Refund")).catch(() => {});
  await sleep(5000);
  await worker.restart();
  await expect.poll(chat.outline, LONG).toEqual(["Refund: completed"]);
  expect([chat.told().at(-1).at(-1), refund.mock.calls.length]).toEqual(["Refunded.", 1]);
});

it("tells the agent of a result that is too large to send", async () => {
  const chat = chatOn(relay, upstream, refunding, { tools: { refund: () => "x".repeat(9_000_000) } });
  expect(await chat.ask(asked("Refund"))).toContain("its result is too large");
  expect(chat.errors).toMatchObject([{ cause: { code: "body_too_large" } }]);
});

it("ends a run whose upstream cannot take a tool's result", async () => {
  const calls = [{ id: "c1", name: "refund", arguments: "{}" }];
  const model = (_seen, reply) => reply.sse(aiSdkTurn({ calls }));
  const chat = chatOn(relay, upstream, model, { tools: { refund: () => "Refunded." } });
  await chat.ask(asked("Refund"));
  expect([await chat.outline(), chat.errors[0].cause.code]).toEqual([["Refund: cancelled"], "not_continuable"]);
});

it.each(["response", "function"])("stops a silent source that is a %s inside the relay's own Worker", async (form) => {
  const { path, requests } = upstream.scene((_seen, reply) => reply.write(saying("Half").slice(0, 2).join("")));
  const vars = { RELAY_API_KEY: API_KEY, RELAY_TOKEN_SECRET: API_KEY, SOURCE: upstream.url + path };
  const own = await startWorkerd(await bundleRelay("test/support/ingesting-worker.ts"), { vars });
  onTestFinished(own.stop);
  expect(await (await fetch(`${own.url}/${form}`)).json()).toMatchObject({ cancelled: true });
  await expect.poll(() => requests[0].closed).toBe(true);
});

it("gives the model all of a conversation whose photos fill more than one page", async () => {
  const chat = chatOn(relay, upstream, echo, { body: ({ messages, gap }) => ({ messages, gap }) });
  const photo = { type: "file", url: `data:image/png;base64,${"A".repeat(1_000_000)}` };
  for (let count = 1; count <= 12; count++) await chat.ask(asked(`Photo ${count}`, `u${count}`, [photo]));
  expect([chat.told().at(-1).length, chat.told().at(-1)[0], chat.requests.at(-1).body.gap]).toEqual([
    23,
    "Photo 1",
    false,
  ]);

  const withFiles = await chatOn(relay, upstream, echo, { id: chat.id }).post(asked("All of them?"));
  expect([withFiles.status, await withFiles.text()]).toEqual([413, expect.stringContaining("grown too large")]);
});

it("lists a conversation for as long as its transcript lasts, and no longer", async () => {
  const vars = {
    UPSTREAMS: { mock: { url: upstream.url } },
    RETAIN_SECONDS: 1,
    RETAIN_EVENTS: 2,
    TRANSCRIPT_SECONDS: 12,
  };
  const forgetful = await startRelay(vars);
  onTestFinished(forgetful.stop);
  const chat = chatOn(createRelay({ url: forgetful.url, key: API_KEY }), upstream, echo);
  const titles = async () => (await chat.backend.list(chat.ada)).map(({ title }) => title);
  for (const id of ["old", "kept"]) await chat.ask({ ...asked(id), id });
  await sleep(6000);
  expect(await titles()).toEqual(["kept", "old"]);
  await chat.ask({ ...asked("More"), id: "kept" });
  expect(chat.told().at(-1)).toEqual(["kept", "Re: kept", "More"]);
  await expect.poll(titles).toEqual(["kept"]);
});

it("keeps the response of `run` readable through a garbage collection", async () => {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  const { path } = upstream.scene((_seen, reply) => reply.sse(saying("Kept.")));
  const response = await relay.run(worker.stream().id, { upstream: "mock", path, body: {} }, { format: "events" });
  for (let round = 0; round < 5; round++) await sleep(50).then(() => collect());
  expect(await response.text()).toContain("Kept.");
});
