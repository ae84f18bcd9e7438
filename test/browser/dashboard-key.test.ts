import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { type StandIn, startStandIn } from "../../demo/stand-in/index.ts";
import { azure as azureFrames, chatTurn } from "../support/frames.ts";
import { API_KEY, type Relay, startRelay } from "../support/relay.ts";
import { shown, useBrowser } from "./browser.ts";

const open = useBrowser();
let relay: Relay;
let azure: StandIn;

beforeAll(async () => {
  azure = await startStandIn();
  relay = await startRelay({ UPSTREAMS: { azure: azure.upstream }, ...azure.secrets });
});
afterAll(() => Promise.all([relay.stop(), azure.close()]));

const WEATHER = { call: [{ name: "get_weather", arguments: { city: "Oslo" } }] };
const DROP = { approve: [{ server: "db", name: "drop_table", arguments: { table: "orders" }, output: "Dropped" }] };

/** Signs in by keyboard alone, on a new stream. */
async function signIn(key = API_KEY) {
  const stream = relay.stream();
  const tab = await open(relay.url);
  for (const text of [stream.id, key]) {
    await tab.page.keyboard.press("Tab");
    await tab.page.keyboard.type(text);
  }
  await tab.page.keyboard.press("Enter");

  async function start(body) {
    await tab.button("Start a run").click();
    await tab.page.getByLabel("Request body").fill(typeof body === "string" ? body : JSON.stringify(body));
    await tab.button("Start").click();
  }
  return { ...tab, stream, start };
}

describe("the dashboard with the API key", () => {
  it("starts a run, answers its tool call and decides on its approval", async () => {
    const { page, panel, button, start, errors } = await signIn();
    const agent = azure.addAgent([WEATHER, DROP, { say: "It is snowing." }]);
    await start(agent.start().body);
    await shown(panel("Conversation")).toMatch(/Requires action.*get_weather.*"city":"Oslo"/s);
    await shown(panel("Status")).toMatch(/Waiting.*1 WebSocket · 0 SSE.*azure/s);

    await page.getByLabel("Output of get_weather").fill("-3 °C");
    await button("Send answer").click();
    await page.getByRole("radio", { name: "Deny" }).check();
    await button("Send answer").click();

    await shown(panel("Conversation")).toMatch(/Completed.*-3 °C.*It is snowing\./s);
    await shown(panel("Conversation")).toMatch(/drop_table\s+mcp\s+Denied/);
    const answers = agent.requests.filter(({ path }) => path.endsWith("/submit_tool_outputs")).map(({ body }) => body);
    expect(answers).toMatchObject([{ tool_outputs: [{ output: "-3 °C" }] }, { tool_approvals: [{ approve: false }] }]);
    expect(errors).toEqual([]);
  });

  it("asks for an output or an approval call by call, when one round has both", async () => {
    const { page, stream, button } = await signIn();
    const a = azureFrames();
    const tool_calls = [
      a.call("call_1", "weather", "{}"),
      { id: "call_2", type: "mcp", name: "drop", arguments: "{}" },
    ];
    const required_action = { type: "submit_tool_outputs", submit_tool_outputs: { tool_calls } };
    await stream.ingest(a.waiting({ required_action }).join(""));
    await page.getByLabel("Output of weather").fill("Rain");
    await page.getByRole("radio", { name: "Approve" }).check();
    const [request] = await Promise.all([page.waitForRequest(/tool-outputs/), button("Send answer").click()]);
    expect(request.postDataJSON()).toEqual({
      outputs: [{ toolCallId: "call_1", output: "Rain" }],
      approvals: [{ toolCallId: "call_2", approve: true }],
    });
  });

  it("offers no answer where the dialect cannot take one", async () => {
    const { stream, panel, button } = await signIn();
    await stream.ingest(chatTurn({ calls: [{ id: "call_1", name: "weather", arguments: "{}" }] }).join(""));
    await shown(panel("Conversation")).toMatch(/A new run must bring the result of weather\.$/);
    expect(await button("Send answer").count()).toBe(0);
  });

  it("cancels a run", async () => {
    const { panel, button, start, errors } = await signIn();
    await start(azure.addAgent([WEATHER]).start().body);
    await shown(panel("Conversation")).toContain("Requires action");
    await button("Cancel run").click();
    await shown(panel("Timeline")).toContain("Cancelled");
    expect([await button("Send answer").count(), errors]).toEqual([0, []]);
  });

  it("says why a run did not start", async () => {
    const { page, button, start } = await signIn();
    await start("{");
    await shown(page.getByRole("alert")).toContain("The request body is not JSON");
    await page.getByLabel("Request body").fill('{"assistant_id":"asst_missing"}');
    await button("Start").click();
    await shown(page.getByRole("alert")).toContain("asst_missing");
  });

  it("shares a link that can only read, and only the kinds that are switched on", async () => {
    const { page, button, start } = await signIn();
    await start(azure.addAgent([{ say: "Let me look." }, WEATHER]).start().body);
    await button(/^message\.\*/).click();
    await button("Share").click();
    await button("Make link").click();
    const link = await page.getByRole("textbox", { name: /^Link/ }).inputValue();
    expect(link).toMatch(/\/#stream=[^&]+&token=ey/);

    const guest = await open(link);
    await shown(guest.panel("Conversation")).toContain("Whoever holds the API key can answer get_weather");
    await shown(guest.page.locator("main")).not.toContain("Let me look.");
    expect(await guest.button(/Start a run|Send answer|Cancel run/).count()).toBe(0);
  });

  it("keeps the key out of URLs and storage, and forgets it on reload", async () => {
    const { page, stream, button, urls } = await signIn();
    await stream.ingest(chatTurn({ say: ["Hello."] }).join(""));
    await shown(page.getByLabel("Connection")).toBe("Live");
    const stored = await page.evaluate(() => JSON.stringify([localStorage, sessionStorage, document.cookie]));
    expect([page.url(), ...urls, stored].join()).not.toContain(API_KEY);

    await page.reload();
    await shown(page.getByLabel("Connection")).toBe("Disconnected");
    await button("Use API key").click();
    await page.keyboard.type(`${API_KEY}\n`);
    await shown(page.getByLabel("Connection")).toBe("Live");
  });

  it("refuses a wrong key without putting it in the address", async () => {
    const { page } = await signIn("not-the-key");
    await shown(page.getByRole("alert")).toContain("API key");
    expect(page.url()).toBe(`${relay.url}/`);
  });
});
