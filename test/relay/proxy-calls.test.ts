// Several streamed calls on one stream, as an agent framework makes them. test/frameworks has the real ones.

import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, it } from "vitest";
import { textOf, transcriptOf } from "../support/events.ts";
import { chatTurn, geminiChunk } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const auth = { type: "entra", tenantId: "tenant", clientId: "c", secret: "SECRET", authority: upstream.url };
  const UPSTREAMS = { mock: { url: upstream.url }, signed: { url: upstream.url, auth } };
  UPSTREAMS.orphaned = { url: upstream.url, auth: { ...auth, tenantId: "silent" } };
  relay = await startRelay({ UPSTREAMS, SECRET: "client-secret-0123456789" });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const user = (content) => ({ role: "user", content });
const agent = (name, ...messages) => ({
  stream: true,
  messages: [{ role: "system", content: `You are ${name}.` }, ...messages],
  tools: [{ type: "function", function: { name: `tool_of_${name}` } }],
});

const QUESTION = user("Where to?");
const CALLING = chatTurn({ id: "calling", calls: [{ id: "call_1", name: "ask", arguments: "{}" }] });
const ROUND = [
  { role: "assistant", tool_calls: [{ id: "call_1" }] },
  { role: "tool", tool_call_id: "call_1", content: "North." },
];
const saying = (text) => (reply) => reply.sse(chatTurn({ id: text, say: [text] }));

/** The upstream answers its requests with `answers`, one after the other. */
function conversation(answers, { route = "/chat/completions", name = "mock" } = {}) {
  const { path, requests } = upstream.scene((seen, reply, count) => answers[count - 1](reply, seen));
  const stream = relay.stream();
  function open(body, { headers, signal } = {}) {
    const init = { method: "POST", body: JSON.stringify(body), signal };
    const all = { ...WITH_KEY, "content-type": "application/json", "relay-message": "true", ...headers };
    return fetch(`${stream.url}/proxy/${name}${path}${route}`, { ...init, headers: all });
  }
  async function ask(body, options?) {
    const response = await open(body, options);
    return { status: response.status, isLogged: !response.headers.has("relay-log"), text: await response.text() };
  }
  /** Each run's status and questions. */
  const runs = () =>
    expect.poll(async () =>
      transcriptOf(await stream.history()).map(({ status, input = [] }) => [status, ...input.map(({ text }) => text)]),
    );
  return { stream, requests, open, ask, runs };
}

it.each([
  ["another agent's", agent("titler", user("A brief."))],
  ["an identical", agent("lead", QUESTION)],
])("passes %s call on while the run's caller still reads, and leaves that caller its bytes", async (_whose, body) => {
  const [frames, passed] = [chatTurn({ say: ["Go ", "north."] }), Promise.withResolvers()];
  const slowly = async (reply) => {
    await reply.write(frames.slice(0, 2).join(""));
    await passed.promise;
    await reply.sse(frames.slice(2));
  };
  const { stream, open, ask, runs } = conversation([slowly, saying("Aside.")]);
  const first = await open(agent("lead", QUESTION));
  expect(await ask(body)).toEqual({ status: 200, isLogged: false, text: expect.stringContaining("Aside.") });
  passed.resolve();
  expect(await first.text()).toBe(frames.join(""));
  await runs().toEqual([["completed", "Where to?"]]);
  expect(textOf(await stream.history())).toBe("Go north.");
});

it("makes one run of ten calls that come at once, and answers all of them", async () => {
  const arrived = Promise.withResolvers();
  const answer = async (reply) => {
    if (requests.length === 10) arrived.resolve();
    await arrived.promise;
    await saying("Hi.")(reply);
  };
  const { ask, runs, requests } = conversation(Array(10).fill(answer));
  const answers = await Promise.all(Array.from({ length: 10 }, (_, at) => ask(agent("worker", user(`Task ${at}`)))));
  expect(answers.filter(({ status, text }) => status === 200 && text.includes("Hi."))).toHaveLength(10);
  await runs().toEqual([["completed", `Task ${answers.findIndex(({ isLogged }) => isLogged)}`]]);
});

it("interrupts the run of a caller who has hung up and asks again", async () => {
  const endless = async (reply, seen) => {
    for (; !seen.closed; await sleep(10)) await reply.write(chatTurn({ say: ["On "] })[1]);
  };
  const { open, ask, runs, requests } = conversation([endless, saying("South.")]);
  const stop = new AbortController();
  await open(agent("lead", QUESTION), { signal: stop.signal });
  stop.abort();
  expect(await ask(agent("lead", user("Rather south?")))).toMatchObject({ status: 200, isLogged: true });
  await runs().toEqual([
    ["cancelled", "Where to?"],
    ["completed", "Rather south?"],
  ]);
  await expect.poll(() => requests[0].closed).toBe(true);
});

it("leaves a run that the backend has started alone", async () => {
  const { stream, ask } = conversation([saying("Aside.")]);
  const { path } = upstream.scene((_seen, reply) => reply.write(chatTurn({ say: ["Busy"] })[1]));
  await stream.post("runs", { upstream: "mock", path, body: {} });
  expect(await ask(agent("lead", QUESTION))).toMatchObject({ status: 200, isLogged: false });
  expect(await stream.history("kinds=run.cancelled")).toEqual([]);
});

it("keeps a sub-agent out of the log, also after a restart, and goes on with its parent", async () => {
  const { stream, ask, runs } = conversation([(reply) => reply.sse(CALLING), saying("Secret."), saying("North.")]);
  await ask(agent("lead", QUESTION));
  await runs().toEqual([["requires_action", "Where to?"]]);
  await stream.abortHub();
  expect(await ask(agent("helper", user("A secret brief.")))).toMatchObject({ status: 200, isLogged: false });
  await ask(agent("lead", QUESTION, ...ROUND));
  await runs().toEqual([["completed", "Where to?"]]);
  expect(JSON.stringify(await stream.history())).not.toMatch(/secret/i);
});

it("continues the run with a handoff that comes before the last body has closed, and that retells its call", async () => {
  const transfer = { functionCall: { name: "transfer_to_agent", args: { agentName: "writer" } } };
  const last = geminiChunk([transfer], { finishReason: "STOP" }, { responseId: "first" });
  const answer = geminiChunk([{ text: "North." }], { finishReason: "STOP" }, { responseId: "second" });
  const route = "/models/m:streamGenerateContent?alt=sse";
  const { stream, open, ask, runs } = conversation([(reply) => reply.write(last), (reply) => reply.sse(answer)], {
    route,
  });
  const bodyOf = (name, ...texts) => ({
    systemInstruction: { parts: [{ text: `You are ${name}.` }] },
    contents: texts.map((text) => ({ role: "user", parts: [{ text }] })),
  });
  const first = await open(bodyOf("lead", "Where to?"));
  const retold = "For context: [lead] called tool `transfer_to_agent`.";
  expect(await ask(bodyOf("writer", "Where to?", retold))).toEqual({ status: 200, isLogged: true, text: answer });
  expect(await first.text()).toBe(last);
  await runs().toEqual([["completed", "Where to?"]]);
  expect(textOf(await stream.history())).toBe("North.");
});

it("logs the question once for two agents that answer it one after the other", async () => {
  const { ask, runs } = conversation([saying("Draft."), saying("Final.")]);
  await ask(agent("drafter", QUESTION));
  await ask(agent("editor", QUESTION, { role: "assistant", content: "Draft." }));
  await runs().toEqual([["completed", "Where to?"], ["completed"]]);
});

it("answers a question that is too long to be logged", async () => {
  const { ask, runs } = conversation([saying("Long.")]);
  expect(await ask(agent("lead", user("word ".repeat(300_000))))).toMatchObject({ status: 200, isLogged: true });
  await runs().toEqual([["completed"]]);
});

const refusing = (status) => (reply) => reply.json(status, { error: { message: "Not now." } });
const RETRY = { headers: { "x-stainless-retry-count": "1" } };

it("keeps one run through a 429 in each round, and through a title call between the tries", async () => {
  const answers = [refusing(429), saying("Title."), (reply) => reply.sse(CALLING), refusing(529), saying("North.")];
  const { ask, runs } = conversation(answers);
  const [first, second] = [agent("lead", QUESTION), agent("lead", QUESTION, ...ROUND)];
  const statuses = [];
  for (const call of [[first], [agent("titler", user("A brief."))], [first, RETRY], [second], [second, RETRY]]) {
    statuses.push((await ask(...call)).status);
  }
  expect(statuses).toEqual([429, 200, 200, 529, 200]);
  await runs().toEqual([["completed", "Where to?"]]);
});

it("tells subscribers that the second round was refused", async () => {
  const { stream, ask, runs } = conversation([(reply) => reply.sse(CALLING), refusing(400)]);
  await ask(agent("lead", QUESTION));
  expect(await ask(agent("lead", QUESTION, ...ROUND))).toMatchObject({
    status: 400,
    text: '{"error":{"message":"Not now."}}',
  });
  await runs().toEqual([["failed", "Where to?"]]);
  expect(await stream.history("kinds=run.failed")).toMatchObject([{ data: { error: { code: "upstream_error" } } }]);
});

const grant = (reply) => reply.json(200, { access_token: "token-0123456789", expires_in: 3600 });

it("signs in once for calls on ten cold streams", async () => {
  const signIn = upstream.scene((_seen, reply) => sleep(200).then(() => grant(reply)), "tenant");
  const streams = Array.from({ length: 10 }, () => conversation([saying("Hi.")], { name: "signed" }));
  const answers = await Promise.all(streams.map(({ ask }) => ask(agent("lead", QUESTION))));
  expect([answers.map(({ status }) => status), signIn.requests.length]).toEqual([Array(10).fill(200), 1]);
});

it("signs in itself when the Hub whose sign-in it waited for is reset", async () => {
  const signIn = upstream.scene((_seen, reply, count) => count > 1 && grant(reply), "silent");
  const [doomed, other] = [0, 1].map(() => conversation([saying("Hi.")], { name: "orphaned" }));
  const lost = doomed.ask(agent("lead", QUESTION));
  await expect.poll(() => signIn.requests).toHaveLength(1);
  const answer = other.ask(agent("lead", QUESTION));
  await doomed.stream.abortHub();
  expect([(await lost).status, (await answer).status, signIn.requests.length]).toEqual([503, 200, 2]);
});
