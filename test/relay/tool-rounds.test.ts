import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { ofKind, textOf, transcriptOf } from "../support/events.ts";
import { ALL_TURNS, agUiOf, aiSdkTurn, INSTRUCTIONS } from "../support/frames.ts";
import { ANSWER, provider, QUESTION, ROUNDS, weatherIn } from "../support/providers.ts";
import { startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url, dialect: "auto" } } });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const outputsFor = ({ data }) =>
  data.action.toolCalls.map((call) => ({ toolCallId: call.id, output: weatherIn(JSON.parse(call.arguments)) }));

const runIdsOf = (events) => [...new Set(events.flatMap(({ runId }) => runId ?? []))];
const endingsOf = (events) => events.map(({ kind }) => kind).filter((kind) => /^run\.(req|comp|canc|fail)/.test(kind));

describe.each(["chat-completions", "anthropic", "gemini"] as const)("tool rounds on %s", (dialect) => {
  async function started() {
    const { path, body, handle } = provider(dialect);
    const scene = upstream.scene(handle);
    const stream = relay.stream();
    const run = { upstream: "mock", path: scene.path + path, body };
    expect((await stream.post("runs", { ...run, message: true })).status).toBe(202);
    const wait = async (round) => (await stream.ws()).until("run.requires_action", round);
    return { stream, run, wait, requests: scene.requests };
  }

  it.each(["stays up", "restarts"])("are one run while the relay %s, and show no signature", async (how) => {
    const { stream, wait } = await started();
    for (const round of [1, 2]) {
      const outputs = outputsFor(await wait(round));
      if (how === "restarts") await stream.abortHub();
      expect((await stream.post("tool-outputs", { outputs })).body.error).toBeUndefined();
    }
    const listener = await stream.sse("after=run&until=run");
    await listener.untilClosed();
    expect(textOf(listener.all)).toBe(ANSWER);
    expect(runIdsOf(listener.all)).toHaveLength(1);
    expect(endingsOf(listener.all)).toEqual(["run.requires_action", "run.requires_action", "run.completed"]);
    expect(listener.text).not.toMatch(new RegExp(`signature-of|${INSTRUCTIONS}`));
    const [{ input, parts }] = transcriptOf(listener.all);
    expect(input).toMatchObject([{ text: QUESTION }]);
    expect(parts.flatMap(({ call }) => call ?? []).map(({ output }) => output)).toEqual(
      ROUNDS.flat().map(() => undefined),
    );
  });

  it("are refused by the provider if a signature is wrong, and the run goes on with the right request", async () => {
    const [first, second] = [await started(), await started()];
    await first.stream.post("tool-outputs", { outputs: outputsFor(await first.wait(1)), share: true });
    const { text, body } = first.requests[1];
    await second.wait(1);
    const forged = JSON.parse(text.replace("signature-of-round-0", "forged"));
    const refused = await second.stream.post("runs", { ...second.run, body: forged });
    expect(refused.body.error).toMatchObject({ upstreamStatus: 400, message: expect.stringMatching(/signature/) });

    expect((await second.stream.post("runs", { ...second.run, body, message: true })).status).toBe(202);
    await Promise.all([first.wait(2), second.wait(2)]);
    const [shared, own] = [await first.stream.history(), await second.stream.history()];
    expect(endingsOf(own)).toEqual(["run.requires_action", "run.requires_action"]);
    expect([runIdsOf(own).length, ofKind(own, "user.message").length]).toEqual([1, 1]);
    expect(transcriptOf(shared)[0].parts.find(({ call }) => call).call.output).toBe("Oslo: 4");
  });

  it("end as superseded when a request answers nothing", async () => {
    const { stream, run, wait } = await started();
    await wait(1);
    await stream.post("runs", run);
    await wait(2);
    expect(await stream.history("kinds=run.cancelled")).toMatchObject([{ data: { reason: "superseded" } }]);
  });
});

describe.each(Object.entries(ALL_TURNS).slice(1))("an ingest in %s", (_dialect, turn) => {
  const asking = turn({ id: "one", calls: [{ id: "call_1", name: "weather", arguments: "{}" }] }).join("");
  const telling = turn({ id: "two", say: ["Cold."] }).join("");

  it("continues the waiting run, also after a restart", async () => {
    const stream = relay.stream();
    await stream.ingest(asking, "dialect=auto");
    await stream.abortHub();
    await stream.ingest(telling, "dialect=auto");
    expect(transcriptOf(await stream.history())).toMatchObject([{ id: "one", status: "completed" }]);
  });

  it("supersedes it after a user's message", async () => {
    const stream = relay.stream();
    await stream.ingest(asking, "dialect=auto");
    await stream.post("publish", { kind: "user.message", data: { text: "Never mind." } });
    await stream.ingest(telling, "dialect=auto");
    expect(transcriptOf(await stream.history())).toMatchObject([
      { id: "one", status: "cancelled" },
      { id: "two", status: "completed", input: [{ text: "Never mind." }] },
    ]);
  });
});

describe("a request to a chat framework's backend", () => {
  const call = { id: "call_1", name: "mail", arguments: "{}" };
  const asked = [
    { type: "TOOL_CALL_START", toolCallId: call.id, toolCallName: call.name },
    { type: "TOOL_CALL_END", toolCallId: call.id },
  ];
  const interrupted = (events, interrupt) =>
    agUiOf(events, { outcome: { type: "interrupt", interrupts: [{ id: "ask_1", reason: "confirm", ...interrupt }] } });
  const resume = { resume: [{ interruptId: "ask_1", status: "resolved", payload: { approved: true } }] };
  const output = { messages: [{ role: "assistant", parts: [{ toolCallId: call.id, state: "output-available" }] }] };

  it.each([
    ["an AI SDK tool call", aiSdkTurn({ calls: [call] }), output, aiSdkTurn({ id: "other" })],
    ["an AG-UI interrupt about a call", interrupted(asked, { toolCallId: call.id }), resume, agUiOf([], {}, "other")],
    ["an AG-UI interrupt about no call", interrupted([], {}), resume, agUiOf([], {}, "other")],
  ])("continues the run if it answers %s", async (_what, asking, body, rest) => {
    const { path } = upstream.scene((_seen, reply, count) => reply.sse(count === 1 ? asking : rest));
    const stream = relay.stream();
    const listener = await stream.ws();
    await stream.post("runs", { upstream: "mock", path, body: {} });
    await listener.until("stream.done");
    await stream.post("runs", { upstream: "mock", path, body });
    await listener.until("run.completed");
    expect(endingsOf(listener.all)).toEqual(["run.requires_action", "run.completed"]);
    expect(runIdsOf(listener.all)).toHaveLength(1);
  });
});

it("names the dialect to set, in the answer and the status, for a format that is read only on request", async () => {
  const stream = relay.stream();
  const { body } = await stream.ingest(ALL_TURNS.gemini({ say: ["Hello."] }).join(""));
  expect(body.warnings).toEqual([expect.stringContaining('set the dialect to "gemini"')]);
  expect((await stream.status()).upstream.warnings).toEqual(body.warnings);
});
