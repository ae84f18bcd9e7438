// `npm run example`: examples/chat under `wrangler dev`, on a stand-in agent unless a real one is configured.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { styleText } from "node:util";
import { messageOf } from "../src/base/errors.ts";
import { chatAgent } from "./chat-agent.ts";
import { checkPort, quit, readPort, startDevServer, tieToProcess } from "./dev-server.ts";
import { ensureLocalVars } from "./local-vars.ts";
import { startStandIn } from "./stand-in/index.ts";

const PACE_MS = 35;

async function standInSettings(): Promise<{ vars: Record<string, string>; flags: string[] }> {
  const standIn = await startStandIn();
  const { id } = standIn.addAgent(chatAgent, { paceMs: PACE_MS });
  // The stand-in forgets its threads when it stops, so the conversations go with it.
  const storage = mkdtempSync(join(tmpdir(), "relay-example-"));
  process.on("exit", () => rmSync(storage, { recursive: true, force: true }));
  const vars = { UPSTREAMS: JSON.stringify({ azure: standIn.upstream }), AGENT_ID: id, ...standIn.secrets };
  return { vars, flags: [`--persist-to=${storage}`] };
}

async function main(): Promise<void> {
  process.chdir(join(import.meta.dirname, "../examples/chat"));
  const port = readPort();
  await checkPort(port, "npm run example");
  const isReal = Boolean(ensureLocalVars().UPSTREAMS);
  const { vars, flags } = isReal ? { vars: {}, flags: [] } : await standInSettings();
  const server = startDevServer(port, vars, flags);
  tieToProcess(server);
  const url = styleText("cyan", `http://localhost:${await server.listening}`);
  const agent = isReal ? "the agent in examples/chat/wrangler.toml" : "a stand-in agent";
  console.log(`\nThe chat example is running on ${agent}. Ctrl-C stops it.\n\n  ${url}\n`);
}

await main().catch((error: unknown) => quit(messageOf(error)));
