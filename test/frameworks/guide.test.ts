// The guide's backend in a project of its own, from nothing but its three code blocks.

import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { tempFolder } from "../../harness/leftovers.ts";
import { ROOT } from "../../harness/workerd.ts";
import { dependencies } from "../../package.json";
import { asked } from "../support/chat-backend.ts";
import { responsesTurn } from "../support/frames.ts";
import { runProgram, snippet } from "../support/snippets.ts";
import { startUpstream } from "../support/upstream.ts";
import { wranglerDev } from "../support/wrangler-dev.ts";

const project = tempFolder();

/** Entra's sign-in, and an agent that looks up the weather and then repeats what it was told. */
function foundry({ path, body, headers }, reply) {
  if (path.endsWith("/token")) return reply.json(200, { access_token: "entra-token", expires_in: 3600 });
  const isAgent = body.agent_reference?.name === "AGENT" && !body.model;
  if (!isAgent || headers.authorization !== "Bearer entra-token") return reply.json(400, { error: { message: "No." } });
  const [id, { output }] = [`resp_${crypto.randomUUID()}`, body.input.at(-1)];
  const calls = [{ id: "call_1", name: "get_weather", arguments: '{"city":"Porto"}' }];
  return reply.sse(responsesTurn(output ? { id, say: [`Told ${JSON.parse(output).celsius}.`] } : { id, calls }));
}

function link(name, from = ROOT) {
  mkdirSync(join(project, "node_modules", name, ".."), { recursive: true });
  symlinkSync(join(from, "node_modules", name), join(project, "node_modules", name));
}

let upstream, scene;
beforeAll(async () => {
  upstream = await startUpstream();
  scene = upstream.scene(foundry);
  execFileSync("npm", ["run", "build"], { cwd: ROOT });
  for (const name of ["package.json", "dist"]) {
    cpSync(join(ROOT, name), join(project, "node_modules/agent-stream-relay", name), { recursive: true });
  }
  for (const name of [...Object.keys(dependencies), "vite"]) link(name);
  link("@cloudflare/vite-plugin", import.meta.dirname);

  const mock = upstream.url + scene.path;
  const config = snippet("chat-config")
    .replace("https://RESOURCE.services.ai.azure.com", mock)
    .replace('type = "entra"', `$&, authority = "${mock}"`);
  writeFileSync(join(project, "package.json"), '{"type":"module"}');
  writeFileSync(join(project, "worker.ts"), snippet("chat-worker"));
  writeFileSync(join(project, "wrangler.toml"), config);
  execFileSync("sh", ["-ec", snippet("chat-secrets").replace("=SECRET", "=client-secret")], { cwd: project });
});
afterAll(() => upstream.stop());

async function underWrangler() {
  const { url, stop } = await wranglerDev(project);
  onTestFinished(stop);
  return url;
}

async function underVite() {
  const config = `import { cloudflare } from "@cloudflare/vite-plugin";
    export default { plugins: [cloudflare({ inspectorPort: false })] };`;
  writeFileSync(join(project, "vite.config.js"), config);
  const vite = [join(project, "node_modules/vite/bin/vite.js"), "--host=127.0.0.1", "--port=0"];
  const output = runProgram(process.execPath, vite, { cwd: project, env: { NO_COLOR: "1" } });
  await expect.poll(output, { timeout: 90_000 }).toMatch(/Local: +http\S+\//);
  return /Local: +(http\S+)\//.exec(output())[1];
}

it.each([
  ["wrangler dev", underWrangler],
  ["Cloudflare's Vite plugin", underVite],
])("answers with its tool, remembers, lists and deletes under %s", async (_name, start) => {
  const api = `${await start()}/api/chat`;
  const get = async (route) => (await fetch(`${api}/${route}`)).json();
  const ask = async (text) => {
    const body = JSON.stringify({ id: "trip", ...asked(text) });
    return (await fetch(api, { method: "POST", headers: { "content-type": "application/json" }, body })).text();
  };
  expect(await ask("Weather?")).toContain("Told 21.");
  for (const answer of await Promise.all([ask("And now?"), ask("And now?")])) expect(answer).toContain("Told 21.");
  expect(scene.requests.at(-2).body.input.map(({ content }) => content)).toEqual([
    ...["Weather?", "Told 21.", "And now?", "Told 21."],
    "And now?",
  ]);

  const { stream, token } = await get("trip/access");
  expect((await get(`v1/streams/${stream}/transcript?token=${token}`)).runs).toHaveLength(3);
  expect((await get("chats")).chats).toMatchObject([{ id: "trip", title: "Weather?" }]);
  expect([(await fetch(`${api}/trip`, { method: "DELETE" })).status, await get("chats")]).toEqual([204, { chats: [] }]);
});
