// `npm start`: the relay under `wrangler dev`, with a stand-in agent that keeps a public stream busy.
import { join } from "node:path";
import { parseArgs, styleText } from "node:util";
import { messageOf } from "../base/errors.ts";
import type { Json } from "../base/json.ts";
import { quote } from "../base/text.ts";
import { Backend } from "./backend.ts";
import { CONVERSATIONS } from "./conversations.ts";
import { checkPort, startDevServer } from "./dev-server.ts";
import { demoVars, ensureLocalVars, itemsOf, secretsFile } from "./local-vars.ts";
import { keepRunsGoing } from "./show.ts";
import { type Script, startStandIn } from "./stand-in/index.ts";

/** The name of both the upstream and the public stream. */
const DEMO = "demo";
const AGENT_ID = "asst_demo";
const RUN = { upstream: DEMO, path: "/threads/runs", body: { assistant_id: AGENT_ID } };
const PACE_MS = 45;

function readPort(): number {
  const { port = process.env.PORT || "8787" } = parseArgs({ options: { port: { type: "string" } } }).values;
  if (/^\d+$/.test(port) && Number(port) < 2 ** 16) return Number(port);
  throw new Error(`The port must be a number up to 65535, not ${quote(port)}.`);
}

function inTurn(scripts: readonly Script[]): () => Script {
  let played = 0;
  return () => scripts[played++ % scripts.length] ?? [];
}

function welcome(url: string, run: Json): string {
  const events = `${url}/v1/streams/${DEMO}/events`;
  const heading = (text: string): string => styleText("bold", text);
  return `
The relay is running, and a stand-in agent is talking on the public stream "${DEMO}". Ctrl-C stops both.
The key for everything else is RELAY_API_KEY in ${secretsFile()}.

${heading("Dashboard")}
  ${styleText("cyan", `${url}/#stream=${DEMO}`)}

${heading("In a terminal")}
  curl -N "${events}?after=run"

${heading("In a browser's console")}
  new EventSource("${events}?after=run&kinds=message.delta").onmessage = (e) => console.log(JSON.parse(e.data).data.text)

${heading("A run on a stream of your own")}, which waits for you to answer its tool call
  . ./${secretsFile()}
  curl ${url}/v1/streams/mine/runs -H "Authorization: Bearer $RELAY_API_KEY" -H "Content-Type: application/json" -d '${JSON.stringify(run)}'
`;
}

async function main(): Promise<void> {
  process.chdir(join(import.meta.dirname, "../.."));
  const port = readPort();
  await checkPort(port);
  const local = ensureLocalVars();
  const standIn = await startStandIn();
  standIn.addAgent(inTurn(CONVERSATIONS), { id: AGENT_ID, paceMs: PACE_MS });

  const server = startDevServer(port, demoVars(local, standIn, DEMO));
  let stopping = false;
  const stop = (): void => {
    stopping = true;
    server.stop();
  };
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, stop);
  void server.exited.then(() => (stopping ? process.exit() : quit("`wrangler dev` has stopped.")));

  try {
    const url = `http://localhost:${await server.listening}`;
    const backend = new Backend(url, itemsOf(local.RELAY_API_KEY)[0] ?? "", DEMO);
    // If the relay refuses its settings, its reason is of more use than a welcome.
    await backend.state();
    console.log(welcome(url, RUN));
    await keepRunsGoing(backend, RUN);
  } catch (error) {
    if (stopping) return;
    console.error(`The relay does not work yet: ${messageOf(error)}\nIts local secrets are in ${secretsFile()}.`);
    process.exitCode = 1;
    stop();
  }
}

function quit(message: string): never {
  console.error(message);
  process.exit(1);
}

await main().catch((error: unknown) => quit(messageOf(error)));
