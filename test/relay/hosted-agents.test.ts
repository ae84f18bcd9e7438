// Gemini Interactions and Claude Managed Agents as upstreams, configured as docs/hosted-agents.md says.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import Anthropic from "@anthropic-ai/sdk";
import { GoogleGenAI } from "@google/genai";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { unstable_readConfig } from "wrangler";
import { tempFolder } from "../../harness/leftovers.ts";
import { callsOf, ofKind, textOf, textsOf, transcriptOf } from "../support/events.ts";
import { blocks, functionStep, outputStep, SIGNATURE, thoughtStep } from "../support/hosted-frames.ts";
import { claudeSession, gate, geminiInteractions, userMessage } from "../support/hosted-servers.ts";
import { endsOf } from "../support/recordings.ts";
import { API_KEY, startRelay } from "../support/relay.ts";
import { snippet } from "../support/snippets.ts";
import { startUpstream } from "../support/upstream.ts";

const SECRETS = { GEMINI_API_KEY: "key-of-google", ANTHROPIC_API_KEY: "key-of-anthropic" };

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const config = join(tempFolder(), "wrangler.toml");
  writeFileSync(config, snippet("interactions-config") + snippet("session-config"));
  const { interactions, claude } = unstable_readConfig({ config }).vars.UPSTREAMS as any;
  const { url } = upstream;
  const UPSTREAMS = {
    interactions: { ...interactions, url },
    claude: { ...claude, url },
    auto: { url, dialect: "auto" },
    unnamed: { url },
  };
  relay = await startRelay({ UPSTREAMS, ...SECRETS });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

/** A stream with a subscriber, and a service behind it that the manual's request `name` starts. */
async function setUp(service, name) {
  const { path, requests } = upstream.scene(service.handle);
  const stream = relay.stream();
  const listener = await stream.ws();
  const run = JSON.parse(snippet(name).replace("SESSION_ID", "sesn_1"));
  const start = (body = {}, more = {}) =>
    stream.post("runs", { ...run, path: path + run.path, body: { ...run.body, ...body }, ...more });
  const stored = async (count = 1) => {
    await expect.poll(async () => endsOf(await stream.history()).length).toBe(count);
    return stream.history();
  };
  const says = (text) => expect.poll(() => textOf(listener.all)).toBe(text);
  return { path, requests, stream, listener, start, stored, says };
}

const endingsOf = (events) => endsOf(events).map(({ kind }) => kind.slice(4));

const DISTURBANCES = {
  "a cut": (service) => service.cut(),
  // A request wakes the Hub sooner than its alarm would.
  "a SIGKILL": (_service, stream) => relay.restart().then(stream.status),
};

describe("Claude Managed Agents", () => {
  const WEATHER = { type: "agent.custom_tool_use", name: "weather", input: { city: "Oslo" } };
  const BASH = { type: "agent.tool_use", name: "bash", input: { command: "ls" }, evaluated_permission: "ask" };

  const withWeather = (more = {}) =>
    async function agent({ input, call, wait, say }) {
      if (input === "Never mind") return say("Fine.");
      const [answer] = await wait(await call({ ...WEATHER, ...more }));
      await say("It is ", answer.content[0].text);
    };

  async function session(agent, options?) {
    const service = claudeSession(agent, options);
    const scene = await setUp(service, "session-run");
    const streams = () => scene.requests.filter(({ path }) => path.endsWith("/stream"));
    return {
      ...scene,
      service,
      streams,
      closes: () => expect.poll(() => streams().every(({ closed }) => closed)).toBe(true),
      waits: async (count = 1) => (await scene.listener.until("run.requires_action", count)).data.action.toolCalls,
      answer: (toolCallId, output = "cold.") =>
        scene.stream.post("tool-outputs", { outputs: [{ toolCallId, output }] }),
    };
  }

  it("answers with a tool and an approval on one connection, and then closes it", async () => {
    const { start, stream, waits, stored, requests, streams, closes } = await session(async (turn) => {
      await turn.say("Let me ", "look.");
      const ids = await turn.call(WEATHER, BASH);
      const [weather, consent] = await turn.wait(ids);
      turn.emit({ type: "agent.tool_result", tool_use_id: ids[1], content: blocks(`${consent.result}ed`) });
      await turn.say("It is ", weather.content[0].text === "12 °C" ? "mild." : "unknown.");
    });
    await start();
    const [weather, bash] = await waits();
    expect([weather.needsApproval, bash.needsApproval]).toEqual([undefined, true]);
    const answers = snippet("session-answers").replace("CUSTOM_CALL_ID", weather.id).replace("ASKING_CALL_ID", bash.id);
    expect((await stream.post("tool-outputs", answers)).status).toBe(202);

    const events = await stored(2);
    const [run, ...others] = transcriptOf(events);
    expect([run, others]).toMatchObject([
      { status: "completed", threadId: "sesn_1", input: [{ text: "Hello" }], usage: { totalTokens: 30 } },
      [],
    ]);
    expect(ofKind(events, "message.delta").map(({ data }) => data.text)).toEqual([
      "Let me ",
      "look.",
      "It is ",
      "mild.",
    ]);
    expect(callsOf(run)).toMatchObject([{ arguments: '{"city":"Oslo"}' }, { approved: true, output: "allowed" }]);
    expect(JSON.stringify(await stream.history("raw=true"))).not.toContain("12 °C");
    expect(requests.map(({ method }) => method)).toEqual(["GET", "POST", "POST"]);
    expect(streams()[0].headers["x-api-key"]).toBe(SECRETS.ANTHROPIC_API_KEY);
    await closes();
  });

  it("is accepted by Anthropic's SDK, straight and through the proxy, which makes no run", async () => {
    async function app(baseURL, apiKey) {
      const { sessions } = new Anthropic({ baseURL, apiKey, maxRetries: 0 }).beta;
      const { id } = await sessions.create({ agent: "agent_1", environment_id: "env_1" });
      const events = await sessions.events.stream(id, { event_deltas: ["agent.message"] });
      await sessions.events.send(id, { events: [userMessage("Hello")] });
      const live = [];
      for await (const event of events) {
        live.push(event);
        if (event.type !== "session.status_idle") continue;
        if (event.stop_reason.type === "end_turn") break;
        const [custom_tool_use_id] = event.stop_reason.event_ids;
        const result = { type: "user.custom_tool_result", custom_tool_use_id, content: blocks("cold.") };
        await sessions.events.send(id, { events: [result] });
      }
      return { live, listed: await Array.fromAsync(sessions.events.list(id)) };
    }
    const [one, other] = [await session(withWeather()), await session(withWeather())];
    const straight = await app(upstream.url + one.path, "any");
    expect(straight.listed).toEqual(straight.live.filter(({ id }) => id));
    expect(straight.live.filter(({ type }) => type === "event_delta")).toHaveLength(2);
    expect(await app(`${other.stream.url}/proxy/claude${other.path}`, API_KEY)).toEqual(straight);
    expect(other.listener.events).toEqual([]);
  });

  it.each(Object.keys(DISTURBANCES))("gives the text whole and once after %s in mid-answer", async (name) => {
    const [first, second] = [gate(), gate()];
    const { start, says, service, stream, stored, streams, closes } = await session(async ({ say }) => {
      await say("One. ");
      await say("Two ", first, "and ", "a half. ");
      await say("Three ", second, "and ", "out.");
    });
    await start();
    await says("One. Two ");
    await DISTURBANCES[name](service, stream);
    first.open();
    await expect.poll(() => streams().length).toBe(2);
    second.open();
    const events = await stored();
    expect(textOf(events)).toBe("One. Two and a half. Three and out.");
    expect(transcriptOf(events)).toMatchObject([{ status: "completed", usage: { totalTokens: 30 } }]);
    expect(textsOf(transcriptOf(events)[0])).toHaveLength(3);
    await closes();
  });

  it("finds its turn among others when the stream is cut before any event", async () => {
    const { start, service, stored } = await session(({ say, input }) => say(`Re: ${input}`));
    service.post([userMessage("Earlier")]);
    await expect.poll(() => service.events.at(-1)?.type).toBe("session.status_idle");
    service.intercept = (seen, reply) => {
      service.cut();
      reply.json(200, { data: service.post([...seen.body.events]) });
      service.post([userMessage("Later")]);
      return true;
    };
    await start();
    expect(transcriptOf(await stored())).toMatchObject([{ status: "completed", parts: [{ text: "Re: Hello" }] }]);
  });

  it.each([
    ["a restart", ({ stream }) => stream.abortHub()],
    ["a cut", ({ service }) => service.cut()],
  ])("takes answers after %s during the wait", async (_name, disturb) => {
    const scene = await session(withWeather());
    await scene.start();
    const [call] = await scene.waits();
    await disturb(scene);
    await scene.closes();
    await scene.answer(call.id);
    const events = await scene.stored(2);
    expect([endingsOf(events), textOf(events)]).toEqual([["requires_action", "completed"], "It is cold."]);
  });

  it("goes on when the answers arrive and their request gets no reply", async () => {
    const { start, waits, answer, service, stored } = await session(withWeather());
    await start();
    const [call] = await waits();
    service.intercept = (seen, reply) => [service.post(seen.body.events), reply.cut()];
    await answer(call.id);
    const events = await stored(2);
    expect([endingsOf(events), textOf(events)]).toEqual([["requires_action", "completed"], "It is cold."]);
    expect(callsOf(transcriptOf(events)[0])[0].output).toBeUndefined();
  });

  it.each([
    ["are lost on their way", (reply) => reply.cut()],
    ["meet a 429", (reply) => reply.json(429, { type: "error", error: { message: "Slow down" } })],
  ])("sends the answers again when they %s", async (_name, refuse) => {
    const { start, waits, answer, service, stored, closes } = await session(withWeather());
    await start();
    const [call] = await waits();
    service.intercept = (_seen, reply) => {
      service.intercept = () => false;
      refuse(reply);
      return true;
    };
    await answer(call.id);
    expect(textOf(await stored(2))).toBe("It is cold.");
    await closes();
  });

  it("follows on the held connection when another client answers", async () => {
    const { start, waits, service, stored, streams } = await session(withWeather());
    await start();
    const [{ id }] = await waits();
    service.ping();
    service.post([{ type: "user.custom_tool_result", custom_tool_use_id: id, content: blocks("wet.") }]);
    expect(textOf(await stored(2))).toBe("It is wet.");
    expect(streams()).toHaveLength(1);
  });

  it.each([
    ["through the proxy", true],
    ["behind its back", false],
  ])("catches up with answers that went %s after a restart", async (_how, isProxied) => {
    const { start, waits, service, stream, path, answer, stored } = await session(withWeather());
    await start();
    const [{ id }] = await waits();
    await stream.abortHub();
    const events = [{ type: "user.custom_tool_result", custom_tool_use_id: id, content: blocks("wet.") }];
    if (isProxied) {
      const { sessions } = new Anthropic({ baseURL: `${stream.url}/proxy/claude${path}`, apiKey: API_KEY }).beta;
      await sessions.events.send("sesn_1", { events });
    } else {
      service.post(events);
      await answer(id);
    }
    expect(transcriptOf(await stored(2))).toMatchObject([{ status: "completed", parts: [{}, { text: "It is wet." }] }]);
  });

  it("waits without an idle event, for an approval and then for the output of one call", async () => {
    const agent = async ({ call, wait, say }) => {
      const ids = await call({ ...WEATHER, evaluated_permission: "ask" });
      await wait(ids);
      await say("It is ", (await wait(ids))[0].content[0].text);
    };
    const { start, waits, stream, answer, stored } = await session(agent, { isAsync: true });
    await start();
    const [{ id, needsApproval }] = await waits();
    await stream.post("tool-outputs", { approvals: [{ toolCallId: id, approve: true }] });
    const [again] = await waits(2);
    expect([needsApproval, again.id, again.needsApproval]).toEqual([true, id, undefined]);
    await answer(id);
    const [run] = transcriptOf(await stored(3));
    expect(run.parts).toMatchObject([{ call: { approved: true } }, { text: "It is cold." }]);
  });

  it("interrupts on a cancel, and keeps the old turn's end out of the next run", async () => {
    const { start, says, stream, service, stored, closes } = await session(({ say, input }) =>
      input === "Hello" ? say("Once ", gate(), "upon") : say("Fine."),
    );
    await start();
    await says("Once ");
    await stream.post("cancel");
    expect(service.stopped).toBe(1);
    await start({ events: [userMessage("Never mind")] });
    expect(transcriptOf(await stored(2))).toMatchObject([
      { status: "cancelled", parts: [{ text: "Once " }] },
      { status: "completed", parts: [{ text: "Fine." }], usage: { totalTokens: 10 } },
    ]);
    await closes();
  });

  it.each([
    ["cancelled", ({ stream }) => stream.post("cancel")],
    ["deleted", ({ stream }) => stream.delete()],
    ["superseded", ({ start }) => start({ events: [userMessage("Never mind")] })],
  ])("interrupts once and hangs up when a waiting run is %s", async (name, giveUp) => {
    const scene = await session(withWeather({ evaluated_permission: "allow" }));
    await scene.start();
    await scene.waits();
    expect((await giveUp(scene)).status).toBeLessThan(300);
    await expect.poll(() => scene.service.stopped).toBe(1);
    if (name === "superseded") await scene.says("Fine.");
    await scene.closes();
    expect(scene.service.stopped).toBe(1);
  });

  it("names a session that does not exist, and a body that would start nothing", async () => {
    const { start, path, requests, closes } = await session(withWeather());
    const missing = await start({}, { path: `${path}/sessions/other/events` });
    expect(missing.body.error).toMatchObject({ code: "upstream_error", message: expect.stringContaining("404") });
    const idle = await start({ events: [{ type: "user.interrupt" }] }, { message: undefined });
    expect(idle.body.error).toMatchObject({ code: "bad_request", message: expect.stringContaining("cancel the run") });
    expect(requests.filter(({ method }) => method === "POST")).toEqual([]);
    await closes();
  });

  it("is read with auto, and without a dialect passes on one turn with a warning", async () => {
    const agent = ({ say }) => say("Hi.");
    const [auto, unnamed] = [await session(agent), await session(agent)];
    await auto.start({}, { upstream: "auto" });
    await auto.says("Hi.");
    await unnamed.start({}, { upstream: "unnamed" });
    expect(ofKind(await unnamed.stored(), "unknown.agent.message")).toHaveLength(1);
    expect((await unnamed.stream.status()).upstream.warnings.join()).toContain('"claude-managed-agents"');
    await unnamed.closes();
  });
});

describe("Gemini Interactions", () => {
  const WEATHER = { id: "call_1", name: "weather", arguments: '{"city":"Oslo"}' };
  const SETTINGS = { system_instruction: "Obey the harbour master", tools: [{ type: "function", name: "weather" }] };

  const withWeather = ({ input }) =>
    typeof input === "string"
      ? [thoughtStep(["Hm."]), outputStep(["Let me ", "look."]), functionStep(WEATHER)]
      : [outputStep(["It is ", input.at(-1).result])];

  async function interactions(model, options?) {
    const service = geminiInteractions(model, options);
    return { ...(await setUp(service, "interactions-run")), service };
  }

  async function toolRound(body) {
    const { start, stream, listener, stored, requests } = await interactions(withWeather);
    await start({ ...SETTINGS, ...body });
    await listener.until("stream.done");
    await stream.abortHub();
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "cold." }] });
    const events = await stored(2);
    expect(transcriptOf(events)).toMatchObject([
      {
        ...{ status: "completed", input: [{ text: "Hello" }], usage: { totalTokens: 20 } },
        parts: [{ text: "Hm." }, { text: "Let me look." }, { call: WEATHER }, { text: "It is cold." }],
      },
    ]);
    expect(JSON.stringify(events)).not.toMatch(new RegExp(`${SIGNATURE}|harbour`));
    expect(requests[1].headers["x-goog-api-key"]).toBe(SECRETS.GEMINI_API_KEY);
    return { second: requests[1].body, end: endsOf(events)[1] };
  }

  const RESULT = { type: "function_result", call_id: "call_1", name: "weather", result: "cold." };

  it("answers a call with the settings repeated, and names the interaction that the next turn follows", async () => {
    const { second, end } = await toolRound({});
    const repeated = { ...SETTINGS, model: "MODEL", background: true, stream: true };
    expect(second).toEqual({ ...repeated, previous_interaction_id: "int_1", input: [RESULT] });
    expect([end.runId, end.data.responseId]).toEqual(["int_1", "int_2"]);
  });

  it.each([
    ["is cancelled while it writes", true, () => [...outputStep(["It is "]), gate()], "message.delta"],
    ["is cancelled while it waits again", true, () => functionStep(WEATHER), "run.requires_action"],
    ["is cut", false, () => [...outputStep(["It is "]), gate()], "message.delta"],
  ])("names the last interaction of a run that %s after a tool round", async (_how, background, next, reached) => {
    const model = ({ previous_interaction_id }) => [previous_interaction_id ? next() : functionStep(WEATHER)];
    const { start, stream, listener, service } = await interactions(model);
    await start({ background });
    await listener.until("stream.done");
    await stream.abortHub();
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "cold." }] });
    const afterAnswer = async () =>
      (await stream.history()).filter((_, at, all) => ofKind(all.slice(0, at), "run.queued").length);
    await expect.poll(async () => ofKind(await afterAnswer(), reached)).not.toEqual([]);
    if (background) await stream.post("cancel");
    else service.cut();
    await expect
      .poll(async () => (await stream.get("transcript")).body.runs, { timeout: 10_000 })
      .toMatchObject([{ id: "int_1", status: background ? "cancelled" : "failed", responseId: "int_2" }]);
  });

  it("sends the signed steps back when nothing is stored", async () => {
    const { second } = await toolRound({ store: false, background: undefined });
    expect(second.previous_interaction_id).toBeUndefined();
    expect(second.input).toEqual([
      { type: "user_input", content: blocks("Hello") },
      { type: "thought", summary: blocks("Hm."), signature: SIGNATURE },
      { type: "model_output", content: blocks("Let me look.") },
      { type: "function_call", id: "call_1", name: "weather", arguments: { city: "Oslo" } },
      RESULT,
    ]);
  });

  it("is accepted by Google's SDK, straight and through the proxy, which makes one run", async () => {
    async function app(baseUrl, apiKey) {
      const client = new GoogleGenAI({ apiKey, httpOptions: { baseUrl } }).interactions;
      const common = { model: "model-1", stream: true, background: true } as const;
      const first = await Array.fromAsync(await client.create({ ...common, input: "Hello" }));
      const previous_interaction_id = first[0].interaction.id;
      const second = await Array.fromAsync(
        await client.create({ ...common, previous_interaction_id, input: [RESULT] }),
      );
      const resumed = await Array.fromAsync(await client.get("int_2", { stream: true, last_event_id: "int_2/2" }));
      return { first, second, resumed, text: (await client.get("int_2")).output_text };
    }
    const options = { hasEventIds: true };
    const [one, other] = [await interactions(withWeather, options), await interactions(withWeather, options)];
    const straight = await app(upstream.url + one.path, "any");
    expect([straight.text, straight.resumed]).toEqual(["It is cold.", straight.second.slice(3)]);
    expect(await app(`${other.stream.url}/proxy/auto${other.path}`, API_KEY)).toEqual(straight);
    expect(transcriptOf(await other.stored(2))).toMatchObject([{ id: "int_1", status: "completed" }]);
  });

  const halting = (pause) => () => [
    thoughtStep(["Hm."]),
    [...outputStep(["One ", "two "]), pause, { type: "text", text: "three." }],
    outputStep([" Four."]),
  ];

  it.each([
    ["a cut", "resumes after its last event", { hasEventIds: true }, { stream: "true", last_event_id: "int_1/7" }],
    ["a cut", "is fetched whole", { canStreamAgain: false }, { stream: "true" }],
    ["a SIGKILL", "is replayed", {}, { stream: "true" }],
  ])("gives the text whole and once after %s, where a background run %s", async (name, _how, options, query) => {
    const pause = gate();
    const { start, says, service, stream, stored, requests } = await interactions(halting(pause), options);
    await start();
    await says("One two ");
    await DISTURBANCES[name](service, stream);
    await expect.poll(() => requests[1]?.query).toEqual(query);
    pause.open();
    const events = await stored();
    expect(textOf(events)).toBe("One two three. Four.");
    expect(transcriptOf(events)).toMatchObject([
      { status: "completed", parts: [{ text: "Hm." }, { text: "One two three." }, { text: " Four." }] },
    ]);
  });

  it.each([
    ["in_progress", "completed"],
    ["cancelled", "cancelled"],
    ["failed", "failed"],
  ])("asks for the status after an error, and finds a run %s", async (status, ending) => {
    const pause = gate();
    const { start, says, service, stored, requests } = await interactions(halting(pause));
    await start();
    await says("One two ");
    const [interaction] = service.interactions;
    interaction.status = status;
    const error = { code: "deadline_exceeded", message: "" };
    await interaction.streams.pop().reply.sse(`data: ${JSON.stringify({ event_type: "error", error })}\n\n`);
    await expect.poll(() => requests[1]?.query).toEqual({});
    pause.open();
    const [end] = endsOf(await stored());
    expect([end.data.status, end.data.error?.code]).toEqual([ending, status === "failed" ? error.code : undefined]);
  });

  it.each([true, undefined])("stops the work on a cancel, with background: %s", async (background) => {
    const pause = gate();
    const { start, says, stream, service, stored, requests } = await interactions(halting(pause));
    await start({ background });
    await says("One two ");
    await stream.post("cancel");
    await expect.poll(() => requests[0].closed).toBe(true);
    pause.open();
    await expect.poll(() => service.interactions[0].status).toBe("cancelled");
    expect(requests.slice(1).map(({ path }) => path)).toEqual(background ? ["/interactions/int_1/cancel"] : []);
    expect(endingsOf(await stored())).toEqual(["cancelled"]);
  });

  it("fails a run that is cut and not in the background", async () => {
    const { start, says, service, stored, requests } = await interactions(halting(gate()));
    await start({ background: undefined });
    await says("One two ");
    service.cut();
    expect(endsOf(await stored())).toMatchObject([{ data: { error: { code: "upstream_cut" } } }]);
    expect(requests).toHaveLength(1);
  });
});
