import { cpSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { snippet } from "../support/snippets.ts";
import { itWorksInstalled, KEY, ROOT, run } from "./installed.ts";
import { installOldestNode, OLDEST_NODE } from "./oldest-node.ts";

describe("the package, installed from `npm pack`", () => {
  const { project, serve, addAgent } = itWorksInstalled(async (sources) => {
    symlinkSync(join(ROOT, "node_modules"), join(sources, "node_modules"));
    await run(sources, "npm", "pack");
    return join(
      sources,
      readdirSync(sources).find((name) => name.endsWith(".tgz")),
    );
  });

  it("holds built files only, and none of the demo", () => {
    const installed = join(project, "node_modules/agent-stream-relay");
    expect(readdirSync(installed).filter((name) => !/^(README\.md|LICENSE)$/.test(name))).toEqual([
      "dist",
      "package.json",
    ]);
    expect(readdirSync(join(installed, "dist"))).not.toContain("demo");
  });

  describe(`on Node ${OLDEST_NODE}`, () => {
    let onOldestNode;
    beforeAll(async () => {
      const PATH = `PATH=${await installOldestNode()}:${process.env.PATH}`;
      onOldestNode = (...command) => run(project, "env", PATH, `RELAY_API_KEY=${KEY}`, ...command);
    });

    it("answers a chat's request with a tool round, and reads it with the client", async () => {
      const agent = addAgent([
        { call: [{ name: "double", arguments: { number: 21 } }] },
        { react: ([output]) => [{ say: `Got ${output}` }] },
      ]);
      cpSync(join(import.meta.dirname, "chatter.mjs"), join(project, "chatter.mjs"));
      const printed = await onOldestNode("node", "chatter.mjs", await serve("plain-worker"), KEY, agent.id);
      expect(JSON.parse(printed)).toMatchObject({
        version: expect.stringMatching(`^v${OLDEST_NODE}\\.`),
        streamed: expect.stringContaining('"finishReason":"stop"'),
        lastKind: "run.completed",
        runs: [{ input: [{ text: "Double 21" }], parts: [{ call: { name: "double" } }, { text: 'Got {"twice":42}' }] }],
        chats: [{ id: "sums", title: "Double 21" }],
      });
    });

    it("passes `check`, its WebSocket included, on a relay under a prefix", async () => {
      const command = snippet("check-command")
        .trim()
        .replace(/http\S+/, `${await serve("mounted-worker")}/relay`);
      // If the package had no such command, npx would look for one in the registry.
      const printed = await onOldestNode("npm_config_offline=true", "sh", "-c", `node --version && ${command} --quick`);
      expect(printed).toMatch(new RegExp(`^v${OLDEST_NODE}\\..*\nok +WebSocket.*10 passed, 0 failed, 1 skipped`, "s"));
    });
  });
});
