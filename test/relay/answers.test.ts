import { HttpAgent } from "@ag-ui/client";
import { afterAll, beforeAll, expect, it } from "vitest";
import { plain, readUi } from "../support/chat-clients.ts";
import { azure, DONE } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: JSON.stringify({ mock: { url: upstream.url } }) });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const a = azure();
const mail = { id: "call_2", type: "mcp", name: "mail", arguments: '{"to":"Ada"}', server_label: "post" };
const required_action = { type: "submit_tool_approval", submit_tool_approval: { tool_calls: [mail] } };

/** One run in three responses: it asks for an output, then for an approval, and then answers. */
const RESPONSES = [
  a.waiting(),
  [
    a.toolStep("completed", [a.call("call_1", "weather", '{"city":"Oslo"}', "cold")]),
    a.run("in_progress"),
    a.toolStep("created", [], "step_mail"),
    a.run("requires_action", { required_action }),
    DONE,
  ],
  [
    a.run("in_progress"),
    a.toolStep("completed", [{ ...mail, output: "sent" }], "step_mail"),
    ...a.openMessage,
    a.delta("Sent."),
    ...a.end("Sent."),
  ],
];

const OUTPUT = { outputs: [{ toolCallId: "call_1", output: "cold" }] };
const APPROVAL = { approvals: [{ toolCallId: "call_2", approve: true }] };

function conversation() {
  const stream = relay.stream();
  const scene = upstream.scene((_seen, reply, count) => reply.sse(RESPONSES[count - 1]));
  return {
    stream,
    scene,
    start: { upstream: "mock", path: `${scene.path}/threads/runs`, body: {}, message: { id: "u1", text: "Hello" } },
  };
}

it("takes a stock HttpAgent through a tool round and an interrupt, to the messages of the transcript", async () => {
  const { stream, start } = conversation();
  const commands = [
    ["runs", start],
    ["tool-outputs", OUTPUT],
    ["tool-outputs", APPROVAL],
  ];
  const backend = () => {
    const [route, body] = commands.shift();
    return fetch(`${stream.url}/${route}?format=ag-ui&until=action`, {
      method: "POST",
      headers: WITH_KEY,
      body: JSON.stringify(body),
    });
  };
  const agent = new HttpAgent({
    url: stream.url,
    fetch: backend,
    initialMessages: [{ id: "u1", role: "user", content: "Hello" }],
  });
  const outcomes: any[] = [];
  agent.subscribe({ onRunFinishedEvent: ({ event }) => void outcomes.push(event.outcome) });

  await agent.runAgent();
  agent.addMessage({ id: "mine", role: "tool", toolCallId: "call_1", content: "cold" });
  await agent.runAgent();
  await agent.runAgent({ resume: [{ interruptId: "call_2", status: "resolved", payload: { approved: true } }] });

  expect(outcomes).toMatchObject([
    { type: "success", pendingToolCallIds: ["call_1"] },
    { type: "interrupt", interrupts: [{ id: "call_2" }] },
    { type: "success" },
  ]);
  const withoutIds = (messages) => plain(messages).map(({ id: _id, ...message }) => message);
  expect(agent.messages.map(({ role }) => role).join()).toBe("user,assistant,tool,assistant,tool,assistant");
  expect(withoutIds(agent.messages)).toEqual(withoutIds((await stream.get("transcript?format=ag-ui")).body.messages));
});

it("builds one UI message across answers, which a replay and the transcript equal", async () => {
  const { stream, start } = conversation();
  const first = stream.post("runs?format=ai-sdk", start);
  await (await stream.sse("until=action")).untilClosed();
  await stream.post("tool-outputs", OUTPUT);
  const asking = (await readUi((await first).text)).message;
  expect(asking.parts.map(({ state }) => state)).toEqual(["output-available", "approval-requested"]);
  expect((await readUi((await stream.get("stream")).text)).message).toEqual(asking);

  const { message } = await readUi((await stream.post("tool-outputs?format=ai-sdk", APPROVAL)).text, asking);
  expect(message.parts.slice(1)).toMatchObject([
    { output: "sent", approval: { approved: true } },
    { type: "step-start" },
    { text: "Sent." },
  ]);
  expect((await readUi((await stream.get("stream?after=run")).text)).message).toEqual(message);
  expect((await stream.get("transcript?format=ai-sdk")).body.messages).toMatchObject([{ id: "u1" }, message]);
});

it("keeps the answer to a token's approval within its ceiling", async () => {
  const { stream, start } = conversation();
  await stream.post("runs?format=events&until=action", start);
  await stream.post("tool-outputs?format=events&until=action", OUTPUT);
  const token = await stream.token({ kinds: ["message.*"], can: ["approve"] });
  const headers = { authorization: `Bearer ${token}` };
  expect((await stream.post("tool-outputs?format=events&raw=true", APPROVAL, headers)).status).toBe(403);
  const { text } = await stream.post("tool-outputs?format=ai-sdk", APPROVAL, headers);
  expect((await readUi(text)).message.parts).toEqual([
    { type: "step-start" },
    { type: "text", text: "Sent.", state: "done" },
  ]);
  expect(text).not.toMatch(/mail|Ada/);
});

it("refuses a bad query before anything starts", async () => {
  const { stream, scene, start } = conversation();
  expect((await stream.post("runs?format=ai-sdk&kinds=mesage", start)).body.error.code).toBe("bad_filter");
  expect([scene.requests, await stream.history()]).toEqual([[], []]);
});

it("gives the latest run for after=run, though its message stands in the middle of the run before", async () => {
  const stream = relay.stream();
  await stream.ingest(RESPONSES[0].join(""));
  await stream.post("publish", { kind: "user.message", data: { id: "u2", text: "And then?" } });
  await stream.ingest([RESPONSES[1][0], ...a.openMessage, ...a.end("First.")].join(""));
  await stream.ingest(azure("run_2").text(["Second."]).join(""));
  expect((await readUi((await stream.get("stream?after=run")).text)).message).toMatchObject({
    id: "run_2",
    parts: [{ text: "Second." }],
  });
  expect((await stream.get("events?after=run&until=run")).text).toMatch(/And then\?.*Second\./s);
});
