import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it } from "vitest";
import { duration } from "../../src/dashboard/widgets/format.ts";
import { azure, chatTurn, DONE } from "../support/frames.ts";
import { API_KEY, type Relay, startRelay } from "../support/relay.ts";
import { pipe, startUpstream } from "../support/upstream.ts";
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
let upstream;
beforeAll(async () => {
  upstream = await startUpstream();
});
afterAll(() => upstream.stop());
beforeEach(async () => {
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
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
    await shown(row("done")).toMatch(/Completed\s+\d+ ms\s+\d+ ms\s+2\s+20\s/);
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

  it("shows the time to the first token, with its median and 95th percentile", async () => {
    const { panel, row } = await overview();
    const scene = upstream.scene((_seen, reply) => sleep(1500).then(() => reply.sse(a.text(["Late."]))));
    await relay.stream("slow").post("runs", { upstream: "mock", path: `${scene.path}/threads/runs`, body: {} });
    await shown(row("slow")).toContain("Completed");
    const reports = await relay.stream("@overview").history();
    const times = reports.filter(({ data }) => data.status === "completed").map(({ data }) => data.firstTokenMs);
    const [, median, slowest] = times.toSorted((one, other) => one - other).map(duration);
    expect(slowest).toMatch(/ s$/);
    await shown(row("slow").getByRole("cell").nth(1)).toBe(slowest);
    await shown(panel("Runs")).toContain(`First token: median ${median}, 95th percentile ${slowest}`);
  });

  it("gives the key a failure's whole reason in one click, and a token only the short one", async () => {
    const { page, row } = await overview();
    await row("fails").getByRole("button").click();
    await shown(row("fails").getByRole("status")).toBe("Out of <b>cheese");

    const message = 'The deployment "orders-eu" at private.example.org is overloaded.';
    const calling = chatTurn({ calls: [{ id: "call_1", name: "weather", arguments: "{}" }] });
    const scene = upstream.scene((_seen, reply, count) =>
      count === 1 ? reply.sse(calling) : reply.json(500, { error: { message } }),
    );
    const stream = relay.stream("refused");
    await stream.post("runs", { upstream: "mock", path: `${scene.path}/chat/completions`, body: { messages: [] } });
    await shown(row("refused")).toContain("Requires action");
    const { round } = (await stream.get("round")).body;
    await stream.post("tool-outputs", { round: round.id, outputs: [{ toolCallId: "call_1", output: "Rain" }] });
    await shown(row("refused")).toContain("Failed");
    await shown(row("refused")).not.toContain("orders-eu");
    await row("refused").getByRole("button").click();
    await shown(row("refused").getByRole("status")).toContain(message);
    expect(new URL(page.url()).hash).not.toContain("refused");

    const guest = await open(`${relay.url}/#stream=@overview&token=${await relay.stream("@overview").token()}`);
    await shown(guest.panel("Streams")).toContain("Out of …");
    expect(await guest.panel("Streams").locator("tbody button").count()).toBe(0);
  });

  it.each([
    ["a desktop", {}],
    ["a phone", PHONE],
  ])("tells the streams of createChat apart on %s", async (_screen, options) => {
    const { page, streams } = await overview(options);
    const ids = ["trip-to-oslo", "trip-to-rome"].map((chatId) => `chat:${"3fa9c1d2".repeat(4)}:${chatId}`);
    for (const id of ids) await relay.stream(id).ingest(a.text(["Hi."]).join(""));
    await page.getByLabel("Find a stream").fill("3fa9c1d2");
    await shown(streams).toBe("chat:3fa9c1…:trip-to-rome\nchat:3fa9c1…:trip-to-oslo");
    const isWhole = (link) => link.getBoundingClientRect().right <= link.parentElement.getBoundingClientRect().right;
    expect(await streams.first().evaluate(isWhole)).toBe(true);
    await streams.first().click();
    await shown(page.getByRole("heading", { level: 1 })).toContain("trip-to-rome");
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
