// The manual's bridges, each with its real framework on a scripted model.

import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { afterAll, beforeAll, expect, it, vi } from "vitest";
import { z } from "zod";
import { createRelay } from "../../src/server/index.ts";
import { chatTurn, INSTRUCTIONS } from "../support/frames.ts";
import { API_KEY, type Relay, startRelay } from "../support/relay.ts";
import { snippet } from "../support/snippets.ts";
import { startUpstream } from "../support/upstream.ts";

vi.stubEnv("MASTRA_TELEMETRY_DISABLED", "1");
vi.stubEnv("OPENAI_AGENTS_DISABLE_TRACING", "1");
vi.stubEnv("LANGSMITH_TRACING", "false");

const call = { id: "c1", name: "tide", arguments: '{"port":"Brest"}' };
const schema = z.object({ port: z.string() });
const execute = async ({ port }) => `low at ${port}`;

let mock, baseURL;
let worker: Relay;

beforeAll(async () => {
  [mock, worker] = await Promise.all([startUpstream(), startRelay()]);
  const model = mock.scene(({ body }, reply) => {
    const hasResult = body.messages.some(({ role }) => role === "tool");
    const turn = hasResult ? { say: ["Low ", "tide."] } : { say: ["Wait."], calls: [call] };
    return reply.sse(chatTurn({ id: crypto.randomUUID(), ...turn }));
  });
  baseURL = mock.url + model.path;
});

afterAll(async () => {
  mock?.stop();
  await worker?.stop();
});

/** What each block takes for granted. */
const SCOPES = {
  async "bridge-langgraph"() {
    const [{ createAgent, tool }, { ChatOpenAI }] = await Promise.all([
      import("langchain"),
      import("@langchain/openai"),
    ]);
    const model = new ChatOpenAI({ model: "model-1", apiKey: "none", configuration: { baseURL } });
    const graph = createAgent({ model, systemPrompt: INSTRUCTIONS, tools: [tool(execute, { name: "tide", schema })] });
    return { graph, messages: [{ role: "user", content: "Tide?" }] };
  },

  async "bridge-mastra"() {
    const [{ Agent }, { createTool }] = await Promise.all([import("@mastra/core/agent"), import("@mastra/core/tools")]);
    const model = createOpenAICompatible({ name: "mock", baseURL })("model-1");
    const tide = createTool({ id: "tide", description: "The tide", inputSchema: schema, execute });
    const agent = new Agent({ id: "desk", name: "desk", instructions: INSTRUCTIONS, model, tools: { tide } });
    return { agent, prompt: "Tide?" };
  },

  async "bridge-openai-agents"() {
    const { Agent, OpenAIProvider, run, tool } = await import("@openai/agents");
    const model = await new OpenAIProvider({ baseURL, apiKey: "none", useResponses: false }).getModel("model-1");
    const tide = tool({ name: "tide", description: "The tide", parameters: schema, execute });
    return {
      agent: new Agent({ name: "desk", instructions: INSTRUCTIONS, model, tools: [tide] }),
      prompt: "Tide?",
      run,
    };
  },
};

/** Runs a block whose first line is its one import. */
async function runBlock(name, scope) {
  const [, imported, specifier, code] = /^import \{ (\w+) \} from "(.+?)";(.*)/s.exec(snippet(name));
  const all = { ...scope, [imported]: (await import(specifier))[imported] };
  await new Function(...Object.keys(all), `return (async () => {${code}})()`)(...Object.values(all));
}

it.each(Object.entries(SCOPES))("%s gives one run with its tool round, and no prompt", async (name, scopeOf) => {
  const stream = worker.stream();
  await runBlock(name, { ...(await scopeOf()), relay: createRelay({ url: worker.url, key: API_KEY }), id: stream.id });
  expect((await stream.get("transcript")).body.runs).toMatchObject([
    {
      status: "completed",
      parts: [{ text: "Wait." }, { call: { ...call, output: "low at Brest" } }, { text: "Low tide." }],
    },
  ]);
  expect(JSON.stringify(await stream.history())).not.toContain(INSTRUCTIONS);
});
