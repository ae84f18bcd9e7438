import { once } from "node:events";
import { createServer } from "node:http";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { azure, azureTurn, frame, responsesTurn, words } from "../support/frames.ts";
import { type Relay, startRelay } from "../support/relay.ts";
import { pipe } from "../support/upstream.ts";
import { shown, useBrowser } from "./browser.ts";
import { overflowing, PHONE } from "./dashboard.ts";

const open = useBrowser();
let relay: Relay;

beforeAll(async () => {
  relay = await startRelay({ PUBLIC_STREAMS: "demo" });
});
afterAll(() => relay.stop());

/** Opens a new stream by a shared link. */
async function watch(options = {}) {
  const stream = relay.stream();
  const tab = await open(`${relay.url}/#stream=${stream.id}&token=${await stream.token()}`, options);
  await shown(tab.panel("Conversation")).toContain("Waiting for the first run");
  const say = (turn) => stream.ingest(azureTurn(turn).join(""));
  return { ...tab, stream, say };
}

describe.each(["WebSocket", "SSE"])("the dashboard over %s", (transport) => {
  async function watchOver() {
    const tab = await watch();
    await tab.page.getByRole("radio", { name: transport }).check();
    await expect.poll(() => tab.urls.at(-1)).toContain(transport === "SSE" ? "/events?" : "/ws?");
    return tab;
  }

  it("shows a run as it is written, with its reasoning, citation, steps and tokens", async () => {
    const { stream, panel, errors, urls } = await watchOver();
    const cite = { title: "Tide table", url: "https://example.com/tides" };
    const frames = responsesTurn({ think: ["Look it up."], say: ["High water ", "is at **noon**."], cite });
    const half = frames.findIndex((frame) => frame.includes("is at"));
    const source = pipe();
    const ingesting = stream.ingest(source.body);
    source.write(frames.slice(0, half));
    await shown(panel("Conversation")).toMatch(/In progress.*Reasoning.*Look it up\..*High water\s*$/s);
    source.write(frames.slice(half));
    source.end();
    await ingesting;

    await shown(panel("Conversation")).toMatch(/Completed.*High water is at noon\./s);
    expect(await panel("Conversation").getByRole("link", { name: cite.title }).getAttribute("href")).toBe(cite.url);
    await shown(panel("Timeline")).toMatch(/Completed.*Reasoning.*\d m?s.*Message.*10 tokens · 7 in · 3 out/s);
    await shown(panel("Activity")).toMatch(/Peak [1-9]/);
    expect(errors).toEqual([]);
    expect(new Set(urls.map((url) => new URL(url).host))).toEqual(new Set([new URL(relay.url).host]));
  });

  it("changes the live filter with its kind toggles", async () => {
    const { say, panel, button, urls, errors } = await watchOver();
    await button(/^message\.delta/).click();
    await expect.poll(() => urls.at(-1)).toMatch(/(ws|events)\?kinds=-message\.delta/);
    await say({ id: "run_1", say: ["Not ", "streamed."] });
    await shown(panel("Events")).toContain("run.completed");
    await shown(panel("Events")).not.toContain("message.delta");
    await shown(panel("Conversation")).toContain("Not streamed.");

    await button(/^message\.delta/).click();
    await say({ id: "run_2", say: ["Streamed ", "again."] });
    await shown(button(/^message\.delta/)).toMatch(/ 2$/);
    expect(errors).toEqual([]);
  });
});

describe("the dashboard", () => {
  it("shows an agent's markup and script addresses as text", async () => {
    const { page, say, stream, panel, errors } = await watch();
    const markup = '<img src=x onerror="document.title=1">';
    const links = ["[a](javascript:alert(1))", "<javascript:alert(2)>", "![b](data:text/html,x)"];
    const texts = [markup, `Inline ${markup}`, "<script>alert(3)</script>", ...links];
    const cite = { title: "Source", url: "javascript:alert(4)" };
    const calls = [{ id: "call_1", name: markup, arguments: JSON.stringify({ markup }) }];
    await say({ say: [`${[...texts, "![Chart](https://example.com/chart.png)"].join("\n\n")}`], cite, calls });
    await stream.ingest(frame("response.oauth_consent_requested", { consent_link: "javascript:alert(5)" }));

    for (const text of [...texts, cite.url, "javascript:alert(5)"]) await shown(panel("Conversation")).toContain(text);
    expect(await page.locator("main :is(img, script, [onerror])").count()).toBe(0);
    const hrefs = await page.locator("main a").evaluateAll((anchors) => anchors.map((anchor) => anchor.href));
    expect(hrefs).toEqual(["https://example.com/chart.png"]);
    expect(errors).toEqual([]);
  });

  it("forbids any script but its own", async () => {
    const { page } = await watch();
    await expect(page.evaluate(() => (document.body.innerHTML = "<b>x</b>"))).rejects.toThrow(/TrustedHTML/);
    await expect(page.addScriptTag({ content: "document.title = 1" })).rejects.toThrow();
  });

  it("survives Markdown that is nested without end", async () => {
    const { say, panel, errors } = await watch();
    await say({ id: "run_1", say: [`${">".repeat(20_000)} Deep`] });
    await say({ id: "run_2", say: [`${"> ".repeat(500)} Less deep`] });
    await shown(panel("Conversation")).toMatch(/>\s+Deep.*Less deep/s);
    expect(errors).toEqual([]);
  });

  it("shows why a run failed", async () => {
    const { stream, panel } = await watch();
    const a = azure();
    const last_error = { code: "rate_limit_exceeded", message: "Try again in 20 seconds." };
    await stream.ingest([...a.opening, a.run("failed", { last_error })].join(""));
    await shown(panel("Conversation").getByRole("alert")).toMatch(/Rate limit exceeded\s+Try again in 20 seconds\./);
    await shown(panel("Timeline")).toMatch(/Failed.*Try again in 20 seconds\./s);
  });

  it("offers the demo, and says what a private stream needs", async () => {
    await relay.stream("demo").ingest(azureTurn({ say: ["Hello."] }).join(""));
    const { page, button } = await open(relay.url);
    await page.getByRole("link", { name: "Open the demo stream" }).click();
    await shown(page.getByLabel("Connection")).toBe("Live");
    await page.getByRole("link", { name: "Open another stream" }).click();
    await page.getByRole("textbox", { name: /^Stream/ }).fill("private");
    await button("Watch").click();
    await shown(page.getByRole("alert")).toContain("It is not public");
  });

  it("says when it has lost the relay, and goes on without a repeat", async () => {
    const { page, say, stream, panel } = await watch();
    await say({ id: "run_1", say: ["Before."] });
    await relay.kill();
    await shown(page.getByLabel("Connection")).toBe("Reconnecting");
    await relay.restart();
    await say({ id: "run_2", say: ["After."] });
    await page.getByRole("radio", { name: "SSE" }).check();
    await shown(panel("Conversation").locator(".prose")).toBe("Before.\nAfter.");
    await shown(panel("Events")).toContain(`${(await stream.history()).length} received`);
  });

  it("keeps the page small at 50,000 events, and reaches each of them by keyboard", async () => {
    const { page, stream, panel, errors } = await watch();
    const runs = Array.from({ length: 250 }, (_, at) => azure(`run_${at}`).text(words(192)));
    await stream.ingest(runs.flat().join(""));
    await shown(panel("Events")).toContain("50,000 received");
    expect(await page.locator("main *").count()).toBeLessThan(1000);

    const json = async () => JSON.parse(await panel("Event JSON").locator("pre").innerText());
    await page.getByRole("listbox").focus();
    for (const [key, seq] of Object.entries({ End: 50_000, PageUp: 49_990, Home: 1, ArrowDown: 2 })) {
      await page.keyboard.press(key);
      await expect.poll(json).toMatchObject({ seq });
      await shown(page.getByRole("option", { selected: true })).toMatch(new RegExp(`^${seq}\\s`));
    }
    expect(errors).toEqual([]);
  });

  it("shows one view at a time on a phone, with nothing cut off at the side", async () => {
    const { page, say, panel } = await watch(PHONE);
    await say({ say: ["x".repeat(500)] });
    await shown(panel("Conversation")).toContain("Completed");
    for (const name of ["Timeline", "Events", "Conversation"]) {
      await page.getByRole("radio", { name }).check();
      await expect.poll(() => panel(name).isVisible()).toBe(true);
      expect(await page.locator(".column:visible").count()).toBe(1);
      expect(await overflowing(page)).toEqual([]);
    }
  });

  it.each(["/relay", "/relay/"])("finds the API beside itself when served at %s", async (path) => {
    const html = await (await fetch(relay.url)).text();
    const host = createServer((request, response) =>
      request.url === path ? response.setHeader("content-type", "text/html").end(html) : response.writeHead(404).end(),
    );
    await once(host.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => host.close().closeAllConnections());
    const { urls } = await open(`http://127.0.0.1:${host.address().port}${path}#stream=demo`);
    await expect.poll(() => urls.map((url) => new URL(url).pathname)).toContain("/relay/v1/streams/demo/ws");
  });
});
