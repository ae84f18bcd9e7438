import { afterAll, beforeAll, describe, expect, it, vi } from "vitest";
import { Backend } from "../../demo/backend.ts";
import * as standIn from "../../demo/stand-in/index.ts";
import { isTerminal } from "../../src/events/kinds.ts";
import { argumentsOf, kindsOf, ofKind, range, seqsOf, textOf, transcriptOf } from "../support/events.ts";
import { API_KEY, type Relay, startRelay } from "../support/relay.ts";

const SOURCE = { title: "Tides", url: "https://example.com/tides" };

/** Three responses: text and two function calls, an approval, then text with a citation. */
const SCRIPT: standIn.Script = [
  { say: "One moment, one moment." },
  {
    call: [
      { name: "get_tide", arguments: { port: "Brest 🌊" } },
      { name: "get_wind", arguments: {} },
    ],
  },
  { approve: [{ server: "harbour", name: "book_berth", arguments: { nights: 2 }, output: "Berth 7" }] },
  { say: ["High water is at noon", SOURCE, ", so leave at ten."] },
];

/** `thread.created` and `run.created`. */
const EVENTS_TO_NAME_THE_RUN = 2;

let azure: standIn.StandIn;
let relay: Relay;
let impatient: Relay;
let whole: Awaited<ReturnType<typeof play>>;

beforeAll(async () => {
  azure = await standIn.startStandIn();
  const vars = { UPSTREAMS: { azure: azure.upstream }, ...azure.secrets };
  relay = await startRelay(vars);
  impatient = await startRelay({ ...vars, UPSTREAM_SILENCE_SECONDS: 2 });
  whole = await play(azure.addAgent(SCRIPT));
});

afterAll(() => Promise.all([relay.stop(), impatient.stop(), azure.close()]));

// `expect.poll` needs to know its test, which concurrent tests hide from it.
const waitFor = (condition) => vi.waitUntil(condition, { timeout: 90_000, interval: 100 });

/** Starts a run and answers its tool calls until it ends. `meanwhile` runs once the relay has accepted it. */
async function play(agent, { on = relay, meanwhile = async (_stream, _listener) => {} } = {}) {
  const stream = on.stream();
  const backend = new Backend(on.url, API_KEY, stream.id);
  const listener = await stream.sse();
  await backend.start({ upstream: "azure", ...agent.start() });
  await meanwhile(stream, listener);
  const step = async () => {
    const state = await backend.state();
    if (state === "waiting") await backend.answer(({ name }) => `${name} is done`);
    return state === "idle";
  };
  await waitFor(step);
  return { agent, listener, log: await stream.history() };
}

/** What a reader ends up with, without the ids that differ from run to run. */
const partsOf = (log) =>
  transcriptOf(log).flatMap((run) =>
    run.parts.map(({ id: _id, call, ...part }) => ({ ...part, call: call && { ...call, id: Boolean(call.id) } })),
  );

const postsOf = (agent) =>
  agent.requests.filter(({ method }) => method === "POST").map(({ path, status }) => [path.split("/").at(-1), status]);

function expectWhole({ agent, log }, when = "") {
  expect(kindsOf(log).filter(isTerminal), when).toEqual(["run.completed"]);
  expect(textOf(log), when).toBe(standIn.textsOf(SCRIPT).join(""));
  expect(argumentsOf(log), when).toEqual(standIn.argumentsOf(SCRIPT));
  expect(
    ofKind(log, "message.delta").flatMap(({ data }) => data.citations ?? []),
    when,
  ).toMatchObject([SOURCE]);
  for (const [kind, times] of Object.entries({
    "run.requires_action": 2,
    "message.completed": 2,
    "step.completed": 4,
  })) {
    expect(ofKind(log, kind), `${when} ${kind}`).toHaveLength(times);
  }
  expect(partsOf(log), when).toEqual(partsOf(whole.log));
  expect(postsOf(agent), when).toEqual([
    ["runs", 200],
    ["submit_tool_outputs", 200],
    ["submit_tool_outputs", 200],
  ]);
}

function interrupted(how: standIn.Interruption, events: number, options?) {
  const agent = azure.addAgent(SCRIPT, options);
  agent.interrupt(how, events);
  return agent;
}

const readsOf = (agent) => agent.requests.filter(({ method }) => method === "GET");

describe.concurrent("an azure-agents run", () => {
  it("needs no polling and no made-up event when nothing goes wrong", () => {
    expectWhole(whole);
    expect(readsOf(whole.agent)).toEqual([]);
    expect(whole.log.filter((event) => event.synthetic)).toEqual([]);
  });

  it("recovers after an abort by its alarm alone, when nobody asks", async () => {
    const agent = interrupted("stall", ofKind(whole.log, "message.delta")[0].seq);
    const meanwhile = async (stream, listener) => {
      await waitFor(() => listener.kinds.includes("message.delta"));
      await stream.abortHub();
      await waitFor(() => readsOf(agent).length);
    };
    expectWhole(await play(agent, { meanwhile }));
  });

  it.each([
    ["cut", "the connection breaks"],
    ["end", "the response ends early"],
  ] as const)("ends with everything exactly once after each event in turn (%s: %s)", async (how) => {
    const places = range(EVENTS_TO_NAME_THE_RUN, whole.agent.sent.events);
    const results = await Promise.all(places.map((events) => play(interrupted(how, events, { paceMs: 5 }))));
    expect(places.length).toBeGreaterThan(45);
    for (const [index, result] of results.entries()) {
      expectWhole(result, `after ${places[index]} events`);
      expect(result.agent.sent[how]).toBe(1);
      await waitFor(() => result.listener.all.length >= result.log.length);
      expect(result.listener.all).toEqual(result.log);
    }
  });

  it.each(["cut", "end"].flatMap((how) => range(0, EVENTS_TO_NAME_THE_RUN - 1).map((events) => [how, events])))(
    "fails openly before it has an id (%s after %i events)",
    async (how, events) => {
      const { agent, log } = await play(interrupted(how, events));
      expect(log.slice(-2)).toMatchObject([
        { kind: "stream.error", data: { code: "upstream_cut" } },
        { kind: "run.failed", synthetic: true },
      ]);
      expect(postsOf(agent)).toEqual([["runs", 200]]);
    },
  );

  it("adds the rest of a message that is still being written as one synthetic delta", async () => {
    const lastDelta = whole.log.findLast((event) => event.kind === "message.delta").seq;
    const result = await play(interrupted("cut", lastDelta - 8, { paceMs: 150 }));
    expectWhole(result);
    const found = result.log.slice(lastDelta - 8).filter((event) => event.kind !== "stream.done");
    expect(kindsOf(found)).toEqual(["message.delta", "message.completed", "step.completed", "run.completed"]);
    expect(found.filter((event) => !event.synthetic)).toEqual([]);
  });

  it("recovers from an upstream that falls silent, in any of its responses", async () => {
    const places = ofKind(whole.log, "step.created").map((event) => event.seq + 3);
    const results = await Promise.all(places.map((events) => play(interrupted("stall", events), { on: impatient })));
    for (const result of results) {
      expectWhole(result);
      expect(result.agent.sent.stall).toBe(1);
    }
  });

  it.each(["message.delta", "step.delta", "run.requires_action"])("survives its object's abort at %s", async (kind) => {
    const meanwhile = async (stream, listener) => {
      await waitFor(() => listener.kinds.includes(kind));
      await stream.abortHub();
    };
    const result = await play(azure.addAgent(SCRIPT, { paceMs: 60 }), { meanwhile });
    expectWhole(result);
    const seen = result.listener.events;
    expect(seen).toEqual(result.log.slice(0, seen.length));
    expect(seqsOf(result.log)).toEqual(range(1, result.log.length));
  });

  it("reads every page of steps and messages", async () => {
    const lastResponse = ofKind(whole.log, "stream.done")[1].seq + 1;
    const result = await play(interrupted("cut", lastResponse, { pageSize: 1 }));
    expectWhole(result);
    const [{ steps, messages }] = result.agent.runs;
    const pagedAfter = readsOf(result.agent).map(({ query }) => query.after);
    expect(pagedAfter).toEqual(expect.arrayContaining([...steps.slice(0, -1), messages[0]].map(({ id }) => id)));
  });

  it("waits as long as Retry-After asks when its polling is throttled", async () => {
    const agent = interrupted("cut", 10);
    agent.refuse({ method: "GET", status: 429, retryAfter: 3, times: 2 });
    expectWhole(await play(agent));
    const [first, second, third] = readsOf(agent);
    expect([first, second, third].map(({ status }) => status)).toEqual([429, 429, 200]);
    expect(Math.min(second.at - first.at, third.at - second.at)).toBeGreaterThanOrEqual(3000);
  });

  it("fails openly, with only the upstream's status, when polling is refused for good", async () => {
    const agent = interrupted("cut", 10);
    agent.refuse({ method: "GET", status: 403, times: Infinity });
    const { log } = await play(agent);
    expect(ofKind(log, "stream.error")).toMatchObject([
      {
        data: {
          code: "upstream_cut",
          message: expect.stringMatching(/Recovery failed\. The upstream answered 403\.$/),
        },
      },
    ]);
    expect(log.at(-1)).toMatchObject({ kind: "run.failed", synthetic: true });
    expect(postsOf(agent)).toEqual([["runs", 200]]);
  });

  it("reports the upstream's own error if the run failed while the relay was cut off", async () => {
    const error = { code: "rate_limit_exceeded", message: "Try again in 20 seconds." };
    const agent = azure.addAgent([{ say: "Almost there" }, { fail: error }]);
    agent.interrupt("cut", 4);
    const { log } = await play(agent);
    expect(textOf(log)).toBe("Almost there");
    expect(ofKind(log, "run.failed")).toMatchObject([{ synthetic: true, data: { error } }]);
  });
});
