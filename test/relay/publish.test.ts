import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { LIMITS } from "../../src/base/limits.ts";
import { kindsOf, ofKind } from "../support/events.ts";
import { azure, DONE } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { pipe, startUpstream } from "../support/upstream.ts";

const APP = "https://app.example.com";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const feed = { url: `${upstream.url}/feed`, follow: "followed" };
  relay = await startRelay({ UPSTREAMS: { mock: { url: upstream.url }, feed }, ALLOWED_ORIGINS: APP });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const a = azure();
const ONCE = { ...WITH_KEY, "idempotency-key": "once" };
const nested = (depth) => JSON.parse("[".repeat(depth) + "]".repeat(depth));

function runOn(handle, more = {}) {
  const { path, requests } = upstream.scene(handle);
  return {
    stream: relay.stream(),
    requests,
    run: { upstream: "mock", path: `${path}/threads/runs`, body: {}, ...more },
  };
}

describe("POST /publish", () => {
  it("stores an app's JSON unchanged, after the cursor that it answers", async () => {
    const stream = relay.stream();
    const data = '{"metadata":{"tools":["x"]},"order":9007199254740993,"text":"a\\n\\ndata: b"}';
    const { status, body } = await stream.post("publish", `{"kind":"app.cart.changed","data":${data}}`);
    expect([status, body.stream]).toEqual([202, stream.id]);
    expect((await stream.get(`history?after=${body.cursor}&kinds=app.cart.*`)).text).toContain(`"data":${data}}`);
  });

  it("adds events in mid-run, in order and under that run's id", async () => {
    const [stream, body] = [relay.stream(), pipe()];
    const listener = await stream.ws();
    const ingested = stream.ingest(body.body);
    body.write(a.opening);
    await listener.until("message.created");
    await stream.post(
      "publish",
      [1, 2].map((data) => ({ kind: "app.progress", data })),
    );
    body.write(a.end(""));
    body.end();
    await ingested;
    expect((await stream.history()).slice(4, 6)).toMatchObject([1, 2].map((data) => ({ runId: "run_1", data })));
  });

  it("works on a followed stream", async () => {
    const stream = relay.stream("followed");
    expect((await stream.post("publish", { kind: "app.note", data: null })).status).toBe(202);
    expect(await stream.history()).toMatchObject([{ kind: "app.note", data: null }]);
  });

  it("logs a repeat under one Idempotency-Key once, also after a restart", async () => {
    const stream = relay.stream();
    const send = (text) => stream.post("publish", { kind: "user.message", data: { text } }, ONCE);
    const answers = await Promise.all([send("Hello"), send("Hello")]);
    await stream.abortHub();
    answers.push(await send("Hello"));
    expect(new Set(answers.map(({ text }) => text)).size).toBe(1);
    expect((await send("Other")).status).toBe(422);
    expect(await stream.history()).toMatchObject([{ data: { text: "Hello", id: expect.any(String) } }]);
  });

  const good = { kind: "app.good", data: 1 };
  it.each([
    ["a kind of the relay's", { kind: "run.completed", data: {} }, 400, "kind:"],
    ["a kind with a line break", { kind: "app.a\nb", data: {} }, 400, "kind:"],
    ["a kind without a name", { kind: "app.", data: {} }, 400, "kind:"],
    ["no data", { kind: "app.a" }, 400, "data:"],
    ["a message without text", [good, { kind: "user.message", data: { txt: "" } }], 400, "1.data is not valid. text:"],
    ["a mistyped key", [good, { ...good, date: 1 }], 400, 'did you mean "data"'],
    ["no event", [], 400, ">=1"],
    ["101 events", Array(101).fill(good), 400, "<=100"],
    ["data that is too deep", { ...good, data: nested(65) }, 400, "64 levels"],
    [
      "data that is too large",
      [good, { ...good, data: "x".repeat(LIMITS.publishedBytes) }],
      413,
      "1.data may have 1 MiB",
    ],
  ])("refuses %s, names the cause and logs nothing", async (_what, body, status, cause) => {
    const stream = relay.stream();
    const answer = await stream.post("publish", body);
    expect([answer.status, answer.body.error.message]).toEqual([status, expect.stringContaining(cause)]);
    expect((await stream.status()).exists).toBe(false);
  });
});

describe("a run's message", () => {
  const answering = (_seen, reply) => reply.sse(a.text(["Hi."]));

  it("stands before its run, where after=run starts, and is logged once for a repeat", async () => {
    const message = { id: "u1", text: "Hello", userId: "ada", files: [{ url: "https://example.com/a.png" }] };
    const { stream, run, requests } = runOn(answering, { message });
    await stream.ingest(azure("run_0").text(["Earlier."]).join(""));
    await stream.post("runs", run, ONCE);
    await stream.post("runs", run, ONCE);
    const listener = await stream.sse("after=run&until=run");
    await listener.untilClosed();
    expect(listener.all.slice(0, 2)).toMatchObject([{ kind: "user.message", data: message }, { kind: "run.created" }]);
    expect([ofKind(await stream.history(), "user.message").length, requests.length]).toEqual([1, 1]);
  });

  const said = { role: "user", content: "Hello" };
  it.each([
    { thread: { messages: [said] } },
    { additional_messages: [said] },
    { input: "Hello" },
    { input: [{ role: "user", content: [{ type: "input_text", text: "Hello" }] }] },
    { messages: [{ role: "system", content: "Secret" }, { ...said, content: "Earlier" }, { role: "assistant" }, said] },
    { messages: [said, { role: "assistant" }, { role: "user", content: [{ type: "tool_result", content: "4" }] }] },
    { contents: [{ parts: [{ text: "Hello" }] }] },
  ])("is found with `true` in %j", async (body) => {
    const { stream, run } = runOn(answering, { body, message: true });
    await stream.post("runs", run);
    expect(await stream.history("kinds=user.*")).toMatchObject([{ data: { text: "Hello" } }]);
  });

  it("is not logged unless the caller asks", async () => {
    const { stream, run } = runOn(answering, { body: { input: "Private" } });
    await stream.post("runs?format=events", run);
    expect(JSON.stringify(await stream.history("raw=true"))).not.toContain("Private");
  });

  it.each([
    [{ message: true }, 400, "message: it is true"],
    [{ message: { text: 1 } }, 400, "message.text:"],
    [{ message: "Hello" }, 400, "message: expected {text"],
    [{ message: { text: "x".repeat(LIMITS.publishedBytes) } }, 413, "message may have 1 MiB"],
    [{ message: { text: "Hello" }, upstream: "other" }, 400, "UPSTREAMS has no entry"],
  ])("logs and starts nothing with bad input, case %#", async (more, status, cause) => {
    const { stream, run, requests } = runOn(answering, more);
    const answer = await stream.post("runs", run);
    expect([answer.status, answer.body.error.message]).toEqual([status, expect.stringContaining(cause)]);
    expect([await stream.history(), requests]).toEqual([[], []]);
  });

  it("is followed by a failed run if the upstream refuses, and is not logged again by a retry", async () => {
    const { stream, run } = runOn(
      (seen, reply, count) => (count > 1 ? answering(seen, reply) : reply.json(429, { error: "Tenant 7 is busy." })),
      { message: { text: "Hello" } },
    );
    expect((await stream.post("runs", run, ONCE)).status).toBe(429);
    const events = await stream.history();
    expect(kindsOf(events)).toEqual(["user.message", "stream.error", "run.failed"]);
    expect(events[2]).toMatchObject({ synthetic: true, data: { error: { message: "The upstream answered 429." } } });
    await stream.post("runs?format=events", run, ONCE);
    expect(kindsOf(await stream.history("kinds=user.*,run.completed"))).toEqual(["user.message", "run.completed"]);
  });
});

describe("a token that can", () => {
  const call = { id: "call_1", type: "mcp", name: "mail", arguments: "{}" };
  const required_action = { type: "submit_tool_approval", submit_tool_approval: { tool_calls: [call] } };
  const APPROVAL = { approvals: [{ toolCallId: "call_1", approve: true }] };

  /** A run that waits for an approval, and a browser's headers. */
  async function waiting(can) {
    const { stream, run, requests } = runOn(({ path }, reply, count) => {
      if (path.endsWith("/cancel")) return reply.json(200, {});
      return reply.sse(count === 1 ? [...a.start, a.run("requires_action", { required_action }), DONE] : a.end(""));
    });
    const listener = await stream.ws();
    await stream.post("runs", run);
    await listener.until("stream.done");
    const browser = { authorization: `Bearer ${await stream.token({ can })}`, origin: APP };
    return { stream, run, requests, listener, browser };
  }

  it.each([
    ["cancel", "cancel", undefined, "run.cancelled"],
    ["approve", "tool-outputs", APPROVAL, "run.completed"],
  ])("%s does so from an allowed origin, and from no other", async (power, route, body, ending) => {
    const { stream, listener, browser } = await waiting([power]);
    const asking = {
      origin: APP,
      "access-control-request-method": "POST",
      "access-control-request-headers": "authorization",
    };
    const preflight = await relay.call("OPTIONS", `/v1/streams/${stream.id}/${route}`, undefined, asking);
    expect([preflight.status, preflight.headers.get("access-control-allow-headers")]).toEqual([204, "authorization"]);
    expect((await stream.post(route, body, { ...browser, origin: "https://other.example.com" })).status).toBe(403);
    const { status, headers } = await stream.post(route, body, browser);
    expect([status, headers.get("access-control-allow-origin")]).toEqual([202, APP]);
    expect((await listener.untilRunEnds()).kind).toBe(ending);
  });

  it.each([
    [undefined, ["cancel", "approve"]],
    [["cancel"], ["approve"]],
    [["approve"], ["cancel"]],
    [["cancel", "approve"], []],
  ])("%j can do nothing else", async (can, lacking) => {
    const { stream, run, requests, browser } = await waiting(can);
    const before = await stream.history();
    const other = relay.stream();
    const answers = await Promise.all([
      stream.post("runs", run, browser),
      stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: "x" }] }, browser),
      stream.post("tool-outputs", { ...APPROVAL, share: true }, browser),
      stream.post("publish", { kind: "user.message", data: { text: "x" } }, browser),
      stream.post("ingest", DONE, browser),
      stream.post("proxy/mock/responses", { stream: true }, browser),
      relay.call("DELETE", `/v1/streams/${stream.id}`, undefined, browser),
      relay.call("POST", "/v1/tokens", { stream: stream.id }, browser),
      other.post("cancel", undefined, browser),
      other.post("tool-outputs", APPROVAL, browser),
      ...lacking.map((power) => stream.post(power === "cancel" ? power : "tool-outputs", APPROVAL, browser)),
    ]);
    expect(answers.map(({ status }) => status)).toEqual(answers.map(() => 403));
    expect([await stream.history(), requests.length]).toEqual([before, 1]);
  });

  it("is not made for any other power", async () => {
    const { status, body } = await relay.call("POST", "/v1/tokens", { stream: "a", can: ["publish"] });
    expect([status, body.error.message]).toEqual([400, expect.stringContaining("can.0:")]);
  });
});
