// LangGraph's development server on loopback, as a program. It keeps its threads in the folder that it is run in.

import { join } from "node:path";
import { startServer } from "@langchain/langgraph-api/server";

const file = join(import.meta.dirname, "langgraph-graphs.ts");
const graphs = Object.fromEntries(
  ["agent", "cautious", "captain", "form", "nested"].map((name) => [name, `${file}:${name}`]),
);
const { host } = await startServer({ host: "127.0.0.1", port: 0, nWorkers: 8, cwd: process.cwd(), graphs });
process.send(Number(host.split(":")[1]));
process.on("disconnect", () => process.exit());
