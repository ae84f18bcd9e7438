// The guide's two ways for a `streamText` route, on the AI SDK's real provider for Chat Completions.

import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { convertToModelMessages, isStepCount, jsonSchema, streamText } from "ai";
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest";
import { createChat, createRelay } from "../../src/server/index.ts";
import { API, asked, calling, saying } from "../support/chat-backend.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { snippet } from "../support/snippets.ts";
import { startUpstream } from "../support/upstream.ts";

let worker, upstream, relay, route;
beforeAll(async () => {
  upstream = await startUpstream();
  route = upstream.scene(undefined);
  worker = await startRelay({ UPSTREAMS: { "my-chat": { url: upstream.url + route.path, dialect: "ai-sdk" } } });
  relay = createRelay({ url: worker.url, key: API_KEY });
});
afterAll(() => Promise.all([worker.stop(), upstream.stop()]));

function modelOf(handle) {
  const { path, requests } = upstream.scene(handle);
  return { model: createOpenAICompatible({ name: "mock", baseURL: upstream.url + path })("model-1"), requests };
}

/** Says its first words and then nothing, as a model does that thinks. */
const halting = (_seen, reply) => reply.write(saying("Half").slice(0, 2).join(""));
const mute = () => {};

describe("ingest", () => {
  const sourceOf = (model) => (abortSignal) => streamText({ model, prompt: "Go", abortSignal }).toUIMessageStream();

  it.each([
    ["cancel", "has begun", halting],
    ["cancel", "has sent nothing", mute],
    ["delete", "has begun", halting],
  ])("closes the model's connection within a second of a %s, when the model %s", async (command, _when, handle) => {
    const { model, requests } = modelOf(handle);
    const stream = worker.stream();
    const listener = await stream.ws();
    const ingested = relay.ingest(stream.id, sourceOf(model));
    await listener.until(handle === mute ? "run.created" : "message.delta");
    await expect.poll(() => requests.length).toBe(1);
    await relay[command](stream.id);
    await expect.poll(() => requests[0].closed, { timeout: 1000 }).toBe(true);
    expect([(await ingested).cancelled, (await relay.resume(stream.id)).status]).toEqual([true, 204]);

    const next = await relay.ingest(stream.id, sourceOf(modelOf((_seen, reply) => reply.sse(saying("Whole"))).model));
    expect([next.cancelled, (await relay.transcript(stream.id)).runs.at(-1).status]).toEqual([undefined, "completed"]);
  });

  it("stops the source of a refused ingest, and that of an interrupted one", async () => {
    const [first, second] = [modelOf(halting), modelOf((_seen, reply) => reply.sse(saying("Whole")))];
    const stream = worker.stream();
    const listener = await stream.ws();
    const ingested = relay.ingest(stream.id, sourceOf(first.model));
    await listener.until("message.delta");
    const refused = vi.fn(() => new ReadableStream());
    await expect(relay.ingest(stream.id, refused)).rejects.toMatchObject({ code: "run_active" });
    expect([refused.mock.calls[0][0].aborted, first.requests[0].closed]).toEqual([true, false]);

    await relay.ingest(stream.id, sourceOf(second.model), { ifBusy: "interrupt" });
    await expect.poll(() => first.requests[0].closed).toBe(true);
    expect((await ingested).cancelled).toBe(true);
    expect((await relay.transcript(stream.id)).runs.map(({ status }) => status)).toEqual(["cancelled", "completed"]);
  });

  it("cancels a source that is a response, and one that is still being opened", async () => {
    const { path, requests } = upstream.scene(halting);
    for (const source of [await fetch(upstream.url + path), () => new Promise(() => {})]) {
      const { id } = worker.stream();
      const ingested = relay.ingest(id, source);
      await expect.poll(async () => (await relay.status(id)).upstream.state).toBe("streaming");
      await relay.cancel(id);
      expect((await ingested).cancelled).toBe(true);
    }
    await expect.poll(() => requests[0].closed).toBe(true);
  });

  it("throws what the source throws, and leaves the stream free", async () => {
    const { id } = worker.stream();
    await expect(relay.ingest(id, async () => new Response("", { status: 401 }))).rejects.toMatchObject({
      upstreamStatus: 401,
    });
    await expect.poll(async () => (await relay.status(id)).upstream.state).toBe("idle");
  });
});

it("serves a route as the upstream of createChat, with its own tools, its history and Stop", async () => {
  const turns = [calling(["weather"]), saying("Sunny.")];
  const { model, requests } = modelOf((seen, reply, count) =>
    count > 2 ? halting(seen, reply) : reply.sse(turns[count - 1]),
  );
  route.handle = async (seen, reply) => {
    const left = new AbortController();
    const watch = setInterval(() => seen.closed && left.abort(), 10);
    const result = streamText({
      model,
      messages: await convertToModelMessages(seen.body.messages),
      tools: { weather: { inputSchema: jsonSchema({ type: "object" }), execute: () => ({ celsius: 21 }) } },
      stopWhen: isStepCount(5),
      abortSignal: left.signal,
    });
    for await (const piece of result.toUIMessageStreamResponse().body) await reply.write(piece);
    clearInterval(watch);
    await reply.sse();
  };
  const chat = createChat(relay, { user: () => "ada", ...new Function(`return {${snippet("chat-on-route")}}`)() });
  const post = (text) => {
    const body = JSON.stringify({ id: "a", ...asked(text) });
    return chat.fetch(new Request(API, { method: "POST", headers: { "content-type": "application/json" }, body }));
  };
  expect(await (await post("Weather?")).text()).toContain("Sunny.");
  await post("And tomorrow?");
  await expect.poll(() => requests.length).toBe(3);
  expect(requests[2].body.messages).toMatchObject([
    { content: "Weather?" },
    { tool_calls: [{ function: { name: "weather" } }] },
    { role: "tool", content: '{"celsius":21}' },
    { content: "Sunny." },
    { content: "And tomorrow?" },
  ]);
  await relay.cancel(await chat.streamOf("ada", "a"));
  await expect.poll(() => requests[2].closed).toBe(true);
});
