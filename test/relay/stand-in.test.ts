import { AgentsClient } from "@azure/ai-agents";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { SCOPE } from "../../demo/stand-in/entra.ts";
import { INSTRUCTIONS, type Script, type StandIn, startStandIn, textsOf } from "../../demo/stand-in/index.ts";
import { textOf } from "../support/events.ts";
import { type Relay, startRelay } from "../support/relay.ts";

const SOURCE = { title: "Tides", url: "https://example.com/tides" };
const SCRIPT: Script = [
  { call: [{ name: "get_tide", arguments: { port: "Brest" } }] },
  { say: ["High water is at noon", SOURCE, "."] },
];
const [TEXT] = textsOf(SCRIPT);
const PROMPT = "When is high water?";

let azure: StandIn;
let relay: Relay;
let client: AgentsClient;

function signIn(fields = {}) {
  const { tenantId, clientId: client_id, clientSecret: client_secret } = azure.entra;
  const form = { grant_type: "client_credentials", client_id, client_secret, scope: SCOPE, ...fields };
  const url = new URL(`/${tenantId}/oauth2/v2.0/token`, azure.endpoint);
  return fetch(url, { method: "POST", body: new URLSearchParams(form) });
}

const bearer = async () => `Bearer ${(await (await signIn()).json()).access_token}`;

beforeAll(async () => {
  azure = await startStandIn();
  relay = await startRelay({ UPSTREAMS: { azure: azure.upstream }, ...azure.secrets });
  // The SDK sends a credential's token over TLS only, so on loopback a policy adds it.
  const policy = {
    name: "signIn",
    async sendRequest(request, next) {
      request.headers.set("authorization", await bearer());
      return next(request);
    },
  };
  const additionalPolicies = [{ policy, position: "perCall" }];
  client = new AgentsClient(azure.endpoint, undefined, { allowInsecureConnection: true, additionalPolicies });
});

afterAll(() => Promise.all([relay.stop(), azure.close()]));

const eventsOf = async (call) => Array.fromAsync(await call.stream());
const dataOf = (events, name) => events.filter(({ event }) => event === name).map(({ data }) => data);

/** The SDK's run, up to where it waits. */
async function sdkWaiting(agent, threadId?) {
  const call = threadId
    ? client.runs.create(threadId, agent.id)
    : client.runs.createThreadAndRun(agent.id, { thread: { messages: [{ role: "user", content: PROMPT }] } });
  return dataOf(await eventsOf(call), "thread.run.requires_action")[0];
}

function sdkSubmit({ threadId, id, requiredAction }) {
  const outputs = requiredAction.submitToolOutputs.toolCalls.map((call) => ({ toolCallId: call.id, output: "12:00" }));
  return eventsOf(client.runs.submitToolOutputs(threadId, id, outputs));
}

/** The relay's run, up to where it waits. */
async function relayWaiting(start) {
  const stream = relay.stream();
  const listener = await stream.sse();
  expect((await stream.post("runs", { upstream: "azure", ...start })).status).toBe(202);
  const [{ id: toolCallId }] = (await listener.until("run.requires_action")).data.action.toolCalls;
  return { stream, listener, toolCallId };
}

/** An agent's requests, without the ids and times that differ from run to run. */
const requestsOf = ({ requests }) =>
  JSON.parse(JSON.stringify(requests.map(({ at: _at, ...rest }) => rest)).replace(/_[0-9a-f]{24}/g, "_ID"));

const twins = (options?) => [azure.addAgent(SCRIPT, options), azure.addAgent(SCRIPT, options)];

describe("the stand-in service", () => {
  it("takes Azure's own client through a tool-calling run", async () => {
    const thread = await client.threads.create();
    await client.messages.create(thread.id, "user", PROMPT);
    const run = await sdkWaiting(azure.addAgent(SCRIPT), thread.id);
    expect(run).toMatchObject({ instructions: INSTRUCTIONS, tools: [{ function: { name: "get_tide" } }] });
    expect(run.requiredAction.submitToolOutputs.toolCalls).toMatchObject([
      { type: "function", function: { name: "get_tide", arguments: '{"port":"Brest"}' } },
    ]);

    const events = await sdkSubmit(run);
    // The SDK hands over the bare text of an event that it cannot read.
    expect(events.filter(({ data }) => typeof data === "string")).toEqual([{ event: "done", data: "[DONE]" }]);
    expect(events[0].event).toBe("thread.run.step.completed");
    const pieces = dataOf(events, "thread.message.delta").map(({ delta }) => delta.content[0].text.value);
    expect(pieces.join("")).toBe(TEXT);
    expect(await client.runs.get(thread.id, run.id)).toMatchObject({ status: "completed" });

    const [answer, question] = await Array.fromAsync(client.messages.list(thread.id));
    expect(question.content).toMatchObject([{ text: { value: PROMPT } }]);
    const { value, annotations } = answer.content[0].text;
    expect(annotations).toMatchObject([{ urlCitation: SOURCE }]);
    expect(value.slice(annotations[0].startIndex, annotations[0].endIndex)).toBe(annotations[0].text);
  });

  it("goes on with a run that nobody reads, and lists a message without content until it is whole", async () => {
    const { id } = azure.addAgent([{ say: "word ".repeat(30) }], { paceMs: 100 });
    const run = await client.runs.createThreadAndRun(id, {});
    const messages = () => Array.fromAsync(client.messages.list(run.threadId));
    await expect.poll(messages, { timeout: 30_000 }).toMatchObject([{ status: "in_progress", content: [] }]);
    await expect.poll(messages, { timeout: 30_000 }).toMatchObject([{ status: "completed", content: [{}] }]);
  });

  it("refuses what Azure refuses, in errors that the client can read", async () => {
    const agent = azure.addAgent(SCRIPT);
    const { threadId, id } = await sdkWaiting(agent);
    const refusal = (call) => call.then(undefined, (error) => `${error.statusCode} ${error.details.error.message}`);
    expect(await refusal(client.runs.get(threadId, "run_none"))).toMatch(/^404 No run found/);
    expect(await refusal(client.runs.create(threadId, agent.id))).toMatch(/^400 .* already has an active run/);
    const outputs = [{ toolCallId: "call_none", output: "" }];
    expect(await refusal(client.runs.submitToolOutputs(threadId, id, outputs))).toMatch(/^400 Expected tool_outputs/);
  });

  it("needs an api-version, and a token that its own sign-in gave", async () => {
    const statusOf = async (query, authorization) =>
      (await fetch(`${azure.endpoint}/threads${query}`, { method: "POST", headers: { authorization } })).status;
    expect(await statusOf("?api-version=v1", await bearer())).toBe(200);
    expect(await statusOf("", await bearer())).toBe(400);
    expect(await statusOf("?api-version=v1", `Bearer ${azure.entra.clientSecret}`)).toBe(401);
    expect(await (await signIn({ client_secret: "wrong" })).json()).toMatchObject({ error: "invalid_client" });
  });
});

describe("the relay sends what Azure's client sends", () => {
  it("to start a run on a new thread and submit tool outputs", async () => {
    const [ours, theirs] = twins();
    await sdkSubmit(await sdkWaiting(theirs));
    const { stream, listener, toolCallId } = await relayWaiting(ours.start(PROMPT));
    await stream.post("tool-outputs", { outputs: [{ toolCallId, output: "12:00" }] });
    await listener.until("run.completed");
    expect(textOf(listener.events)).toBe(TEXT);
    expect(requestsOf(ours)).toEqual(requestsOf(theirs));
    expect(ours.requests).toHaveLength(2);
  });

  it("to start a run on a thread that exists and cancel it", async () => {
    const [ours, theirs] = twins();
    const run = await sdkWaiting(theirs, (await client.threads.create()).id);
    await client.runs.cancel(run.threadId, run.id);
    const path = `/threads/${(await client.threads.create()).id}/runs`;
    const { stream, listener } = await relayWaiting({ path, body: { assistant_id: ours.id } });
    await stream.post("cancel");
    await listener.until("run.cancelled");
    expect(requestsOf(ours)).toEqual(requestsOf(theirs));
    expect(ours.runs[0].state.status).toBe("cancelled");
  });

  it("to read a run, its steps and its messages, page by page", async () => {
    const [ours, theirs] = twins({ pageSize: 1 });
    const run = await sdkWaiting(theirs);
    await sdkSubmit(run);
    const page = { order: "asc", limit: 100 };
    await client.runs.get(run.threadId, run.id);
    // This version of the SDK does not follow `has_more` by itself.
    const [step] = await Array.fromAsync(client.runSteps.list(run.threadId, run.id, page));
    await Array.fromAsync(client.runSteps.list(run.threadId, run.id, { ...page, after: step.id }));
    await Array.fromAsync(client.messages.list(run.threadId, { ...page, runId: run.id }));

    const { stream, listener, toolCallId } = await relayWaiting(ours.start(PROMPT));
    await listener.until("stream.done");
    ours.interrupt("cut", 1);
    await stream.post("tool-outputs", { outputs: [{ toolCallId, output: "12:00" }] });
    await listener.until("run.completed");
    expect(requestsOf(ours).slice(-4)).toEqual(requestsOf(theirs).slice(-4));
  });

  // The SDK has no MCP approvals yet, so this body is the one in Azure's REST specification.
  it("or, to approve a call, what the REST API documents", async () => {
    const agent = azure.addAgent([{ approve: [{ server: "harbour", name: "book", arguments: {}, output: "Booked" }] }]);
    const { stream, listener, toolCallId } = await relayWaiting(agent.start());
    await stream.post("tool-outputs", { approvals: [{ toolCallId, approve: true }] });
    expect((await listener.until("step.completed")).data.toolCalls).toMatchObject([{ type: "mcp", output: "Booked" }]);
    expect(agent.requests[1].body).toEqual({
      tool_approvals: [{ tool_call_id: toolCallId, approve: true }],
      stream: true,
    });
  });
});
