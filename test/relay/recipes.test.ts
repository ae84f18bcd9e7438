// Runs the manual's configurations and request bodies, with local servers in place of the providers' hosts.

import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { unstable_readConfig } from "wrangler";
import { startStandIn } from "../../demo/stand-in/index.ts";
import { tempFolder } from "../../harness/leftovers.ts";
import { textOf, transcriptOf } from "../support/events.ts";
import { ALL_TURNS, responseOf } from "../support/frames.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { runScript, snippet } from "../support/snippets.ts";
import { startUpstream } from "../support/upstream.ts";

const CONFIGS = [
  "foundry-config",
  "azure-config",
  "responses-config",
  "anthropic-config",
  "gemini-config",
  "backends-config",
];
const SECRETS = ["AZURE_OPENAI_KEY", "OPENAI_API_KEY", "ANTHROPIC_API_KEY", "GEMINI_API_KEY", "BACKEND_TOKEN"];

function varsIn(...names) {
  const config = join(tempFolder(), "wrangler.toml");
  writeFileSync(config, names.map((name) => snippet(name)).join("\n"));
  return unstable_readConfig({ config }).vars;
}

let relay, azure, provider;
beforeAll(async () => {
  [azure, provider] = await Promise.all([startStandIn(), startUpstream()]);
  const { UPSTREAMS } = varsIn(...CONFIGS, "feed-config");
  UPSTREAMS.readme = varsIn("first-upstream").UPSTREAMS.foundry;
  const { tenantId, clientId, authority, secret } = azure.upstream.auth;
  for (const upstream of Object.values<any>(UPSTREAMS)) {
    upstream.url = upstream.url.replace("https://", `${provider.url}/hosts/`);
    if (upstream.auth.type === "entra") Object.assign(upstream.auth, { tenantId, clientId, authority });
  }
  const secrets = Object.fromEntries(SECRETS.map((name) => [name, `value-of-${name}`]));
  relay = await startRelay({ UPSTREAMS, ...secrets, AZURE_CLIENT_SECRET: azure.secrets[secret] });
});
afterAll(() => Promise.all([relay.stop(), azure.close(), provider.stop()]));

const answering = (frames) => provider.scene((_seen, reply) => reply.sse(frames), "hosts").requests;
const bearer = (secret) => ({ authorization: `Bearer value-of-${secret}` });
const ENTRA = { authorization: expect.stringMatching(/^Bearer ./) };
const PROJECT = "RESOURCE.services.ai.azure.com/api/projects/PROJECT";

it.each([
  ["azure-run", "azure", "azure-agents", `${PROJECT}/threads/runs`, ENTRA],
  ["run-body", "azure", "azure-agents", `${PROJECT}/threads/runs`, ENTRA],
  ["foundry-run", "foundry", "responses", `${PROJECT}/openai/v1/responses`, ENTRA],
  ["foundry-run", "readme", "responses", `${PROJECT}/openai/v1/responses`, ENTRA],
  ["foundry-run", "foundry-hosted", "responses", `${PROJECT}/agents/AGENT/endpoint/protocols/openai/responses`, ENTRA],
  ["responses-run", "openai", "responses", "api.openai.com/v1/responses", bearer("OPENAI_API_KEY")],
  [
    ...["chat-run", "azure-openai", "chat-completions", "RESOURCE.openai.azure.com/openai/v1/chat/completions"],
    { "api-key": "value-of-AZURE_OPENAI_KEY" },
  ],
  [
    ...["anthropic-run", "anthropic", "anthropic", "api.anthropic.com/v1/messages"],
    { "x-api-key": "value-of-ANTHROPIC_API_KEY", "anthropic-version": "2023-06-01" },
  ],
  [
    ...[
      "gemini-run",
      "gemini",
      "gemini",
      "generativelanguage.googleapis.com/v1beta/models/MODEL:streamGenerateContent",
    ],
    { "x-goog-api-key": "value-of-GEMINI_API_KEY" },
  ],
  ["ai-sdk-run", "my-chat", "ai-sdk", "backend.example.com/api/chat", bearer("BACKEND_TOKEN")],
  ["ag-ui-run", "my-agent", "ag-ui", "backend.example.com/agent", bearer("BACKEND_TOKEN")],
])("sends %s to %s, and reads the answer as %s", async (name, upstream, dialect, address, headers) => {
  const requests = answering(ALL_TURNS[dialect]({ say: ["Hi."] }));
  const stream = relay.stream();
  const run = JSON.parse(snippet(name));
  await stream.post("runs?format=events", { ...run, upstream });
  expect(requests).toMatchObject([{ path: `/${address}`, headers, body: run.body }]);
  expect(transcriptOf(await stream.history())).toMatchObject([
    { status: "completed", input: [{ text: "Hello" }], parts: [{ text: "Hi." }] },
  ]);
});

it("follows the feed of a stream that matches", async () => {
  const requests = answering(ALL_TURNS.gemini({ say: ["Working."] }));
  const listener = await relay.stream("job-7").ws();
  await listener.until("run.completed");
  expect(textOf(listener.all)).toContain("Working.");
  expect(requests[0]).toMatchObject({
    path: "/backend.example.com/jobs/job-7/events",
    headers: bearer("BACKEND_TOKEN"),
  });
});

it("takes the API page's answers and events", async () => {
  const output = [
    { type: "function_call", call_id: "call_1", name: "weather", arguments: "{}" },
    { type: "mcp_approval_request", id: "call_2", name: "mail", arguments: "{}" },
  ];
  const requests = answering(responseOf([], { output }));
  const stream = relay.stream();
  await stream.post("runs?format=events&until=action", JSON.parse(snippet("responses-run")));
  expect((await stream.post("tool-outputs", snippet("outputs-body"))).status).toBe(202);
  expect(requests[1].body.input).toMatchObject([{ output: "12 °C" }, { approve: true }]);
  await stream.post("publish", snippet("publish-body"));
  expect(await stream.history("kinds=user.message,app.*")).toMatchObject([{}, ...JSON.parse(snippet("publish-body"))]);
});

it("runs a tool and saves the answer in the webhook's receiver", async () => {
  const WEBHOOK_SECRET = String(execFileSync("sh", ["-c", snippet("webhook-secret").split("\n")[0]])).trim();
  const { pathname } = new URL(varsIn("webhook-config").WEBHOOK_URL);
  // The relay has to know the receiver's address, and the receiver the relay's, so this server stands between them.
  const port = Promise.withResolvers();
  const { path } = provider.scene(async ({ text, headers }, reply) => {
    // The receiver ends with the test, which can be before it has answered the last webhook.
    await fetch(`http://127.0.0.1:${await port.promise}`, { method: "POST", headers, body: text }).then(
      ({ status }) => reply.raw(status, {}),
      reply.cut,
    );
  });
  const hooked = await startRelay({
    UPSTREAMS: { azure: azure.upstream },
    WEBHOOK_URL: provider.url + path + pathname,
    WEBHOOK_SECRET,
    ...azure.secrets,
  });
  onTestFinished(hooked.stop);
  const script = `${snippet("webhook-receiver", hooked.url)}
    import { createServer } from "node:http";
    const runTool = async ({ name }) => "No " + name + " today.";
    const save = async (stream, { parts }) => console.log(stream, parts.at(-1).text);
    const server = createServer(async (body, response) => {
      const request = new Request("http://app.test", { method: "POST", headers: body.headers, body, duplex: "half" });
      response.writeHead((await receive(request)).status).end();
    }).listen(0, "127.0.0.1", () => console.log(server.address().port));`;
  const output = runScript(script, { WEBHOOK_SECRET, RELAY_API_KEY: API_KEY });
  await expect.poll(output).toMatch(/^\d+\n/);
  port.resolve(Number(output()));
  const agent = azure.addAgent([{ call: [{ name: "tide", arguments: {} }] }, { react: ([text]) => [{ say: text }] }]);
  await hooked.stream("harbour").post("runs", { upstream: "azure", ...agent.start() });
  await expect.poll(output).toContain("harbour No tide today.");
});
