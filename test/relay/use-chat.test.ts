import { DefaultChatTransport, readUIMessageStream } from "ai";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { azure, chatTurn, frame, TURNS, words } from "../support/frames.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { pipe } from "../support/upstream.ts";

let relay;
beforeAll(async () => {
  relay = await startRelay({ SUBSCRIBERS_PER_OBJECT: 2 });
});
afterAll(() => relay.stop());

/** What `useChat({ id, resume: true })` does. `message` settles when the stream ends. */
async function attach(stream, credential = API_KEY) {
  const transport = new DefaultChatTransport({
    api: `${relay.url}/v1/streams`,
    headers: { authorization: `Bearer ${credential}` },
  });
  const chunks = await transport.reconnectToStream({ chatId: stream.id });
  const read = async () => {
    let last;
    for await (last of readUIMessageStream({ stream: chunks, terminateOnError: true }));
    return last;
  };
  const message = chunks && read();
  message?.catch(() => {});
  return { message };
}

/** Ingests the first frames, lets `join` attach, then ingests the rest. */
async function inMidRun(frames, count, join) {
  const [stream, source] = [relay.stream(), pipe()];
  const ingested = stream.ingest(source.body);
  source.write(frames.slice(0, count));
  await expect.poll(async () => (await stream.status()).upstream.runId).toBeDefined();
  await stream.history();
  const joined = await join(stream);
  source.write(frames.slice(count));
  source.end();
  await ingested;
  return joined;
}

const a = azure();
const toolRun = [
  ...a.waiting(),
  a.toolStep("completed", [a.call("call_1", "weather", '{"city":"Oslo"}', '{"c":-3}')]),
  ...a.openMessage,
  a.delta("Co"),
  a.delta("ld."),
  ...a.end("Cold."),
];
const weather = { type: "tool-weather", toolCallId: "call_1", input: { city: "Oslo" } };
const cold = { type: "text", text: "Cold.", state: "done" };

it.each(Object.entries(TURNS))("shows a %s run from its start, to readers on Hub and Edge", async (dialect, write) => {
  const cite = { url: "https://example.org", title: "Example" };
  const frames = write({ id: "run_7", think: ["Hm", "."], say: words(30), cite });
  const readers = await inMidRun(frames, 15, (stream) => Promise.all([1, 2, 3].map(() => attach(stream))));
  const reasoning = dialect === "azure-agents" ? [] : [{ type: "reasoning", text: "Hm.", state: "done" }];
  const parts = [
    ...reasoning,
    { type: "text", text: words(30).join(""), state: "done" },
    { type: "source-url", ...cite },
  ];
  for (const { message } of readers) expect(await message).toMatchObject({ id: "run_7", role: "assistant", parts });
});

it("ends with the right tool and text parts, wherever in a tool round it attaches", async () => {
  for (let count = 1; count < toolRun.length - 1; count++) {
    const { message } = await inMidRun(toolRun, count, attach);
    expect((await message).parts, `after ${count}`).toMatchObject([
      { ...weather, state: "output-available", output: { c: -3 } },
      cold,
    ]);
  }
});

it("finishes at tool calls that only a new run can answer", async () => {
  const { message } = await inMidRun(
    chatTurn({ calls: [{ id: "call_1", name: "weather", arguments: '{"city":"Oslo"}' }] }),
    2,
    attach,
  );
  expect((await message).parts).toMatchObject([{ ...weather, state: "input-available" }]);
});

it.each([
  [["message.delta"], [cold]],
  [["message.completed"], [cold]],
  [["step.delta"], [{ ...weather, state: "input-available" }]],
  [["step.completed"], [{ ...weather, state: "output-available" }]],
  [["run.*"], [{ ...weather, state: "input-available" }]],
])("breaks no part in half under the ceiling %j", async (kinds, parts) => {
  const { message } = await inMidRun(toolRun, 4, async (stream) => attach(stream, await stream.token({ kinds })));
  expect((await message).parts).toMatchObject(parts);
});

describe("shows as an error", () => {
  it("a cut upstream", async () => {
    const { message } = await inMidRun([...a.opening, a.delta("Co")], 4, attach);
    await expect(message).rejects.toThrow("ended before its run");
  });

  it("a connection that the relay ends in mid-text", async () => {
    const stream = relay.stream();
    await stream.ingest(a.waiting().join(""));
    const { message } = await attach(stream);
    await stream.delete();
    await expect(message).rejects.toThrow("The stream was deleted.");
  });
});

it("answers 204 when no run is active", async () => {
  const stream = relay.stream();
  expect((await attach(stream)).message).toBeNull();
  await stream.ingest(a.text(["a"]).join("") + frame("note", 1));
  expect((await attach(stream)).message).toBeNull();
});

it("frames the stream as the AI SDK specifies", async () => {
  const listener = await inMidRun(a.text(["a"]), 4, (stream) => stream.ui());
  await listener.untilClosed();
  expect(listener.headers["x-vercel-ai-ui-message-stream"]).toBe("v1");
  expect(listener.all.map(({ type }) => type)).toEqual([
    "start",
    "text-start",
    "text-delta",
    "text-end",
    "finish",
    "[DONE]",
  ]);
});
