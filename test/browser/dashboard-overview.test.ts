import { afterEach, beforeEach, describe, expect, it } from "vitest";
import { azure, DONE } from "../support/frames.ts";
import { API_KEY, type Relay, startRelay } from "../support/relay.ts";
import { pipe } from "../support/upstream.ts";
import { shown, useBrowser } from "./browser.ts";
import { overflowing, PHONE } from "./dashboard.ts";

const open = useBrowser();
const a = azure();
const FAILING = [
  ...a.start,
  a.run("failed", { last_error: { code: "server_error", message: "Out of <b>cheese" } }),
  DONE,
];

let relay: Relay;
beforeEach(async () => {
  relay = await startRelay();
  await relay.stream("waits").ingest(a.waiting().join(""));
  await relay.stream("fails").ingest(FAILING.join(""));
  await relay.stream("done").ingest([a.text(["One."]), azure("run_2").text(["Two."])].flat().join(""));
});
afterEach(() => relay.stop());

async function overview(options = {}) {
  const tab = await open(relay.url, options);
  await tab.page.getByLabel("Token or API key").fill(API_KEY);
  await tab.button("Watch").click();
  const streams = tab.panel("Streams").locator("tbody a");
  await shown(streams).toBe("waits\nfails\ndone");
  return { ...tab, streams, row: (id) => tab.panel("Streams").getByRole("row", { name: new RegExp(`^${id}`) }) };
}

describe("the dashboard's overview", () => {
  it("lists each stream's state, duration, tokens and last error, those that wait or have failed first", async () => {
    const { panel, row, errors } = await overview();
    await shown(row("waits")).toMatch(/model-1\s+Requires action\s+[\d.]+ m?s/);
    await shown(row("fails")).toMatch(/Failed\s+\d+ ms.*Out of …/s);
    await shown(row("done")).toMatch(/Completed\s+\d+ ms\s+2\s+20\s/);
    expect(await panel("Runs").getByRole("img").getAttribute("aria-label")).toContain("3 runs ended, 1 failed");
    expect(errors).toEqual([]);
  });

  it("follows runs live", async () => {
    const { panel, streams, row } = await overview();
    const body = pipe();
    const ingested = relay.stream("new").ingest(body.body);
    body.write(a.opening);
    await shown(row("new")).toContain("In progress");
    await shown(streams).toBe("waits\nfails\nnew\ndone");
    body.write(a.end(""));
    body.end();
    await Promise.all([ingested, relay.stream("waits").post("cancel")]);
    await shown(row("new")).toContain("Completed");
    await shown(row("waits")).toContain("Cancelled");
    await shown(panel("Runs")).toMatch(/5 ended\s+1 failed/);
  });

  it("narrows the list by state and by name, and opens a stream with a click", async () => {
    const { page, panel, streams } = await overview();
    await page.getByRole("radio", { name: /^Failed/ }).check();
    await shown(streams).toBe("fails");
    await page.getByRole("radio", { name: /^All/ }).check();
    await page.getByLabel("Find a stream").fill("don");
    await shown(streams).toBe("done");
    await streams.click();
    await shown(panel("Conversation")).toMatch(/One\..*Two\./s);
    await page.goBack();
    await shown(streams).toBe("done");
  });

  it("fits a phone, also with a long id", async () => {
    const { page, streams } = await overview(PHONE);
    await relay.stream("x".repeat(128)).ingest(FAILING.join(""));
    await expect.poll(() => streams.count()).toBe(4);
    expect(await overflowing(page)).toEqual([]);
  });

  it("opens from a link with a token for it, and for nobody else", async () => {
    const token = await relay.stream("@overview").token();
    const linked = await open(`${relay.url}/#stream=@overview&token=${token}`);
    await shown(linked.panel("Streams").locator("tbody a")).toBe("waits\nfails\ndone");
    const stranger = await open(`${relay.url}/#stream=@overview`);
    await shown(stranger.page.getByRole("alert")).toContain("needs a valid token or the API key");
  });
});
