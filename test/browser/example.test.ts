// examples/chat as Wrangler builds it, on the stand-in agent, behind a line that adds 100 ms to each round trip.

import { execFile } from "node:child_process";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { chatAgent } from "../../demo/chat-agent.ts";
import { startStandIn, textsOf } from "../../demo/stand-in/index.ts";
import { ROOT } from "../../harness/workerd.ts";
import { words } from "../support/frames.ts";
import { API_KEY, TOKEN_SECRET } from "../support/relay.ts";
import { wranglerDev } from "../support/wrangler-dev.ts";
import { useBrowser } from "./browser.ts";
import { MARKUP, overflowing, PHONE } from "./dashboard.ts";
import { allShow, asChatTab } from "./example-tab.ts";
import { slowLineTo } from "./slow-line.ts";

const open = useBrowser();
const [STORY] = textsOf(chatAgent("story", []));
const OFFER = "There is a table at Taberna do Mar at 20:00. Booking it needs your approval.";

let azure, agent, worker, line;
beforeAll(async () => {
  // The example imports the package, which is its built files.
  [azure] = await Promise.all([startStandIn(), promisify(execFile)(join(ROOT, "node_modules/.bin/tsc"))]);
  agent = azure.addAgent(chatAgent, { paceMs: 25 });
  const secrets = { RELAY_API_KEY: API_KEY, RELAY_TOKEN_SECRET: TOKEN_SECRET, ...azure.secrets };
  const vars = { ...secrets, AGENT_ID: agent.id, UPSTREAMS: JSON.stringify({ azure: azure.upstream }) };
  const flags = Object.entries(vars).map(([name, value]) => `--var=${name}:${value}`);
  worker = await wranglerDev(join(ROOT, "examples/chat"), ...flags);
  line = await slowLineTo(worker.url, 100);
});
afterAll(() => Promise.all([line?.stop(), worker?.stop(), azure?.close()]));

async function tabOn(chat, options?) {
  const tab = asChatTab(await open(`${line.url}/?chat=${chat}`, options));
  const isAnswering = () =>
    expect.poll(async () => (await tab.lines()).at(-1)).toMatch(/^assistant: Every night the keeper/);
  return { ...tab, isAnswering };
}

async function twoTabs() {
  const chat = crypto.randomUUID();
  return Promise.all([tabOn(chat), tabOn(chat)]);
}

/** Lets anything that would post again do so, and then counts. */
async function expectPosts(tabs, ...counts) {
  await sleep(1500);
  expect(tabs.map(({ posts }) => posts.length)).toEqual(counts);
  expect(tabs.flatMap(({ errors }) => errors)).toEqual([]);
}

describe("the chat example", () => {
  it("shows 20 one-word answers in a row, each once, on one thread", async () => {
    const tabs = await twoTabs();
    const expected: string[] = [];
    for (const word of words(20).map((word) => word.trim())) {
      await tabs[0].say(word);
      expected.push(`user: ${word}`, `assistant: ${word}`);
      await tabs[0].shows(expected);
    }
    await allShow(tabs, expected);
    await expectPosts(tabs, 20, 0);
    expect(new Set(agent.runs.slice(-20).map(({ state }) => state.thread_id)).size).toBe(1);
  });

  it("shows a second tab the question and the answer live, and the same after a reload at any time", async () => {
    const [asking, watching] = await twoTabs();
    await asking.say("story");
    await Promise.all([asking.isAnswering(), watching.isAnswering()]);
    expect(agent.runs.at(-1).ended).toBe(false);
    await asking.page.reload();
    await asking.isAnswering();
    const whole = ["user: story", `assistant: ${STORY}`];
    await allShow([asking, watching], whole);
    await asking.page.reload();
    await allShow([asking, watching], whole);
    await expectPosts([asking, watching], 1, 0);
  });

  it("finishes an answer whose connections break", async () => {
    const tabs = await twoTabs();
    await tabs[0].say("story");
    await Promise.all(tabs.map((tab) => tab.isAnswering()));
    line.cut();
    await allShow(tabs, ["user: story", `assistant: ${STORY}`]);
  });

  it.each([
    ["that asked", 0],
    ["that watches", 1],
  ])("cancels the run upstream and ends it in both tabs, with Stop in the one %s", async (_which, stopping) => {
    const tabs = await twoTabs();
    await tabs[0].say("story");
    await Promise.all(tabs.map((tab) => tab.isAnswering()));
    await tabs[stopping].button("Stop").click();
    const run = agent.runs.at(-1);
    await expect.poll(() => run.state.status).toBe("cancelled");
    const partial = ["user: story", `assistant: ${run.messages[0].content[0].text.value}`];
    await allShow(tabs, partial);
    await tabs[1].say("again");
    await allShow(tabs, [...partial, "user: again", "assistant: again"]);
  });

  it.each([
    ["Approve", 0, "Approved", "Booked. Your confirmation is TM-2041."],
    ["Deny", 1, "Denied", "All right, I have booked nothing."],
  ])("shows %s once in both tabs, after a reload during the approval", async (choice, deciding, label, answer) => {
    const tabs = await twoTabs();
    await tabs[0].say("book");
    const asked = ["user: book", `assistant: ${OFFER}`];
    await allShow(tabs, [...asked, "assistant: book_tableNeeds approval"]);
    await tabs[0].page.reload();
    await allShow(tabs, [...asked, "assistant: book_tableNeeds approval"]);
    await tabs[deciding].button(choice).click();
    const decided = [...asked, `assistant: book_table${label}`, `assistant: ${answer}`];
    await allShow(tabs, decided);
    await tabs[1].page.reload();
    await allShow(tabs, decided);
    await expectPosts(tabs, 2 - deciding, deciding);
  });

  it("gives one answer through a tool round on the backend, though the tab that asked is reloaded", async () => {
    const tabs = await twoTabs();
    await tabs[0].say("weather in Oslo");
    await expect.poll(tabs[0].lines).toContain("assistant: get_weatherRunning");
    await tabs[0].page.reload();
    const answer = "assistant: It is 20 °C and cloudy in Oslo.";
    await allShow(tabs, ["user: weather in Oslo", "assistant: get_weatherDone", answer]);
    await expectPosts(tabs, 1, 0);
    const submits = agent.requests.filter(({ path }) => path.includes(`${agent.runs.at(-1).state.id}/submit`));
    expect(submits).toHaveLength(1);
  });

  it("shows a failure in both tabs, and the question once after another try", async () => {
    const tabs = await twoTabs();
    agent.refuse({ status: 503 });
    await tabs[0].say("hello");
    await Promise.all(tabs.map(({ page }) => page.getByRole("alert").waitFor()));
    await tabs[0].button("Try again").click();
    await allShow(tabs, ["user: hello", "assistant: hello"]);
    for (const { page } of tabs) await expect.poll(() => page.getByRole("alert").count()).toBe(0);
  });

  it("keeps a user's markup as text, and fits a phone", async () => {
    const tab = await tabOn(crypto.randomUUID(), PHONE);
    await tab.say(MARKUP);
    await tab.shows([`user: ${MARKUP}`, expect.stringContaining(MARKUP)]);
    expect([await tab.page.locator("img").count(), await overflowing(tab.page)]).toEqual([0, []]);
  });
});
