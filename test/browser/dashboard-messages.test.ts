import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { type StandIn, startStandIn } from "../../demo/stand-in/index.ts";
import { ALL_TURNS, azure as azureFrames, chatTurn, frame } from "../support/frames.ts";
import { type Relay, startRelay } from "../support/relay.ts";
import { pipe, startUpstream } from "../support/upstream.ts";
import { shown, useBrowser } from "./browser.ts";
import { MARKUP, overflowing, PHONE, useKey } from "./dashboard.ts";

const open = useBrowser();
let relay: Relay;
let azure: StandIn;
let upstream: Awaited<ReturnType<typeof startUpstream>>;

beforeAll(async () => {
  [azure, upstream] = await Promise.all([startStandIn(), startUpstream()]);
  const UPSTREAMS = {
    azure: azure.upstream,
    any: { url: `${upstream.url}/any` },
    chat: { url: `${upstream.url}/chat`, dialect: "chat-completions" },
  };
  relay = await startRelay({ UPSTREAMS, ...azure.secrets });
});
afterAll(() => Promise.all([relay.stop(), azure.close(), upstream.stop()]));

/** Opens a new stream with the key. */
async function chat(options = {}) {
  const stream = relay.stream();
  const tab = await open(`${relay.url}/#stream=${stream.id}`, options);
  await useKey(tab, { keep: true });
  const box = tab.page.getByRole("textbox", { name: "Message", exact: true });
  async function send(text) {
    await box.fill(text);
    await box.press("Enter");
  }
  const completed = (times) => expect.poll(() => tab.page.locator(".run > header .good").count()).toBe(times);
  return { ...tab, stream, box, send, completed };
}

describe("the message box", () => {
  it("talks to an Azure agent on one thread, remembers the agent, and can start afresh", async () => {
    const { page, panel, box, send, completed, errors } = await chat(PHONE);
    const agent = azure.addAgent((said, earlier) => [{ say: `Heard ${said} after ${earlier.length}.` }]);
    await page.getByLabel("Send to").selectOption("azure");
    await page.getByLabel("Agent id").fill(agent.id);
    await send("one");
    await completed(1);
    expect(await box.inputValue()).toBe("");

    await page.reload();
    await completed(1);
    await send("two");
    await completed(2);
    await page.getByLabel("With history").uncheck();
    await send("three");
    await completed(3);

    await shown(panel("Conversation").locator(".message p")).toBe(
      "one\nHeard one after 0.\ntwo\nHeard two after 1.\nthree\nHeard three after 0.",
    );
    const paths = agent.requests.filter(({ method }) => method === "POST").map(({ path }) => path);
    expect(paths).toEqual(["/threads/runs", `/threads/${agent.runs[0].state.thread_id}/runs`, "/threads/runs"]);
    expect(await overflowing(page)).toEqual([]);
    expect(errors.filter((error) => !/401|Authentication/.test(error))).toEqual([]);
  });

  it("sends the conversation so far in the form of each other API", async () => {
    const { page, send, completed } = await chat();
    const said = [
      { role: "user", content: "one" },
      { role: "assistant", content: "Yes." },
      { role: "user", content: "two" },
    ];
    const contents = said.map(({ role, content }) => ({
      role: role.replace("assistant", "model"),
      parts: [{ text: content }],
    }));
    const uiMessages = said.map(({ role, content }) => ({ role, parts: [{ type: "text", text: content }] }));
    const expected = {
      responses: { path: "/responses", body: { model: "m-1", input: said } },
      "chat-completions": { path: "/chat/completions", body: { model: "m-1", messages: said } },
      anthropic: { path: "/messages", body: { model: "m-1", max_tokens: 4096, messages: said } },
      gemini: { path: "/models/m-1:streamGenerateContent", query: { alt: "sse" }, body: { contents } },
      "ai-sdk": { path: "", body: { trigger: "submit-message", messages: uiMessages } },
      "ag-ui": { path: "", body: { threadId: expect.any(String), runId: expect.any(String), messages: said } },
    };
    await page.getByLabel("Send to").selectOption("any");
    for (const [dialect, request] of Object.entries(expected)) {
      const answer = (_, reply, count) => reply.sse(ALL_TURNS[dialect]({ id: `run_${count}`, say: ["Yes."] }));
      const { requests } = upstream.scene(answer, "any");
      const stream = relay.stream();
      await page.goto(`${relay.url}/#stream=${stream.id}`);
      await shown(page.getByRole("heading", { level: 1 })).toBe(stream.id);
      await page.getByLabel("API", { exact: true }).selectOption(dialect);
      if (request.path) await page.getByLabel("Model").fill("m-1");
      else expect(await page.getByLabel("Model").count()).toBe(0);
      await send("one");
      await completed(1);
      await send("two");
      await completed(2);
      expect(requests[1], dialect).toMatchObject(request);
    }
  });

  it("keeps a message that was refused, and then answers a call of an API without memory", async () => {
    const { page, panel, button, box, send, completed } = await chat();
    const turns = [{ calls: [{ id: "call_1", name: "weather", arguments: "{}" }] }, { id: "chat_2", say: ["Wet."] }];
    const { requests } = upstream.scene(
      (_, reply, count) =>
        count === 1 ? reply.json(400, { error: { message: "No such model." } }) : reply.sse(chatTurn(turns[count - 2])),
      "chat",
    );
    await page.getByLabel("Send to").selectOption("chat");
    await page.getByLabel("Model").fill("m-1");
    await send("Weather?");
    await shown(page.getByRole("form", { name: "Message box" }).getByRole("alert")).toContain("No such model.");
    await box.press("Enter");

    await page.getByLabel("Output of weather").fill("Rain");
    await button("Send answer").click();
    await completed(1);
    await shown(panel("Conversation")).toMatch(/weather.*Output\s+Rain.*Wet\./s);
    expect(requests[2].body.messages).toMatchObject([
      { role: "user", content: "Weather?" },
      { role: "assistant" },
      { role: "tool", content: "Rain" },
    ]);
  });
});

describe("a stream's page", () => {
  it("says that the stream does not exist, and then shows messages and app events as text, in their places", async () => {
    const { page, stream, panel, button } = await chat();
    await shown(page.getByLabel("Connection")).toBe("Does not exist");
    await shown(panel("Conversation")).toContain("This stream does not exist");

    const files = [{ filename: "plan.pdf", url: "javascript:alert(1)" }];
    await stream.post("publish", [
      { kind: "app.opened", data: { by: MARKUP } },
      { kind: "user.message", data: { text: `**Hi** ${MARKUP}`, userId: "ada", files } },
    ]);
    await shown(page.getByLabel("Connection")).toBe("Live");
    await shown(panel("Conversation")).toContain(`**Hi** ${MARKUP}`);
    expect(await button("Cancel run").count()).toBe(0);

    const [a, source] = [azureFrames(), pipe()];
    const ingesting = stream.ingest(source.body);
    source.write(a.opening, a.delta("Working."));
    await shown(panel("Conversation")).toContain("Working.");
    await stream.post(
      "publish",
      Array.from({ length: 7 }, (_, done) => ({ kind: "app.progress", data: { done } })),
    );
    source.write(a.end("Working."));
    source.end();
    await ingesting;

    await shown(panel("Conversation")).toMatch(
      /app\.opened.*<img.*ada.*Hi.*plan\.pdf.*Completed.*Working\..*earlier app events \(2\).*"done":2.*"done":6/s,
    );
    expect(await page.locator("main :is(img, a, [onerror])").count()).toBe(0);
    await shown(button(/^(user|app)\.\*/)).toBe("user.* 1\napp.* 8");
    await shown(panel("Status")).toMatch(/Stored events\s+18\s+\d+ kB/);
    await shown(panel("Status")).not.toMatch(/batches|dropped/);

    await stream.ingest(frame("", { nothing: "known" }));
    const [warning] = (await stream.status()).upstream.warnings;
    await shown(panel("Status")).toContain(warning);
  });

  it("keeps the key over a reload if asked to, until it is forgotten", async () => {
    const { page, button } = await chat();
    await page.reload();
    await button("Forget key").click();
    expect(await page.evaluate(() => sessionStorage.length + localStorage.length)).toBe(0);
    await page.reload();
    await shown(page.getByRole("alert")).toContain("It is not public");
  });
});
