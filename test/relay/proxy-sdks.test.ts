// Each vendor's stock client, straight against a local server and through the proxy to the same one.

import Anthropic from "@anthropic-ai/sdk";
import { AgentsClient } from "@azure/ai-agents";
import { GoogleGenAI } from "@google/genai";
import OpenAI, { AzureOpenAI } from "openai";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { SCOPE } from "../../demo/stand-in/entra.ts";
import { startStandIn } from "../../demo/stand-in/index.ts";
import { MiB } from "../../src/base/limits.ts";
import { ofKind, textOf, transcriptOf } from "../support/events.ts";
import { anthropicTurn } from "../support/frames.ts";
import { ANSWER, provider, QUESTION, weatherIn } from "../support/providers.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const PROVIDER_KEY = "provider-key-0123456789";

let relay, upstream, azure;
beforeAll(async () => {
  [upstream, azure] = await Promise.all([startUpstream(), startStandIn()]);
  const mock = { url: upstream.url, auth: { type: "header", name: "provider-key", secret: "PROVIDER_KEY" } };
  const versioned = { ...mock, url: `${upstream.url}/versioned/v1beta` };
  relay = await startRelay({ UPSTREAMS: { mock, versioned, azure: azure.upstream }, PROVIDER_KEY, ...azure.secrets });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop(), azure.close()]));

const defaultHeaders = { "relay-message": "true" };

async function chatWith(client, body) {
  for (const seen = []; ; ) {
    const stream = client.chat.completions.stream(body);
    seen.push(await Array.fromAsync(stream));
    const { message } = (await stream.finalChatCompletion()).choices[0];
    if (!message.tool_calls?.length) return { seen, text: message.content };
    const results = message.tool_calls.map(({ id, function: called }) => {
      return { role: "tool", tool_call_id: id, content: weatherIn(JSON.parse(called.arguments)) };
    });
    body.messages.push(message, ...results);
  }
}

/** An app's tool loop. It gives the final text, and all that the SDK has yielded. */
const APPS = {
  "openai, Chat Completions": [
    "chat-completions",
    (baseURL, apiKey, body) => chatWith(new OpenAI({ baseURL, apiKey, defaultHeaders }), body),
  ],
  "openai, for Azure": [
    "chat-completions",
    (baseURL, apiKey, body) => chatWith(new AzureOpenAI({ baseURL, apiKey, apiVersion: "v1", defaultHeaders }), body),
  ],
  "openai, Responses": [
    "responses",
    async (baseURL, apiKey, body) => {
      const client = new OpenAI({ baseURL, apiKey, defaultHeaders });
      for (const seen = []; ; ) {
        const events = await Array.fromAsync(await client.responses.create({ ...body, stream: true }));
        seen.push(events);
        const { output } = events.at(-1).response;
        if (output[0].type === "message") return { seen, text: output[0].content[0].text };
        const results = output.map(({ call_id, arguments: input }) => {
          return { type: "function_call_output", call_id, output: weatherIn(JSON.parse(input)) };
        });
        body.input.push(...output, ...results);
      }
    },
  ],
  "@anthropic-ai/sdk": [
    "anthropic",
    async (baseURL, apiKey, body) => {
      const client = new Anthropic({ baseURL, apiKey, defaultHeaders });
      for (const seen = []; ; ) {
        const { content, stop_reason } = await client.messages.stream(body).finalMessage();
        seen.push(content);
        if (stop_reason !== "tool_use") return { seen, text: content[0].text };
        const results = content
          .filter(({ type }) => type === "tool_use")
          .map(({ id, input }) => ({ type: "tool_result", tool_use_id: id, content: weatherIn(input) }));
        body.messages.push({ role: "assistant", content }, { role: "user", content: results });
      }
    },
  ],
  "@google/genai": [
    "gemini",
    async (baseUrl, apiKey, { systemInstruction }) => {
      const client = new GoogleGenAI({ apiKey, httpOptions: { baseUrl, headers: defaultHeaders } });
      const chat = client.chats.create({ model: "model-1", config: { systemInstruction } });
      for (let seen = [], message: any = QUESTION; ; ) {
        const [chunk] = await Array.fromAsync(await chat.sendMessageStream({ message }));
        seen.push(chunk.candidates);
        if (!chunk.functionCalls) return { seen, text: chunk.text };
        message = chunk.functionCalls.map(({ name, args }) => {
          return { functionResponse: { name, response: { output: weatherIn(args) } } };
        });
      }
    },
  ],
};

it.each(Object.entries(APPS))("gives %s the same results, and subscribers one run", async (_name, [dialect, app]) => {
  const { path, requests } = upstream.scene(provider(dialect).handle);
  const stream = relay.stream();
  const listener = await stream.sse("until=run");
  const straight = await app(upstream.url + path, "any", provider(dialect).body);
  const proxied = await app(`${stream.url}/proxy/mock${path}`, API_KEY, provider(dialect).body);
  expect(proxied).toEqual(straight);
  expect(proxied.text).toBe(ANSWER);

  const sent = requests.map(({ path, query, text, headers }) => [path, query, text, headers["anthropic-version"]]);
  expect(sent.slice(3)).toEqual(sent.slice(0, 3));
  expect(requests.at(-1).headers["provider-key"]).toBe(PROVIDER_KEY);
  expect(JSON.stringify(requests)).not.toContain(API_KEY);
  await listener.untilClosed();
  expect(transcriptOf(listener.all)).toMatchObject([{ status: "completed", input: [{ text: QUESTION }] }]);
  expect(textOf(listener.all)).toBe(ANSWER);
});

describe("@azure/ai-agents", () => {
  const SCRIPT = [{ call: [{ name: "get_tide", arguments: { port: "Brest" } }] }, { say: "High water is at noon." }];

  /** The SDK sends a credential's token over TLS only, so on loopback a policy adds it. */
  function clientOf(endpoint, token) {
    const sendRequest = (request, next) => {
      request.headers.set("authorization", `Bearer ${token}`);
      return next(request);
    };
    const additionalPolicies = [{ policy: { name: "signIn", sendRequest }, position: "perCall" }];
    return new AgentsClient(endpoint, undefined, { allowInsecureConnection: true, additionalPolicies });
  }

  async function waiting(client, script = SCRIPT, options = {}) {
    const agent = azure.addAgent(script, options);
    const thread = await client.threads.create({ messages: [{ role: "user", content: "When is high water?" }] });
    return { agent, events: await client.runs.create(thread.id, agent.id).stream() };
  }

  const lastRunIn = (events) => events.findLast(({ event }) => /^thread\.run\.\w+$/.test(event)).data;

  function submit(client, events) {
    const { threadId, id, requiredAction } = lastRunIn(events);
    const outputs = requiredAction.submitToolOutputs.toolCalls.map((call) => ({
      toolCallId: call.id,
      output: "12:00",
    }));
    return client.runs.submitToolOutputs(threadId, id, outputs);
  }

  async function toolRound(client) {
    const first = await Array.fromAsync((await waiting(client)).events);
    const second = await Array.fromAsync(await submit(client, first).stream());
    return [...first, ...second].map(({ event, data }) => [event, data.status, data.delta?.content]);
  }

  function proxied() {
    const stream = relay.stream();
    return { stream, client: clientOf(`${stream.url}/proxy/azure`, API_KEY) };
  }

  it("gets the same events through a tool round, and subscribers one run", async () => {
    const { tenantId, clientId: client_id, clientSecret: client_secret } = azure.entra;
    const form = new URLSearchParams({ grant_type: "client_credentials", client_id, client_secret, scope: SCOPE });
    const straight = clientOf(azure.endpoint, azure.entra.grant(tenantId, form).access_token);
    const { stream, client } = proxied();
    expect(await toolRound(client)).toEqual(await toolRound(straight));
    expect(transcriptOf(await stream.history())).toMatchObject([
      { status: "completed", parts: [{ call: { output: "12:00" } }, { text: "High water is at noon." }] },
    ]);
  });

  it("continues the run with outputs that are not streamed", async () => {
    const { stream, client } = proxied();
    const listener = await stream.ws();
    await submit(client, await Array.fromAsync((await waiting(client)).events));
    expect((await listener.untilRunEnds()).kind).toBe("run.completed");
    expect(textOf(listener.all)).toBe("High water is at noon.");
  });

  it.each([
    ["waits", SCRIPT, "run.requires_action"],
    ["streams", [{ say: "word ".repeat(2000) }], "message.delta"],
  ])("ends a run that %s with its own call to cancel", async (_phase, script, moment) => {
    const { stream, client } = proxied();
    const listener = await stream.ws();
    const { agent, events } = await waiting(client, script, { paceMs: 20 });
    const read = Array.fromAsync(events);
    const { threadId, runId } = await listener.until(moment);
    await client.runs.cancel(threadId, runId);
    await Promise.all([read, listener.untilRunEnds()]);
    expect(ofKind(await stream.history(), "run.cancelled")).toMatchObject([{ runId }]);
    expect(agent.requests.filter(({ path }) => path.endsWith("/cancel"))).toHaveLength(1);
  });

  it("does not start a run twice by its own retries", async () => {
    const { client } = proxied();
    const agent = azure.addAgent(SCRIPT);
    agent.refuse({ status: 500 });
    await expect(client.runs.createThreadAndRun(agent.id, {}).stream()).rejects.toThrow();
    expect(agent.requests.map(({ status }) => status)).toEqual([500]);
  });
});

const optionsFor = (baseURL) => ({ baseURL, apiKey: API_KEY, defaultHeaders });
const HI = { messages: [{ role: "user", content: "Hi" }], stream: true };

describe.each([
  ["openai", (baseURL) => new OpenAI(optionsFor(baseURL)).responses.create({ input: "Hi", stream: true })],
  ["@anthropic-ai/sdk", (baseURL) => new Anthropic(optionsFor(baseURL)).messages.create(HI)],
])("the retries of %s", (_name, ask) => {
  const error = { type: "api_error", message: "Something broke." };

  it("do not send a request again after a 500, whose error it gets", async () => {
    const { path, requests } = upstream.scene((_seen, reply) =>
      reply.json(500, { error }, { "x-request-id": "req_7" }),
    );
    const thrown = await ask(`${relay.stream().url}/proxy/mock${path}`).catch((thrown) => thrown);
    expect([thrown.status, thrown.headers.get("x-request-id"), requests.length]).toEqual([500, "req_7", 1]);
    expect(thrown.message).toContain(error.message);
  });

  it.each([
    [429, {}],
    [503, {}],
    [529, {}],
    [500, { "x-should-retry": "true" }],
  ])("go on after a %i with %j, which started nothing, and leave no failed run", async (status, headers) => {
    const { path, requests } = upstream.scene((_seen, reply, count) =>
      count === 1
        ? reply.json(status, { error }, { "retry-after-ms": "1", ...headers })
        : reply.sse(anthropicTurn({ say: ["Hello."] })),
    );
    const stream = relay.stream();
    await Array.fromAsync(await ask(`${stream.url}/proxy/mock${path}`));
    expect(requests).toHaveLength(2);
    await expect
      .poll(async () => transcriptOf(await stream.history()))
      .toMatchObject([{ status: "completed", input: [{ text: "Hi" }] }]);
  });
});

it("gives @anthropic-ai/sdk a batch's results, without sending the relay's key to the provider", async () => {
  const result = { custom_id: "a", result: { type: "succeeded" } };
  const { path, requests } = upstream.scene((seen, reply) => {
    if (seen.path.endsWith("/results")) return reply.raw(200, {}, `${JSON.stringify(result)}\n`);
    return reply.json(200, { id: "batch_1", results_url: `${upstream.url}${path}${seen.path}/results` });
  });
  const client = new Anthropic({ baseURL: `${relay.stream().url}/proxy/mock${path}`, apiKey: API_KEY });
  expect(await Array.fromAsync(await client.messages.batches.results("batch_1"))).toEqual([result]);
  expect(requests.map(({ headers }) => headers["provider-key"])).toEqual([PROVIDER_KEY, PROVIDER_KEY]);
  expect(JSON.stringify(requests)).not.toContain(API_KEY);
});

it("uploads a file in two chunks for @google/genai", async () => {
  const { requests } = upstream.scene(({ headers }, reply) => {
    const command = headers["x-goog-upload-command"];
    const session = `${upstream.url}/versioned/upload/v1beta/files?upload_id=u1`;
    if (command === "start") return reply.json(200, {}, { "x-goog-upload-url": session });
    const status = command.includes("finalize") ? "final" : "active";
    return reply.json(200, { file: { name: "files/f1" } }, { "x-goog-upload-status": status });
  }, "versioned");
  const client = new GoogleGenAI({
    apiKey: API_KEY,
    httpOptions: { baseUrl: `${relay.stream().url}/proxy/versioned` },
  });
  // Its chunks claim to be JSON, and the test's server believes that.
  const file = new Blob([`"${"a".repeat(8 * MiB - 2)}"`, "12"], { type: "text/plain" });
  expect(await client.files.upload({ file })).toMatchObject({ name: "files/f1" });
  expect(requests.map(({ path, query, headers }) => [path, query.upload_id, headers["x-goog-upload-offset"]])).toEqual([
    ["/upload/v1beta/files", undefined, undefined],
    ["/upload/v1beta/files", "u1", "0"],
    ["/upload/v1beta/files", "u1", String(8 * MiB)],
  ]);
  expect(requests.slice(1).map(({ text }) => text.length)).toEqual([8 * MiB, 2]);
});
