import { simulateReadableStream, streamText } from "ai";
import { MockLanguageModelV4 } from "ai/test";
import OpenAI from "openai";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { startStandIn } from "../../demo/stand-in/index.ts";
import { approve, cancel, transcript } from "../../src/client/index.ts";
import { createRelay } from "../../src/server/index.ts";
import { readUi } from "../support/chat-clients.ts";
import { textOf } from "../support/events.ts";
import { chatTurn, geminiTurn } from "../support/frames.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let worker, azure, upstream, relay;
beforeAll(async () => {
  [azure, upstream] = await Promise.all([startStandIn(), startUpstream()]);
  worker = await startRelay({ UPSTREAMS: { azure: azure.upstream, mock: { url: upstream.url } }, ...azure.secrets });
  relay = createRelay({ url: worker.url, key: API_KEY });
});
afterAll(() => Promise.all([worker.stop(), azure.close(), upstream.stop()]));

const ASKING = [{ approve: [{ server: "post", name: "mail", arguments: {}, output: "sent" }] }, { say: "Sent." }];
const eventsOf = (stream, options) => Array.fromAsync(relay.subscribe(stream, options));

async function waiting(script) {
  const { id: stream } = worker.stream();
  const agent = azure.addAgent(script);
  const { cursor } = await relay.run(stream, { upstream: "azure", ...agent.start("Hello"), message: true });
  const [call] = (await eventsOf(stream, { after: cursor, until: "action" })).at(-1).data.action.toolCalls;
  return { stream, agent, toolCallId: call.id };
}

describe("createRelay", () => {
  it("takes a run through a tool round, reads it back and deletes it", async () => {
    const { stream, toolCallId } = await waiting([{ call: [{ name: "tide", arguments: {} }] }, { say: "At noon." }]);
    await relay.publish(stream, { kind: "app.progress", data: 50 });
    const response = await relay.toolOutputs(
      stream,
      { outputs: [{ toolCallId, output: "12:00" }] },
      { format: "events" },
    );
    expect(await response.text()).toContain('"kind":"run.completed"');
    expect((await relay.transcript(stream)).runs).toMatchObject([
      { input: [{ text: "Hello" }], parts: [{ call: { output: "12:00" } }, { text: "At noon." }] },
    ]);
    expect(await relay.status(stream)).toMatchObject({ exists: true, upstream: { name: "azure" } });
    await relay.delete(stream);
    expect((await relay.status(stream)).exists).toBe(false);
  });

  it("throws the relay's code and message", async () => {
    const { stream } = await waiting(ASKING);
    await relay.cancel(stream);
    await expect(relay.cancel(stream)).rejects.toMatchObject({ name: "ClientError", code: "no_run", status: 409 });
    await expect(relay.publish(stream, { kind: "note", data: 1 })).rejects.toThrow(/kind: expected "user.message"/);
    expect(() => createRelay({ url: worker.url })).toThrow("`key` is missing");
    expect(() => createRelay({ HUB: {}, EDGE: {} })).toThrow('"workerd" condition');
  });

  it("starts a run once, though the relay's first answer is lost", async () => {
    let requests = 0;
    const losing = async (url, init) => {
      const response = await fetch(url, init);
      return ++requests === 1 ? Promise.reject(new TypeError("fetch failed")) : response;
    };
    const agent = azure.addAgent([{ say: "Once." }]);
    const unlucky = createRelay({ url: worker.url, key: API_KEY, fetch: losing });
    await unlucky.run(worker.stream().id, { upstream: "azure", ...agent.start() });
    expect([requests, agent.runs.length]).toEqual([2, 1]);
  });

  it("detects every dialect in a run, and gives an SDK its base URL", async () => {
    const [own, proxied] = [worker.stream().id, worker.stream().id];
    const { path } = upstream.scene((_seen, reply, count) =>
      reply.sse((count === 1 ? geminiTurn : chatTurn)({ say: ["Hi."] })),
    );
    await relay.run(own, { upstream: "mock", path, body: {} });
    const client = new OpenAI({ baseURL: relay.proxyUrl(proxied, "mock") + path, apiKey: API_KEY });
    await Array.fromAsync(await client.chat.completions.create({ stream: true }));
    for (const stream of [own, proxied]) expect(textOf(await eventsOf(stream, { until: "run" }))).toBe("Hi.");
  });

  it("refuses to ingest a provider's refusal", async () => {
    const refusal = Response.json({ error: "Bad key." }, { status: 401 });
    await expect(relay.ingest("refused", refusal)).rejects.toMatchObject({ upstreamStatus: 401 });
  });
});

it.each([
  ["a response", (result) => result.toUIMessageStreamResponse()],
  ["chunks", (result) => result.toUIMessageStream()],
])("gives an AI SDK app fan-out and resume for its UI stream, as %s", async (_form, uiStreamOf) => {
  const halfway = Promise.withResolvers();
  const chunks = [
    { type: "text-start", id: "0" },
    { type: "text-delta", id: "0", delta: "High water " },
    { type: "text-delta", id: "0", delta: "is at noon." },
    { type: "text-end", id: "0" },
    { type: "finish", finishReason: { unified: "stop" }, usage: { inputTokens: {}, outputTokens: {} } },
  ];
  const pausing = new TransformStream({
    async transform(chunk, controller) {
      if (chunk === chunks[2]) await halfway.promise;
      controller.enqueue(chunk);
    },
  });
  const model = new MockLanguageModelV4({
    doStream: async () => ({ stream: simulateReadableStream({ chunks }).pipeThrough(pausing) }),
  });
  const stream = worker.stream();
  const early = await stream.ws();
  const ingested = relay.ingest(stream.id, uiStreamOf(streamText({ model, prompt: "When is high water?" })));
  await early.until("message.delta");
  const reloaded = await relay.resume(stream.id);
  halfway.resolve();
  expect((await readUi(await reloaded.text())).message.parts).toMatchObject([{ text: "High water is at noon." }]);
  expect((await ingested).warnings).toEqual([]);
  await early.until("run.completed");
  expect(textOf(early.all)).toBe("High water is at noon.");
});

describe("the client, with a token", () => {
  async function browserOf(stream, can) {
    return { url: worker.url, stream, token: (await relay.token(stream, { can })).token };
  }

  it("approves, and reads the transcript in a library's shape", async () => {
    const { stream, toolCallId } = await waiting(ASKING);
    const address = await browserOf(stream, ["approve"]);
    await expect(cancel(address)).rejects.toMatchObject({ code: "forbidden" });
    const { cursor } = await approve({ ...address, approvals: [{ toolCallId, approve: true }] });
    await eventsOf(stream, { after: cursor, until: "run" });
    expect((await transcript(address)).runs[0].parts[0].call).toMatchObject({ approved: true, output: "sent" });
    const { messages } = await transcript({ ...address, format: "ai-sdk" });
    expect(messages.map(({ role }) => role)).toEqual(["user", "assistant"]);
  });

  it("cancels", async () => {
    const { stream, agent } = await waiting(ASKING);
    await cancel(await browserOf(stream, ["cancel"]));
    await expect.poll(() => agent.runs[0].state.status).toBe("cancelled");
  });
});
