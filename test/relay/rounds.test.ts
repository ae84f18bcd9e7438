import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { kindsOf, range } from "../support/events.ts";
import { anthropicTurn, azure, chatTurn, geminiTurn, responsesTurn, TURNS } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { callOf, converse, outputsOf, QUESTION, refusing, until } from "../support/rounds.ts";
import { pipe, startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  // Fewer events than a long response has.
  relay = await startRelay({ RETAIN_EVENTS: 40, UPSTREAMS: { mock: { url: upstream.url, dialect: "auto" } } });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const talk = (responses, options?) => converse(relay, upstream, responses, options);
const asking = (...ids) => chatTurn({ calls: ids.map((id) => callOf(id)) });
const ON_THREAD = { path: "/threads/runs" };
const DONE = chatTurn({ id: "chat_2", say: ["Done."] });
const toolsOf = (run) => run.parts.filter(({ call }) => call).map(({ status, call }) => ({ status, ...call }));
const sentOutputs = ({ body }) => body.messages.filter(({ role }) => role === "tool").map(({ content }) => content);
const errorOf = ({ status, body }) => [status, body.error?.code];

describe("a round", () => {
  it("names its run and user after a crash and past retention, and differs from one with the same ids", async () => {
    const long = chatTurn({ say: range(1, 60).map(String), calls: [callOf("a")] });
    const { stream, round } = await talk([long]);
    const first = await round();
    await stream.post("tool-outputs", { round: first.id, outputs: outputsOf({ a: "one" }) });
    await round(first);
    await stream.abortHub();
    const second = await round(first);
    expect(second).toMatchObject({ runId: "chat_1", userId: "ada", calls: [{ id: "a", key: "a~2", needs: "output" }] });
    const late = await stream.post("tool-outputs", { round: first.id, outputs: outputsOf({ a: "one" }) });
    expect(errorOf(late)).toEqual([409, "no_run"]);
    await stream.post("tool-outputs", { round: second.id, outputs: outputsOf({ a: "two" }) });
    expect((await round(second)).calls[0].key).toBe("a~3");
  });

  it("gives each call to one claimant, through a crash and 300 published events", async () => {
    const { stream, round, run } = await talk([asking("a", "b")]);
    const { id } = await round();
    const claim = async (claimant, toolCallIds) =>
      (await stream.post("claim", { round: id, toolCallIds, claimant })).body.toolCallIds;
    const raced = await Promise.all(["x", "y", "z"].map((claimant) => claim(claimant, ["a", "none"])));
    expect(raced.flat()).toEqual(["a"]);
    for (const _ of range(1, 3)) await stream.post("publish", Array(100).fill({ kind: "app.progress", data: 1 }));
    await stream.abortHub();
    expect(await claim("late", ["a", "b"])).toEqual(["b"]);
    expect(await claim("late", ["a", "b"])).toEqual(["b"]);
    expect(errorOf(await stream.post("runs", run))).toEqual([409, "run_active"]);
    expect((await stream.post("runs", { ...run, ifBusy: "interrupt" })).status).toBe(202);
  });

  it.each(Object.entries({ ...TURNS, gemini: geminiTurn }))(
    "on %s logs an approval before its tool may run, beside another tool and a denial",
    async (dialect, turn) => {
      const calls = ["free", "yes", "no"].map((id) => callOf(id, id));
      const rest = dialect === "azure-agents" ? azure().end("Done.") : turn({ id: "next", say: ["Done."] });
      const { stream, round, runs, requests } = await talk(
        [turn({ calls }), rest],
        dialect === "azure-agents" ? ON_THREAD : {},
      );
      const { id, calls: waiting } = await round();
      const [free, yes, no] = waiting.map((call) => call.id);
      const answer = (more) => stream.post("tool-outputs", { round: id, ...more });
      const claim = async () =>
        (await stream.post("claim", { round: id, toolCallIds: [yes, no], claimant: "x" })).body.toolCallIds;

      await answer({ outputs: outputsOf({ [free]: "free-result" }), ask: [yes, no], share: false });
      await stream.abortHub();
      expect((await round()).calls.map(({ needs }) => needs)).toEqual([undefined, "approval", "approval"]);
      expect(await claim()).toEqual([]);
      expect(errorOf(await answer({ outputs: outputsOf({ [yes]: "invented" }) }))).toEqual([400, "outputs_mismatch"]);
      const [{ action }] = (await stream.get("transcript")).body.runs;
      expect(action.toolCalls).toMatchObject([yes, no].map((id) => ({ id, needsApproval: true })));

      const approvals = [yes, no].map((toolCallId) => ({ toolCallId, approve: toolCallId === yes }));
      const authorization = `Bearer ${await stream.token({ can: ["approve"] })}`;
      expect((await stream.post("tool-outputs", { approvals }, { authorization })).status).toBe(202);
      expect(toolsOf((await stream.get("transcript")).body.runs[0])).toMatchObject([
        {},
        { approved: true },
        { approved: false },
      ]);
      expect([await claim(), requests.length]).toEqual([[yes], 1]);

      await answer({ outputs: outputsOf({ [yes]: "yes-result" }), share: true });
      const [run] = await runs();
      expect(run.status).toBe("completed");
      expect(toolsOf(run).map(({ output }) => output)).toEqual([undefined, "yes-result", undefined]);
      expect(requests[1].text).toMatch(/^(?=.*free-result)(?=.*yes-result)(?=.*The user denied)(?!.*approv)/);
      expect(toolsOf((await runs("unshared=true"))[0])[0].output).toBe("free-result");
    },
  );

  it("shows a tool's failure on its call", async () => {
    const { stream, round, runs } = await talk([asking("a"), DONE]);
    const outputs = [{ toolCallId: "a", output: "No such order.", isError: true }];
    await stream.post("tool-outputs", { round: (await round()).id, outputs, share: true });
    expect(toolsOf((await runs())[0])).toMatchObject([{ output: "No such order.", details: { isError: true } }]);
  });

  it("names its tools in a mismatch only to a token that may read them", async () => {
    const { stream, round } = await talk([asking("a")]);
    await round();
    const messageFor = async (kinds) => {
      const authorization = `Bearer ${await stream.token({ can: ["approve"], kinds })}`;
      return (await stream.post("tool-outputs", {}, { authorization })).body.error.message;
    };
    expect(await messageFor(["run.*"])).toContain("refund");
    expect(await messageFor(["message.*"])).toBe("Answer each waiting call exactly once.");
  });

  const ARGUMENTS = '{"sequence":7,"order":{"sequence":[{"sequence":1}],"id":12345678901234567890}}';

  it.each([
    ["chat-completions", chatTurn, {}],
    ["anthropic", anthropicTurn, {}],
    ["gemini", geminiTurn, { contents: [] }],
    ["responses", responsesTurn, { store: false, input: [] }],
  ])("on %s keeps every argument and digit through crashes and a retry", async (_dialect, turn, more) => {
    const exact = (id) =>
      turn({ id, calls: [callOf(id, "refund", ARGUMENTS)] }).map((frame) =>
        frame.replace("12345678901234567000", "12345678901234567890"),
      );
    const body = { ...more, sequence: JSON.rawJSON("9007199254740993") };
    const { stream, round, runs, requests } = await talk([exact("a"), exact("b"), refusing(429), turn({})], { body });
    let waiting: any;
    for (const digits of ["9007199254740995", "9007199254740997"]) {
      waiting = await round(waiting);
      await stream.abortHub();
      const outputs = outputsOf({ [waiting.calls[0].id]: { sequence: JSON.rawJSON(digits) } });
      await stream.post("tool-outputs", { round: waiting.id, outputs });
    }
    await stream.abortHub();
    await runs();
    const sent = requests[3].text.replaceAll("\\", "");
    expect(sent.split(ARGUMENTS)).toHaveLength(3);
    expect(sent.match(/(?<="sequence":)900\d+/g).sort()).toEqual([3, 5, 7].map((last) => `900719925474099${last}`));
    expect(requests[3].text).toBe(requests[2].text);
  });
});

describe.concurrent("answers that the upstream refuses", () => {
  async function answered(responses, more = {}, options = {}) {
    const talked = await talk(responses, options);
    const { id, calls } = await talked.round();
    const outputs = outputsOf({ [calls[0].id]: "Refunded." });
    return { ...talked, answer: await talked.stream.post("tool-outputs", { round: id, outputs, ...more }) };
  }

  it("are sent again after each refusal that did nothing, and subscribers see no failure", async () => {
    const refusals = [refusing(503), refusing(529), refusing(500, "", { "x-should-retry": "true" })];
    const { stream, answer, runs, requests } = await answered([asking("a"), ...refusals, DONE], { round: undefined });
    expect(answer.status).toBe(202);
    expect(await runs()).toMatchObject([{ status: "completed" }]);
    expect(requests.slice(1).map(sentOutputs)).toEqual(Array(4).fill(["Refunded."]));
    expect(await stream.history("kinds=stream.error,run.failed")).toEqual([]);
  });

  it("wait for Retry-After through a crash, with their output already in the log", async () => {
    const refusal = refusing(429, "", { "retry-after": "3" });
    const { stream, look, runs, requests } = await answered([asking("a"), refusal, DONE], { share: true });
    await stream.abortHub();
    expect(toolsOf((await stream.get("transcript")).body.runs[0])).toMatchObject([{ output: "Refunded." }]);
    expect(await look()).toMatchObject({ active: true, round: null });
    expect(await runs()).toMatchObject([{ status: "completed", parts: [{}, { text: "Done." }] }]);
    expect(requests[2].at - requests[1].at).toBeGreaterThanOrEqual(3000);
  });

  it("fail the run after six tries", async () => {
    const { runs, requests } = await answered([asking("a"), refusing(429, "You exceeded your quota.")]);
    const error = { code: "upstream_throttled", message: "The upstream answered 429: You exceeded your quota." };
    expect(await runs()).toMatchObject([{ status: "failed", error }]);
    expect(requests).toHaveLength(7);
  });

  it("are not sent again once the run is cancelled", async () => {
    const { stream, runs, requests } = await answered([asking("a"), refusing(429, "", { "retry-after": "2" })]);
    await stream.post("cancel");
    await sleep(3000);
    expect(await runs()).toMatchObject([{ status: "cancelled", parts: [{ status: "completed" }] }]);
    expect(requests).toHaveLength(2);
  });

  it("fail the run with the upstream's reason if that is final, and the tool's result stays", async () => {
    const { answer, runs, requests } = await answered([asking("a"), refusing(500, "The model crashed.")]);
    expect(errorOf(answer)).toEqual([502, "upstream_error"]);
    const [run] = await runs("unshared=true");
    expect(run).toMatchObject({
      status: "failed",
      error: { message: "The upstream answered 500: The model crashed." },
    });
    expect(toolsOf(run)).toMatchObject([{ status: "completed", output: "Refunded." }]);
    expect(requests).toHaveLength(2);
  });

  it("leave the run waiting for better ones if they did not name their round", async () => {
    const responses = [asking("a"), refusing(400, "Too long."), DONE];
    const { stream, runs } = await answered(responses, { round: undefined, share: true });
    expect(await stream.history("kinds=stream.error")).toMatchObject([
      { data: { message: "The upstream answered 400: Too long." } },
    ]);
    await stream.post("tool-outputs", { outputs: outputsOf({ a: "Short." }), share: true });
    expect(toolsOf((await runs())[0])).toMatchObject([{ output: "Short." }]);
  });

  it("stay in the log, and are not sent twice, if the relay crashes while they are on their way", async () => {
    const { stream, round, runs, requests } = await talk([asking("a"), () => {}]);
    const answers = { round: (await round()).id, outputs: outputsOf({ a: "Refunded." }), share: true };
    const answer = stream.post("tool-outputs", answers);
    await until(() => requests.length === 2);
    await stream.abortHub();
    await answer;
    expect(await runs()).toMatchObject([{ status: "failed", parts: [{ call: { output: "Refunded." } }] }]);
    expect(requests).toHaveLength(2);
  });

  /** A thread whose run still waits, and which gives these responses to the outputs in turn. */
  function thread(...responses) {
    const a = azure();
    const state = JSON.parse(a.waiting().at(-2).split("data: ")[1]);
    const handle = (reply, { path }) => {
      if (path.endsWith("submit_tool_outputs")) return responses.shift()(reply);
      return reply.json(200, path.endsWith("run_1") ? state : { data: [] });
    };
    return [a.waiting(), handle];
  }

  it("are sent again if a poll shows that they never arrived", async () => {
    const { runs } = await answered(
      thread(
        (reply) => reply.cut(),
        (reply) => reply.sse(azure().end("Done.")),
      ),
      {},
      ON_THREAD,
    );
    expect(await runs()).toMatchObject([{ status: "completed" }]);
  });

  it("free a thread that the failed run would block, and do not fail their step", async () => {
    const { runs, requests } = await answered(thread(refusing(500)), {}, ON_THREAD);
    expect(await runs("unshared=true")).toMatchObject([
      { status: "failed", parts: [{ status: "completed", call: { output: "Refunded." } }] },
    ]);
    await until(() => requests.at(-1).path.endsWith("run_1/cancel"));
  });
});

it.each([
  [503, {}, 2],
  [529, {}, 2],
  [500, { "x-should-retry": "true" }, 2],
  [503, { "x-should-retry": "false" }, 1],
])("after a %i with %j, an Idempotency-Key lets %i starts through", async (status, headers, count) => {
  const { path, requests } = upstream.scene((_seen, reply) => refusing(status, "", headers)(reply));
  const stream = relay.stream();
  for (const _ of range(1, 2)) {
    await stream.post("runs", { upstream: "mock", path, body: {} }, { ...WITH_KEY, "idempotency-key": "k" });
  }
  expect(requests).toHaveLength(count);
});

const speaking = (id) => (reply) =>
  reply.write(
    chatTurn({ id, say: ["a"] })
      .slice(0, 2)
      .join(""),
  );

describe("a second message", () => {
  it("interrupts the run, unless its request cannot be sent", async () => {
    const { stream, run, runs, requests } = await talk([speaking("one"), DONE]);
    const next = { ...run, ifBusy: "interrupt", message: { text: "No, wait." } };
    expect(errorOf(await stream.post("runs", { ...next, upstream: "typo" }))).toEqual([400, "unknown_upstream"]);
    expect(errorOf(await stream.post("runs", { ...next, ifBusy: "reject" }))).toEqual([409, "run_active"]);
    expect((await stream.post("runs", next)).status).toBe(202);
    expect(await runs()).toMatchObject([
      { status: "cancelled", reason: "interrupted", input: [QUESTION] },
      { status: "completed", input: [{ text: "No, wait." }] },
    ]);
    await expect.poll(() => requests[0].closed).toBe(true);
  });

  it("leaves one run of five that interrupt each other", async () => {
    const { stream, run } = await talk(range(0, 5).map((number) => speaking(`run_${number}`)));
    await Promise.all(range(1, 5).map(() => stream.post("runs", { ...run, ifBusy: "interrupt" })));
    const statuses = async () => (await stream.get("transcript")).body.runs.map(({ status }) => status);
    await expect.poll(statuses).toEqual([...Array(5).fill("cancelled"), "in_progress"]);
  });

  it("waits in the queue through a crash, and is logged once, with its own run", async () => {
    const { stream, run, look, runs } = await talk([speaking("one"), DONE]);
    const [second, third] = ["m2", "m3"].map((id) => ({ id, text: id }));
    for (const message of [second, third, second]) await stream.post("queue", { message, context: "for the key" });
    await stream.abortHub();
    await runs();
    const { version: ifVersion, queue } = await look();
    expect(queue).toEqual([second, third].map((message) => ({ message, context: "for the key" })));

    const start = () => stream.post("runs", { ...run, message: second, ifVersion });
    expect((await start()).status).toBe(202);
    await runs();
    expect(errorOf(await start())).toEqual([409, "run_active"]);
    expect((await stream.post("runs", { ...run, ifVersion, ifBusy: "interrupt" })).status).toBe(409);
    const failure = { id: "m3", error: { code: "internal", message: "No request could be built." } };
    expect((await stream.post("queue/fail", failure)).status).toBe(202);
    expect(errorOf(await stream.post("queue/fail", failure))).toEqual([409, "no_run"]);

    expect(await runs()).toMatchObject([
      { input: [QUESTION] },
      { input: [second], status: "completed" },
      { input: [third], status: "failed", error: failure.error },
    ]);
    expect((await look()).queue).toEqual([]);
  });

  it("is shown without its context, and is refused when twenty wait", async () => {
    const stream = relay.stream();
    const queue = () => stream.post("queue", { message: { text: "Hello" }, context: "for the key" });
    for (const _ of range(1, 20)) await queue();
    expect(errorOf(await queue())).toEqual([409, "queue_full"]);
    const events = await stream.history("raw=true");
    expect(kindsOf(events)).toEqual(Array(20).fill("user.queued"));
    expect(JSON.stringify(events)).not.toContain("for the key");
  });
});

it.each([
  ["cancelled", (stream) => stream.post("cancel")],
  ["interrupted", (stream) => stream.ingest(DONE.join(""), "ifBusy=interrupt")],
  ["deleted", (stream) => stream.delete()],
])("answers an ingest whose run is %s while its source is open and silent", async (_how, stop) => {
  const [stream, source] = [relay.stream(), pipe()];
  const listener = await stream.ws();
  const ingested = stream.ingest(source.body);
  source.write(chatTurn({ say: ["a"] }).slice(0, 2));
  await listener.until("message.delta");
  expect((await stop(stream)).status).toBeLessThan(300);
  expect(await ingested).toMatchObject({ status: 200, body: { cancelled: true } });
});

it("says so when it completes a run of which it understood nothing", async () => {
  const [unknown, known] = await Promise.all([talk([['data: {"tick":1}\n\n']]), talk([DONE])]);
  expect(await unknown.runs()).toMatchObject([{ status: "completed", reason: "not_understood" }]);
  expect((await known.runs())[0].reason).toBeUndefined();
});

describe("a body that the Hub parses", () => {
  it("may have nearly 8 MiB, and is refused past that or when it is not valid", async () => {
    const { path, requests } = upstream.scene((_seen, reply) => reply.sse(DONE));
    const stream = relay.stream();
    const run = (size, more = {}) => ({ upstream: "mock", path, body: { image: "x".repeat(size) }, ...more });
    expect(errorOf(await stream.post("runs", run(2 ** 23)))).toEqual([413, "body_too_large"]);
    expect(errorOf(await stream.post("runs", run(2 ** 21, { typo: 1 })))).toEqual([400, "bad_request"]);
    expect([(await stream.get("round")).body.round, (await stream.status()).exists]).toEqual([null, false]);
    expect((await stream.post("runs", run(2 ** 23 - 200))).status).toBe(202);
    expect(requests[0].body.image).toHaveLength(2 ** 23 - 200);
  });

  it.each([100, 2 ** 20, 2 ** 23])("may come in chunks, without a length (%i bytes of text)", async (size) => {
    const { path, requests } = upstream.scene((_seen, reply) => reply.sse(DONE));
    const text = range(1, size / 8)
      .map((number) => `${number}`.padStart(8))
      .join("");
    const chunks = new Blob([JSON.stringify({ upstream: "mock", path, body: { text } })]).stream();
    const { status } = await relay.stream().post("runs", chunks);
    expect([status, requests[0]?.body.text === text]).toEqual(size < 2 ** 23 ? [202, true] : [413, false]);
  });

  it("matches the receipt of the same command from a Worker of the last release", async () => {
    const { path, requests } = upstream.scene((_seen, reply) => reply.sse(DONE));
    const stream = relay.stream();
    const parsed = { upstream: "mock", path, body: { b: 1, a: 2 }, message: { text: "Hi", id: "m1" } };
    const fingerprint = createHash("sha256").update(JSON.stringify(parsed)).digest().subarray(0, 12).toString("base64");
    const { value: cursor } = await stream.inHub("start", parsed, { key: "k", fingerprint });
    const given = { message: { id: "m1", text: "Hi" }, body: parsed.body, path, upstream: "mock" };
    const repeat = await stream.post("runs", given, { ...WITH_KEY, "idempotency-key": "k" });
    expect([repeat.body.cursor, requests.length]).toEqual([cursor, 1]);
  });
});
