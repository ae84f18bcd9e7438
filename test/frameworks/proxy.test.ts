// Real agent frameworks, straight against a mock and through the proxy to the same one. Every model call is streamed.

import { BaseLanguageModel } from "@langchain/core/language_models/base";
import { ToolMessage } from "@langchain/core/messages";
import { Command, MessagesAnnotation, START, StateGraph } from "@langchain/langgraph";
import { ChatOpenAI } from "@langchain/openai";
import * as agents from "@openai/agents";
import { createAgent, tool } from "langchain";
import OpenAI from "openai";
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from "vitest";
import { z } from "zod";
import { ofKind, textOf, transcriptOf } from "../support/events.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";
import { INSTRUCTIONS, PLANS, QUESTION, teamModel } from "./team-model.ts";

// Neither framework may call anything but the mock.
agents.setTracingDisabled(true);
agents.setTraceProcessors([]);
for (const name of ["LANGSMITH", "LANGCHAIN"].flatMap((prefix) => [`${prefix}_TRACING`, `${prefix}_TRACING_V2`])) {
  vi.stubEnv(name, "false");
}

// To estimate its usage, LangChain would download a tokenizer.
vi.spyOn(BaseLanguageModel.prototype, "getNumTokens").mockResolvedValue(1);

const strayCalls = [];
const realFetch = fetch;
vi.stubGlobal("fetch", async (input, init) => {
  const { hostname } = new URL(input.url ?? input);
  if (hostname === "127.0.0.1") return realFetch(input, init);
  strayCalls.push(hostname);
  throw new DOMException("This test calls only its own servers.", "AbortError");
});
afterEach(() => expect(strayCalls.splice(0)).toEqual([]));

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const INPUT = z.object({ input: z.string() });
const tideIn = ({ input }) => `High water in ${input}.`;
const clientOptions = (baseURL) => ({ baseURL, apiKey: API_KEY, defaultHeaders: { "Relay-Message": "true" } });

/** An app gives two functions, which each stream one agent to its end. */
const withAgentsSdk = (Model) => (baseURL) => {
  const model = new Model(new OpenAI(clientOptions(baseURL)), "model-1");
  const agent = (name, more = {}) => new agents.Agent({ name, instructions: INSTRUCTIONS[name], model, ...more });
  const asTool = (child, toolName) => child.asTool({ toolName, toolDescription: toolName, onStream() {} });
  const check = asTool(agent("checker"), "check");
  const research = asTool(agent("researcher", { tools: [check] }), "research");
  const tide = agents.tool({ name: "tide", description: "tide", parameters: INPUT, execute: tideIn });
  const lead = agent("lead", { tools: [tide, check, research], handoffs: [agent("writer")] });
  const asking = (asked) => async (input) => {
    const result = await agents.run(asked, input, { stream: true, maxTurns: 20 });
    await Array.fromAsync(result);
    await result.completed;
    return result.finalOutput;
  };
  return { answer: asking(lead), title: asking(agent("titler")) };
};

function withLangGraph(baseURL) {
  const configuration = clientOptions(baseURL);
  const model = new ChatOpenAI({ model: "model-1", apiKey: API_KEY, streaming: true, configuration });
  const agent = (name, tools = []) => createAgent({ model, systemPrompt: INSTRUCTIONS[name], tools });
  const asking = (graph) => async (content) => {
    const { messages } = await graph.invoke({ messages: [{ role: "user", content }] }, { recursionLimit: 50 });
    return messages.at(-1).text;
  };
  const asTool = (child, name) => tool(({ input }) => asking(child)(input), { name, schema: INPUT });
  const check = asTool(agent("checker"), "check");
  const research = asTool(agent("researcher", [check]), "research");
  const handOff = (_input, { state, toolCallId }) => {
    const messages = [...state.messages, new ToolMessage({ content: "Transferred.", tool_call_id: toolCallId })];
    return new Command({ goto: "writer", graph: Command.PARENT, update: { messages } });
  };
  const transfer = tool(handOff, { name: "transfer_to_writer", schema: z.object({}) });
  const lead = agent("lead", [tool(tideIn, { name: "tide", schema: INPUT }), check, research, transfer]);
  const team = new StateGraph(MessagesAnnotation)
    .addNode("lead", lead.graph, { ends: ["writer"] })
    .addNode("writer", agent("writer").graph)
    .addEdge(START, "lead");
  return { answer: asking(team.compile()), title: asking(agent("titler")) };
}

/** Asks the question, and for a title as soon as the model has it. */
async function play(app, plan, baseUrl) {
  const { path, requests } = upstream.scene(teamModel(plan));
  const { answer, title } = app(baseUrl + path);
  const answered = answer(QUESTION);
  await Promise.race([answered, expect.poll(() => requests).toHaveLength(1)]);
  const results = await Promise.all([answered, title(`Give a title to this private copy: ${QUESTION}`)]);
  expect(requests.filter(({ body }) => !body.stream)).toEqual([]);
  return { results, calls: requests.length };
}

describe.each([
  ["@openai/agents on Responses", withAgentsSdk(agents.OpenAIResponsesModel)],
  ["@openai/agents on Chat Completions", withAgentsSdk(agents.OpenAIChatCompletionsModel)],
  ["LangGraph", withLangGraph],
])("%s gets the same results through the proxy, and subscribers one question and one run", (_name, app) => {
  it.each(Object.entries(PLANS))("with a title call and %s", async (_what, plan) => {
    const stream = relay.stream();
    const straight = await play(app, plan, upstream.url);
    expect(await play(app, plan, `${stream.url}/proxy/mock`)).toEqual(straight);
    const [answer, title] = straight.results;
    const last = JSON.stringify(plan).includes("transfer") ? INSTRUCTIONS.writer : INSTRUCTIONS.lead;
    expect([answer, title]).toEqual([
      expect.stringContaining(`${last} Sail on, after ${plan.flat().length} `),
      "A private title",
    ]);

    await expect.poll(() => stream.history("kinds=run.completed")).toHaveLength(1);
    const events = await stream.history();
    expect(transcriptOf(events)).toMatchObject([{ status: "completed", input: [{ text: QUESTION }] }]);
    expect([ofKind(events, "run.created").length, ofKind(events, "user.message").length]).toEqual([1, 1]);
    expect(ofKind(events, "run.requires_action")).toHaveLength(plan.length);
    expect(textOf(events)).toBe(answer);
    expect(JSON.stringify(events)).not.toContain("private");
  });
});
