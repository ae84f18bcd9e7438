// Runs the code blocks of the README and the upstream recipes as they are written, with only addresses replaced.

import { execFile, spawn } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { unstable_readConfig } from "wrangler";
import { startStandIn } from "../../src/demo/stand-in/index.ts";
import { upstreamsOf } from "../../src/upstream/config.ts";
import { textOf } from "../support/events.ts";
import { TURNS } from "../support/frames.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const ANSWER = "Hello from the stand-in.";
const folder = mkdtempSync(join(tmpdir(), "readme-"));

const blocksOf = (file, language) =>
  [...readFileSync(file, "utf8").matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, "gm"))].map(
    ([, code]) => code,
  );

function upstreamsIn(file) {
  const config = join(folder, "wrangler.toml");
  writeFileSync(config, blocksOf(file, "toml").join("\n"));
  return unstable_readConfig({ config }).vars.UPSTREAMS;
}

let relay, azure, provider;
beforeAll(async () => {
  [azure, provider] = await Promise.all([startStandIn(), startUpstream()]);
  azure.addAgent([{ say: ANSWER }], { id: "asst_demo" });
  relay = await startRelay({ UPSTREAMS: { demo: azure.upstream }, PUBLIC_STREAMS: "demo", ...azure.secrets });
  await relay
    .stream("demo")
    .post("runs", { upstream: "demo", path: "/threads/runs", body: { assistant_id: "asst_demo" } });
});
afterAll(() => Promise.all([relay.stop(), azure.close(), provider.stop(), rmSync(folder, { recursive: true })]));

const localized = (code) => code.replaceAll("localhost:8787", new URL(relay.url).host);

function runScript(code) {
  const child = spawn(process.execPath, [
    "--experimental-eventsource",
    "--input-type=module",
    "--eval",
    localized(code),
  ]);
  onTestFinished(() => void child.kill());
  let output = "";
  child.stdout.on("data", (chunk) => {
    output += chunk;
  });
  return () => output.replaceAll("\n", "");
}

const scripts = blocksOf("README.md", "js");

it("has a test below for each script in the README", () => expect(scripts).toHaveLength(3));

it("prints the answer with EventSource", () => expect.poll(runScript(scripts[0])).toBe(ANSWER));

it("prints the run over a WebSocket", () =>
  expect.poll(runScript(scripts[1])).toMatch(/^run\.created.*message\.completed.*stand-in.*run\.completed/));

it("prints the answer with the client", () =>
  expect.poll(runScript(scripts[2].replace("agent-stream-relay/client", "./src/client/index.ts"))).toBe(ANSWER));

it("starts a run with curl, and makes a token that reads it", async () => {
  writeFileSync(join(folder, ".dev.vars"), `RELAY_API_KEY=${API_KEY}\n`);
  const commands = blocksOf("README.md", "sh").find((code) => code.includes("curl"));
  const { stdout } = await promisify(execFile)("sh", ["-ec", localized(commands)], { cwd: folder });
  const listener = await relay.stream("chat-1").sse(`token=${/"token":"([^"]+)"/.exec(stdout)[1]}`, {});
  await listener.until("run.completed");
  expect(textOf(listener.all)).toBe(ANSWER);
});

it.each([
  ["README.md", ["azure"]],
  ["docs/upstreams.md", ["azure", "foundry", "azure-openai", "openai", "anthropic", "jobs"]],
])("has valid upstreams in %s", (file, names) => {
  expect(Object.keys(upstreamsOf({ UPSTREAMS: upstreamsIn(file) }))).toEqual(names);
});

it("pipes a provider's response into ingest", async () => {
  const scene = provider.scene((_seen, reply) => reply.sse(TURNS.anthropic({ say: ["Piped."] })));
  const given = {
    providerUrl: provider.url + scene.path,
    request: { method: "POST" },
    relay: relay.url,
    apiKey: API_KEY,
  };
  runScript(
    `const { providerUrl, request, relay, apiKey } = ${JSON.stringify(given)};\n${blocksOf("docs/upstreams.md", "js")[0].replace("chat-1", "piped")}`,
  );
  await expect.poll(async () => textOf(await relay.stream("piped").history())).toBe("Piped.");
});
