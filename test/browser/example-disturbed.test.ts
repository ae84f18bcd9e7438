// The example's page when a conversation is long, or something gets in an answer's way.

import { readFileSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { range } from "../support/events.ts";
import { chatTurn } from "../support/frames.ts";
import { snippet } from "../support/snippets.ts";
import { shown, useBrowser } from "./browser.ts";
import { overflowing, PHONE } from "./dashboard.ts";
import { startChatApp } from "./example-app.ts";
import { allShow, asChatTab } from "./example-tab.ts";
import { slowLineTo } from "./slow-line.ts";

const open = useBrowser();
let app;
beforeAll(async () => {
  app = await startChatApp();
});
afterAll(() => app?.stop());

const tabOn = async ({ url }, chat = "a", options?) => asChatTab(await open(`${url}/?chat=${chat}`, options));
const twoTabs = (site) => Promise.all([tabOn(site), tabOn(site)]);
const lastLine = (tab) => expect.poll(async () => (await tab.lines()).at(-1));
const turnOf = (question) => [`user: ${question}`, `assistant: Re: ${question}.`];

/** A model that repeats the question. Its answer to one that begins with "slow" stops halfway, until `finish`. */
function echoModel() {
  const { promise, resolve: finish } = Promise.withResolvers();
  async function model({ body }, reply, count) {
    const question = body.messages.at(-1).content;
    if (question === "refused") return reply.json(400, { error: { message: "The model does not like it." } });
    const frames = chatTurn({ id: `c${count}`, say: ["Re: ", question, "."] });
    await reply.write(frames.slice(0, 2).join(""));
    if (question.startsWith("slow")) await promise;
    await reply.sse(frames.slice(2).join(""));
  }
  return { model, finish };
}

it("is built on the pattern that the client's page shows", () => {
  const lines = readFileSync("examples/chat/page/chat.tsx", "utf8").split("\n");
  const pattern = snippet("client-react").trim().split("\n");
  expect(lines.map((line) => line.trim())).toEqual(expect.arrayContaining(pattern));
});

describe("a long conversation", () => {
  it("opens with the last 20 of 200 turns, and scrolls back to its first without a jump", async () => {
    const site = await app.site(echoModel().model);
    for (const turn of range(1, 200)) await site.turn("a", `u${turn}`, `Q${turn}`);
    const from = (first) => range(first, 200).flatMap((turn) => turnOf(`Q${turn}`));
    const tab = await tabOn(site);
    await tab.shows(from(181));

    for (let first = 181; first > 1; first -= 20) {
      const top = tab.page.getByText(`Q${first}`, { exact: true });
      const place = await top.evaluate((line) => {
        line.closest("main").scrollTop = -1e9;
        return line.getBoundingClientRect().top;
      });
      await tab.shows(from(first - 20));
      expect(Math.abs((await top.boundingBox()).y - place)).toBeLessThan(2);
    }
    expect([await tab.page.getByRole("status").count(), tab.errors]).toEqual([0, []]);
    await tab.say("Q201");
    await tab.shows([...from(1), ...turnOf("Q201")]);
    expect(await tab.page.locator("main").evaluate((main) => main.scrollTop)).toBe(0);
  }, 300_000);
});

describe("the list of conversations", () => {
  it("switches in mid-answer, keeps one connection under StrictMode, and deletes", async () => {
    const { model, finish } = echoModel();
    const site = await app.site(model);
    const tab = await tabOn(site);
    await tab.say("slow one");
    await lastLine(tab).toBe("assistant: Re: ");
    await tab.button("New chat").click();
    await tab.say("other");
    await tab.shows(turnOf("other"));
    await expect.poll(tab.titles).toEqual(["other", "slow one"]);

    await tab.page.getByRole("link", { name: "slow one" }).click();
    await expect.poll(tab.lines).toEqual(["user: slow one", "assistant: Re: "]);
    finish();
    await tab.shows(turnOf("slow one"));
    await expect.poll(() => site.sockets.size).toBe(1);
    await tab.page.goBack();
    await tab.shows(turnOf("other"));

    tab.page.on("dialog", (dialog) => dialog.accept());
    const stream = await site.streamOf(new URL(tab.page.url()).searchParams.get("chat"));
    await tab.button("Delete other").click();
    await expect.poll(tab.titles).toEqual(["slow one"]);
    await tab.page.getByText("One conversation, in every tab").waitFor();
    expect([(await stream.status()).exists, site.requests.length, tab.errors]).toEqual([false, 2, []]);
  });

  it("is a drawer on a phone", async () => {
    const site = await app.site(echoModel().model);
    const long = "w".repeat(300);
    await site.turn("b", "u1", long);
    const tab = await tabOn(site, "a", PHONE);
    expect(await tab.page.getByRole("navigation").isVisible()).toBe(false);
    await tab.button("Conversations").click();
    await tab.page.getByRole("link", { name: "www" }).click();
    await tab.shows(turnOf(long));
    await tab.page.getByRole("navigation").waitFor({ state: "hidden" });
    expect(await overflowing(tab.page)).toEqual([]);
  });
});

describe("a message that is typed during an answer", () => {
  async function duringAnswer(...texts) {
    const { model, finish } = echoModel();
    const site = await app.site(model);
    const tabs = await twoTabs(site);
    await tabs[0].say("slow");
    await Promise.all(tabs.map((tab) => lastLine(tab).toBe("assistant: Re: ")));
    for (const [at, text] of texts.entries()) {
      await tabs[at % 2].type(text);
      for (const tab of tabs) await expect.poll(tab.queued).toEqual(texts.slice(0, at + 1));
    }
    return { site, tabs, finish };
  }

  it("waits in two tabs, also after a reload, and is answered with the first answer in its history", async () => {
    const { site, tabs, finish } = await duringAnswer("second", "third");
    await tabs[0].page.reload();
    await expect.poll(tabs[0].queued).toEqual(["second", "third"]);
    expect(site.requests).toHaveLength(1);
    finish();
    await allShow(tabs, ["slow", "second", "third"].flatMap(turnOf));
    expect(await Promise.all(tabs.map((tab) => tab.queued()))).toEqual([[], []]);
    expect(site.requests[1].body.messages.map(({ content }) => content)).toEqual(["slow", "Re: slow.", "second"]);
    expect([site.requests.length, tabs.flatMap(({ errors }) => errors)]).toEqual([3, []]);
  });

  it("keeps its error in every tab if the model refuses it, also when the next one succeeds", async () => {
    const { tabs, finish } = await duringAnswer("refused", "third");
    finish();
    const all = [...turnOf("slow"), "user: refused", ...turnOf("third")];
    await allShow(tabs, all);
    await tabs[0].page.reload();
    await allShow(tabs, all);
    for (const { page } of tabs) await shown(page.locator("article .failure")).toMatch(/400|does not like it/);
  });

  it("keeps its text and its error if it cannot be posted, and can be sent again", async () => {
    const { tabs, finish } = await duringAnswer();
    await tabs[0].page.route("**/api/chat", (route) => route.abort());
    await tabs[0].type("second");
    await shown(tabs[0].page.locator(".unsent")).toMatch(/^second\s+Not sent\. Cannot reach/);
    finish();
    await allShow(tabs, turnOf("slow"));
    await tabs[0].page.unrouteAll();
    await tabs[0].button("Send again").click();
    await allShow(tabs, ["slow", "second"].flatMap(turnOf));
    expect(await tabs[0].queued()).toEqual([]);
  });
});

describe("a tool behind an approval", () => {
  const CALL = { id: "call_1", name: "refund", arguments: '{"order":7}' };

  /** `afterTool` answers the requests that carry the tool's result. */
  async function approved(afterTool) {
    const run = vi.fn(() => ({ refunded: 25 }));
    const model = (_seen, reply, count) => (count === 1 ? reply.sse(chatTurn({ calls: [CALL] })) : afterTool(reply));
    const site = await app.site(model, { tools: { refund: { run, needsApproval: true } }, share: true });
    const tabs = await twoTabs(site);
    await tabs[0].say("Refund order 7");
    const asked = ["user: Refund order 7", "assistant: refundNeeds approval"];
    await allShow(tabs, asked);
    await tabs[0].page.reload();
    await allShow(tabs, asked);
    expect(run).not.toHaveBeenCalled();
    await tabs[0].button("Approve").click();
    return { site, tabs, run };
  }

  it("runs once and gives one answer, through a 429, a reload and a crash of the relay", async () => {
    let isThrottled = true;
    const { site, tabs, run } = await approved((reply) =>
      isThrottled
        ? reply.json(429, { error: { message: "Slow down." } }, { "retry-after": "8" })
        : reply.sse(chatTurn({ id: "chat_2", say: ["Refunded."] })),
    );
    const done = ["user: Refund order 7", "assistant: refundApproved"];
    await expect.poll(() => site.requests.length).toBe(2);
    await tabs[0].page.reload();
    await expect.poll(tabs[0].lines).toEqual(done);
    await app.worker.kill();
    isThrottled = false;
    for (const { page } of tabs) await page.getByText("Reconnecting").waitFor();
    await app.worker.restart();

    await allShow(tabs, [...done, "assistant: Refunded."]);
    for (const { page } of tabs) await expect.poll(() => page.locator("output, .failure").count()).toBe(0);
    expect(run).toHaveBeenCalledOnce();
    expect(site.requests.at(-1).body.messages.at(-1)).toMatchObject({ role: "tool", content: '{"refunded":25}' });
    expect(await (await site.streamOf("a")).history("kinds=run.completed,run.failed,run.cancelled")).toHaveLength(1);
  });

  it("keeps its result when the model then refuses for good, and every tab shows why", async () => {
    const { tabs, run } = await approved((reply) => reply.json(400, { error: { message: "The context is full." } }));
    await tabs[1].page.getByRole("alert").waitFor();
    await tabs[1].page.reload();
    await allShow(tabs, ["user: Refund order 7", "assistant: refundApproved"]);
    for (const { page } of tabs) {
      await shown(page.getByRole("alert")).toContain("The context is full.");
      await shown(page.locator(".tool")).toMatch(/refunded\s+25/);
    }
    expect(run).toHaveBeenCalledOnce();
  });
});

it("heals from a silent drop of 20 s ten times of ten, and says meanwhile that it is reconnecting", async () => {
  const DROP_MS = 20_000;
  const { model, finish } = echoModel();
  const site = await app.site(model);
  const reloadInto = (request) => (line, tab) => Promise.all([line.dropAt(request, DROP_MS), tab.page.reload()]);
  const moments = [
    (line) => line.drop(DROP_MS),
    // The connections break first, so the drop hits the page while it catches up.
    (line) => Promise.all([line.dropAt(/^GET \S+\/transcript/, DROP_MS), line.cut()]),
    (line) => Promise.all([line.dropAt(/^GET \S+\/stream\?/, DROP_MS), line.cut()]),
    reloadInto(/^GET \S+\/access/),
    reloadInto(/^GET \S+\/transcript/),
  ];
  const trials = [];
  for (const trial of range(1, 10)) {
    const line = await slowLineTo(site.url, 0);
    onTestFinished(line.stop);
    const tab = await tabOn(line, `chat${trial}`);
    await tab.say(`slow ${trial}`);
    await lastLine(tab).toBe("assistant: Re: ");
    trials.push({ trial, line, tab });
  }
  await Promise.all(trials.map(({ trial, line, tab }) => moments[trial % moments.length](line, tab)));
  finish();
  await Promise.all(
    trials.map(async ({ trial, tab }) => {
      await tab.page.getByText("Reconnecting").waitFor();
      await tab.shows(turnOf(`slow ${trial}`), { timeout: 120_000, interval: 500 });
      await expect.poll(() => tab.page.locator("output, .failure").count(), { timeout: 60_000, interval: 500 }).toBe(0);
    }),
  );
  expect(site.requests).toHaveLength(10);
}, 300_000);

it("says that it is loading, and not that the conversation is new", async () => {
  const site = await app.site(echoModel().model);
  await site.turn("a", "u1", "Hello");
  const tab = await tabOn(site);
  const { promise, resolve: letThrough } = Promise.withResolvers();
  await tab.page.route("**/transcript?*", (route) => promise.then(() => route.continue()));
  await tab.page.reload();
  await shown(tab.page.locator("main")).toBe("Loading the conversation");
  letThrough();
  await tab.shows(turnOf("Hello"));
});
