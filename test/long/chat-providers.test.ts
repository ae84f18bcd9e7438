// `createChat` answers the rounds of the agent servers and the hosted agents, with a tool behind an approval.

import { HttpAgent } from "@ag-ui/client";
import { Chat } from "@ai-sdk/react";
import { DefaultChatTransport, lastAssistantMessageIsCompleteWithApprovalResponses } from "ai";
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from "vitest";
import { connectChat } from "../../src/client/index.ts";
import { createChat, createRelay } from "../../src/server/index.ts";
import { API } from "../support/chat-backend.ts";
import { functionStep, outputStep } from "../support/hosted-frames.ts";
import { claudeSession, geminiInteractions, userMessage } from "../support/hosted-servers.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { a2a, a2aTurn, langgraph, langgraphTurn, numbered } from "../support/server-frames.ts";
import { startUpstream } from "../support/upstream.ts";

let worker, upstream, relay;
beforeAll(async () => {
  upstream = await startUpstream();
  worker = await startRelay({ UPSTREAMS: { mock: { url: upstream.url } } });
  relay = createRelay({ url: worker.url, key: API_KEY });
});
afterAll(() => Promise.all([worker.stop(), upstream.stop()]));

const CALL = { id: "c1", name: "refund", arguments: '{"euros":5}' };
const verdictOn = (body) => (JSON.stringify(body).includes("Refunded 5.") ? "Done." : "No result.");

const twoTurns = (turn) => (seen, reply, count) =>
  reply.sse(turn(count === 1 ? { calls: [CALL] } : { say: [verdictOn(seen.body)] }));

function a2aRequest({ message, runs }) {
  const taskId = runs.at(-1)?.action ? runs.at(-1).id : undefined;
  const params = { message: { messageId: message.id, taskId, role: "ROLE_USER", parts: [{ text: message.text }] } };
  return { body: { jsonrpc: "2.0", id: 1, method: "SendStreamingMessage", params } };
}

const graphRequest = ({ messages }) => ({
  path: "/threads/thread_1/runs/stream",
  body: { assistant_id: "agent", input: { messages } },
});

const PROVIDERS = {
  a2a: [twoTurns(a2aTurn), a2aRequest],
  langgraph: [twoTurns(langgraphTurn), graphRequest],
  "gemini-interactions": [
    geminiInteractions((body) => [body.previous_interaction_id ? outputStep([verdictOn(body)]) : functionStep(CALL)])
      .handle,
    ({ message }) => ({ path: "/interactions", body: { model: "model-1", input: message.text } }),
  ],
  "claude-managed-agents": [
    claudeSession(async ({ call, wait, say }) => {
      const ids = await call({ type: "agent.custom_tool_use", name: "refund", input: { euros: 5 } });
      await say(verdictOn(await wait(ids)));
    }).handle,
    ({ message }) => ({ path: "/sessions/sesn_1/events", body: { events: [userMessage(message.text)] } }),
  ],
};

function backendOn(handle, requestOf) {
  const requests: any[] = [];
  // A graph's thread is new, so it has no state yet.
  const scene = upstream.scene((seen, reply) =>
    seen.path.endsWith("/state") ? reply.json(404, {}) : handle(seen, reply, requests.push(seen)),
  );
  const refund = vi.fn(({ euros }) => `Refunded ${euros}.`);
  const backend = createChat(relay, {
    user: () => "ada",
    run(turn) {
      const { path = "", body } = requestOf(turn);
      return { upstream: "mock", path: scene.path + path, body };
    },
    tools: { refund: { run: refund, needsApproval: true } },
  });
  const fetch = (url, init) => backend.fetch(new Request(url, init));
  const page = new Chat({
    transport: new DefaultChatTransport({ api: API, fetch }),
    sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithApprovalResponses,
  });
  return { refund, fetch, page, requests };
}

it.each(Object.keys(PROVIDERS))("runs an approved tool for %s", async (name) => {
  const { refund, page } = backendOn(...PROVIDERS[name]);
  await page.sendMessage({ text: "Refund" });
  expect(refund).not.toHaveBeenCalled();
  const { approval } = page.lastMessage.parts.find(({ state }) => state === "approval-requested");
  await page.addToolApprovalResponse({ id: approval.id, approved: true });
  await expect.poll(() => [page.status, page.lastMessage.parts.at(-1).text]).toEqual(["ready", "Done."]);
  expect(refund).toHaveBeenCalledOnce();
});

it("passes an AG-UI client's approval to a graph, and runs none of the calls that the graph holds", async () => {
  const g = langgraph();
  const tool_calls = [
    { id: "c1", name: "book", args: {} },
    { id: "c2", name: "refund", args: { euros: 5 } },
  ];
  const asking = numbered([
    g.start,
    g.updates("model", [g.ai("m1", "", { tool_calls })]),
    g.interrupt({ id: "i1", value: { action_requests: [{ name: "book", args: {} }] } }),
    g.end(),
  ]);
  const results = tool_calls.map(({ id }) => ({ id, output: "ok" }));
  const { refund, fetch, requests } = backendOn(
    (_seen, reply, count) => reply.sse(count === 1 ? asking : langgraphTurn({ id: "g2", results, say: ["Booked."] })),
    graphRequest,
  );
  const agent = new HttpAgent({ url: API, threadId: "graph", fetch });
  const onRunFinishedEvent = vi.fn();
  agent.addMessage({ id: "u1", role: "user", content: "Book" });
  await agent.runAgent({}, { onRunFinishedEvent });
  const [{ id: interruptId }] = onRunFinishedEvent.mock.lastCall[0].event.outcome.interrupts;
  await agent.runAgent({ resume: [{ interruptId, status: "resolved", payload: { approved: true } }] });
  expect(JSON.stringify(requests[1].body.command)).toContain('"approve"');
  expect([agent.messages.at(-1).content, refund.mock.calls.length]).toEqual(["Booked.", 0]);
});

it("takes the user's next message as the answer to an agent's question", async () => {
  const a = a2a();
  const asking = [a.task("submitted"), a.status("input_required", a.message("q", "Which day?"))];
  const { fetch, requests } = backendOn(
    (_seen, reply, count) => reply.sse(count === 1 ? asking : a2aTurn({ say: ["Booked."] })),
    a2aRequest,
  );
  const page = connectChat(Chat, { id: "question", api: API, fetch });
  onTestFinished(() => page.dispose());
  const texts = () => page.messages.flatMap(({ parts }) => parts.flatMap(({ text }) => text ?? []));
  await page.sendMessage({ text: "Book" });
  await expect.poll(texts).toEqual(["Book", "Which day?"]);
  await page.sendMessage({ text: "Friday" });
  await expect.poll(() => texts().sort()).toEqual(["Book", "Booked.", "Friday", "Which day?"]);
  expect(requests[1].body.params.message.taskId).toBe("task_1");
});
