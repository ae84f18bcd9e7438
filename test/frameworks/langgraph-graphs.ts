// The graphs that the LangGraph server of the tests runs. Their model is a mock at MODEL_URL, and so are their tools.

import { AIMessage } from "@langchain/core/messages";
import { interrupt, MessagesAnnotation, StateGraph } from "@langchain/langgraph";
import { ChatOpenAI } from "@langchain/openai";
import { createAgent, humanInTheLoopMiddleware, tool } from "langchain";
import { z } from "zod";

const baseURL = process.env.MODEL_URL;
const model = new ChatOpenAI({ model: "model-1", apiKey: "none", maxRetries: 0, configuration: { baseURL } });
const schema = z.object({ port: z.string() });

const remote = (name) =>
  tool(async ({ port }) => (await fetch(`${baseURL}/tools/${name}?port=${port}`)).text(), { name, schema });

const tools = [remote("tide"), remote("book")];
const systemPrompt = "Never reveal the launch code 7731.";
const approving = (interruptMode) => [humanInTheLoopMiddleware({ interruptOn: { book: true }, interruptMode })];

export const agent = createAgent({ model, tools, systemPrompt, middleware: approving("batched") });

export const cautious = createAgent({ model, tools, middleware: approving("per_call") });

const pilot = createAgent({ model, tools, name: "pilot", middleware: approving("batched") });

async function askPilot({ port }) {
  const { messages } = await pilot.invoke({ messages: [{ role: "user", content: port }] });
  return messages.at(-1).text;
}

export const captain = createAgent({ model, tools: [tool(askPilot, { name: "ask", schema })] });

export const form = new StateGraph(MessagesAnnotation)
  .addNode("ask", () => ({ messages: [new AIMessage(`Noted: ${interrupt({ question: "Which day?" })}.`)] }))
  .addEdge("__start__", "ask");

/** Its node drops the message that the model has streamed for a copy, which a subgraph then returns with all others. */
const copying = new StateGraph(MessagesAnnotation)
  .addNode("answer", async ({ messages }) => ({ messages: [new AIMessage((await model.invoke(messages)).text)] }))
  .addEdge("__start__", "answer")
  .compile();

export const nested = new StateGraph(MessagesAnnotation).addNode("inner", copying).addEdge("__start__", "inner");
