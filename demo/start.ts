// `npm start`: the relay under `wrangler dev`, with a stand-in agent that keeps a public stream busy.
import { join } from "node:path";
import { styleText } from "node:util";
import { messageOf } from "../src/base/errors.ts";
import { type Json, lookup } from "../src/base/json.ts";
import { Backend } from "./backend.ts";
import { chatAgent } from "./chat-agent.ts";
import { CONVERSATIONS } from "./conversations.ts";
import { checkPort, quit, readPort, startDevServer, tieToProcess } from "./dev-server.ts";
import { demoVars, ensureLocalVars, itemsOf, secretsFile } from "./local-vars.ts";
import { keepRunsGoing } from "./show.ts";
import { type ScriptWriter, startStandIn } from "./stand-in/index.ts";

/** The name of both the upstream and the public stream. */
const DEMO = "demo";
const AGENT_ID = "asst_demo";
const RUN = { upstream: DEMO, path: "/threads/runs", body: { assistant_id: AGENT_ID } };
const PACE_MS = 45;

/** One run on each of these streams gives the overview something to show: a wait, a failure and two answers. */
const QUESTION_BY_STREAM = {
  "booking-17": "Book a table for two tonight",
  "nightly-report": "fail",
  "support-4711": "Tell me a long story",
  "support-4712": "Hello there",
};

const QUESTIONS = Object.keys(CONVERSATIONS);

const agent: ScriptWriter = (prompt, earlier) =>
  lookup(CONVERSATIONS, prompt || QUESTIONS[0]) ?? chatAgent(prompt, earlier);

const asking = (content: string): Json => ({
  ...RUN,
  body: { ...RUN.body, thread: { messages: [{ role: "user", content }] } },
  message: true,
});

function welcome(url: string, run: Json): string {
  const events = `${url}/v1/streams/${DEMO}/events`;
  const heading = (text: string): string => styleText("bold", text);
  return `
The relay is running, and a stand-in agent is talking on the public stream "${DEMO}". Ctrl-C stops both.
The key for everything else is RELAY_API_KEY in ${secretsFile()}.

${heading("Dashboard")}
  ${styleText("cyan", `${url}/#stream=${DEMO}`)}
  ${styleText("cyan", `${url}/`)} shows the overview of all streams, once you give it the key.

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
  process.chdir(join(import.meta.dirname, ".."));
  const port = readPort();
  await checkPort(port);
  const local = ensureLocalVars();
  const standIn = await startStandIn();
  standIn.addAgent(agent, { id: AGENT_ID, paceMs: PACE_MS });

  const server = startDevServer(port, demoVars(local, standIn, DEMO));
  const tie = tieToProcess(server);

  try {
    const url = `http://localhost:${await server.listening}`;
    const backendOf = (stream: string): Backend => new Backend(url, itemsOf(local.RELAY_API_KEY)[0] ?? "", stream);
    // If the relay refuses its settings, its reason is of more use than a welcome.
    await backendOf(DEMO).state();
    console.log(welcome(url, RUN));
    // A stream that is still busy with a run from an earlier start refuses, and is in the overview already.
    await Promise.allSettled(
      Object.entries(QUESTION_BY_STREAM).map(([stream, question]) => backendOf(stream).start(asking(question))),
    );
    await keepRunsGoing(backendOf(DEMO), QUESTIONS.map(asking));
  } catch (error) {
    if (tie.isStopping) return;
    console.error(`The relay does not work yet: ${messageOf(error)}\nIts local secrets are in ${secretsFile()}.`);
    process.exitCode = 1;
    tie.stop();
  }
}

await main().catch((error: unknown) => quit(messageOf(error)));
