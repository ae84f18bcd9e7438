import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { captures, kindsOf, ofKind, range, seqsOf, textOf, transcriptOf } from "../support/events.ts";
import { azure, chatTurn, DONE, responsesTurn, typed, words } from "../support/frames.ts";
import { startRelay } from "../support/relay.ts";
import { pipe, startUpstream } from "../support/upstream.ts";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  relay = await startRelay({ UPSTREAMS: { mock: { url: `${upstream.url}?api-version=v1` } } });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const a = azure();
const inTurn =
  (...legs) =>
  (_seen, reply, count) =>
    reply.sse(legs[count - 1]);
const COLD = { outputs: [{ toolCallId: "call_1", output: "cold" }] };

/** A poll for a run finds `polled`, or a 404. `handle` gets the other requests, with their count. */
async function converse(handle, route = "/threads/runs", body = {}) {
  const upstreamState = { polled: undefined };
  const requests = [];
  const scene = upstream.scene((seen, reply) => {
    if (seen.method === "POST" || seen.query.stream) return handle(seen, reply, requests.push(seen));
    if (!upstreamState.polled) return reply.json(404, {});
    return reply.json(200, /(steps|messages)$/.test(seen.path) ? { data: [] } : upstreamState.polled);
  });
  const stream = relay.stream();
  const listener = await stream.ws();
  const run = { upstream: "mock", path: scene.path + route, body };
  expect((await stream.post("runs", run)).status).toBe(202);
  return { stream, listener, requests, upstreamState, again: () => stream.post("runs", run) };
}

describe("an Azure run", () => {
  const legs = captures("azure-agents").filter(({ name }) => name.startsWith("azure-tools-leg"));

  it.runIf(legs.length)("plays three recorded responses as one, through two rounds of tool outputs", async () => {
    const { stream, listener, requests } = await converse(inTurn(...legs.map(({ bytes }) => bytes)));
    for (const round of [1, 2]) {
      const { toolCalls } = (await listener.until("run.requires_action", round)).data.action;
      expect(
        (await stream.post("tool-outputs", { outputs: toolCalls.map(({ id }) => ({ toolCallId: id, output: "ok" })) }))
          .status,
      ).toBe(202);
    }
    await listener.until("stream.done", 3);
    expect(seqsOf(listener.all)).toEqual(range(1, listener.all.length));
    expect(listener.all.filter((event) => event.synthetic || event.runId !== "run_01")).toEqual([]);
    const names = ["fetch_current_datetime", "fetch_weather", "send_email"];
    const parts = [
      ...names.map((name) => ({ status: "completed", call: { name } })),
      { text: expect.stringMatching(/^The email has/) },
    ];
    expect(transcriptOf(listener.all)).toMatchObject([{ status: "completed", parts }]);
    expect(requests.slice(1).map(({ path }) => path)).toEqual(
      Array(2).fill("/threads/thread_01/runs/run_01/submit_tool_outputs"),
    );
  });

  it("plays an MCP approval in the odd order that Azure sends it", async () => {
    const call = { id: "call_1", type: "mcp", name: "search", arguments: '{"q":1}', server_label: "docs" };
    const required_action = { type: "submit_tool_approval", submit_tool_approval: { tool_calls: [call] } };
    const asking = [...a.start, a.toolStep("created"), a.run("requires_action", { required_action }), DONE];
    const going = [
      ...[a.run("created"), a.toolStep("created"), a.toolDelta({ index: 0, ...call }), a.toolStep("completed", [call])],
      ...[a.toolDelta({ index: 0, type: "mcp", output: "found" }), ...a.openMessage, a.delta("Done"), ...a.end("Done")],
    ];
    const { stream, listener, requests } = await converse(inTurn(asking, going));
    await listener.until("run.requires_action");
    expect((await stream.post("tool-outputs", COLD)).body.error.message).toContain('an approval for "call_1" (search)');
    await stream.post("tool-outputs", { approvals: [{ toolCallId: "call_1", approve: true }] });
    await listener.untilRunEnds();
    expect(requests[1].body).toEqual({ tool_approvals: [{ tool_call_id: "call_1", approve: true }], stream: true });
    const parts = [{ call: { name: "search", arguments: '{"q":1}', output: "found" } }, { text: "Done" }];
    expect(transcriptOf(listener.all)).toMatchObject([{ status: "completed", parts }]);
    expect((await stream.history("after=run"))[0].seq).toBe(1);
  });

  it("refuses outputs that do not match, and still waits after the upstream refused the right ones", async () => {
    const handle = (_seen, reply, count) =>
      count === 2 ? reply.json(500, {}) : reply.sse(count === 1 ? a.waiting() : a.end(""));
    const { stream, listener } = await converse(handle);
    await listener.until("run.requires_action");
    for (const outputs of [[], [{ toolCallId: "call_2", output: "" }], [...COLD.outputs, ...COLD.outputs]]) {
      const { status, body } = await stream.post("tool-outputs", { outputs });
      expect([status, body.error.message]).toEqual([400, expect.stringContaining('an output for "call_1" (weather)')]);
    }
    expect((await stream.post("tool-outputs", COLD)).status).toBe(502);
    await stream.abortHub();
    expect((await stream.post("tool-outputs", COLD)).status).toBe(202);
    await (await stream.ws()).until("run.completed");
    expect((await stream.post("tool-outputs", COLD)).body.error.code).toBe("no_run");
  });

  it("takes outputs as its first request after a reset that came before the response closed", async () => {
    const handle = (_seen, reply, count) =>
      count === 1 ? reply.write(a.waiting().slice(0, -1).join("")) : reply.sse(a.end(""));
    const { stream, listener } = await converse(handle);
    await listener.until("run.requires_action");
    await stream.abortHub();
    expect((await stream.post("tool-outputs", COLD)).status).toBe(202);
  });

  it("expires at the time that its newest event gives", async () => {
    const now = Math.floor(Date.now() / 1000);
    const { stream, listener } = await converse(
      inTurn([a.run("queued", { expires_at: now + 600 }), ...a.waiting({ expires_at: now + 2 })]),
    );
    const expired = await listener.untilRunEnds();
    expect(expired).toMatchObject({ kind: "run.expired", runId: "run_1", synthetic: true });
    expect(expired.ts).toBeGreaterThanOrEqual((now + 2) * 1000);
    expect((await stream.status()).upstream.state).toBe("idle");
  });

  it.each([
    ["answers tool outputs with 504", {}, (stream) => stream.post("tool-outputs", COLD)],
    ["refuses to cancel it", {}, (stream) => stream.post("cancel")],
    ["lets its time pass", { expires_at: 0 }, () => {}],
  ])("is found to have ended upstream when the upstream %s", async (_name, times, act) => {
    const expiry = "expires_at" in times ? { expires_at: Math.floor(Date.now() / 1000) + 3 } : {};
    const { stream, listener, upstreamState } = await converse((seen, reply, count) =>
      count === 1 ? reply.sse(a.waiting(expiry)) : reply.json(seen.path.endsWith("/cancel") ? 400 : 504, {}),
    );
    upstreamState.polled = a.runObject("completed");
    await listener.until("stream.done");
    await act(stream);
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.completed", synthetic: true });
  });

  it("is cancelled upstream when it blocks the next run on its thread", async () => {
    const blocked = (reply) =>
      reply.json(400, { error: { message: "Thread thread_1 already has an active run run_1." } });
    const steps = [
      (reply) => reply.sse(a.waiting()),
      blocked,
      (reply) => reply.json(200, {}),
      blocked,
      (reply) => reply.sse(azure("run_2").text(["a"])),
    ];
    const { listener, again, requests } = await converse(
      (_seen, reply, count) => steps[count - 1](reply),
      "/threads/thread_1/runs",
    );
    await listener.until("stream.done");
    expect((await again()).status).toBe(202);
    await listener.until("run.completed");
    expect(requests[2].path).toBe("/threads/thread_1/runs/run_1/cancel");
    expect(transcriptOf(listener.all)).toMatchObject([{ status: "cancelled" }, { status: "completed" }]);
  });

  it("is cancelled by the next run while it waits", async () => {
    const { listener, again } = await converse(inTurn(a.waiting(), azure("run_2").text(["a"])));
    await listener.until("run.requires_action");
    await again();
    await listener.until("run.completed");
    expect(listener.all.slice(7, 10)).toMatchObject([
      { kind: "step.cancelled", runId: "run_1", synthetic: true },
      { kind: "run.cancelled", runId: "run_1", synthetic: true },
      { kind: "run.created", runId: "run_2" },
    ]);
  });

  it("still takes outputs after an ingest in another dialect, which is warned of", async () => {
    const { stream, listener } = await converse(inTurn(a.waiting(), a.end("")));
    await listener.until("stream.done");
    expect((await stream.ingest(a.delta("a"), "dialect=anthropic")).body.warnings).toEqual([
      expect.stringContaining('"anthropic"'),
    ]);
    expect((await stream.post("tool-outputs", COLD)).status).toBe(202);
  });

  it("goes on over several ingests", async () => {
    const stream = relay.stream();
    await stream.ingest(a.waiting().join(""));
    expect((await stream.post("tool-outputs", COLD)).body.error.code).toBe("not_continuable");
    await stream.ingest(a.toolStep("completed"));
    expect(kindsOf(await stream.history()).slice(-3)).toEqual(["step.completed", "stream.error", "run.failed"]);
  });
});

describe("cancel", () => {
  it("asks Azure, and relays its confirmation", async () => {
    let open;
    const { stream, listener, requests } = await converse(async (seen, reply) => {
      if (!seen.path.endsWith("/cancel")) {
        open = reply;
        return reply
          .write("")
          .then(() => sleep(200))
          .then(() => reply.write(a.opening.join("")));
      }
      reply.json(200, a.runObject("cancelling"));
      await sleep(50);
      await open.sse(a.run("cancelling"), a.run("cancelled"), DONE);
    });
    expect((await stream.post("cancel")).status).toBe(202);
    await listener.until("stream.done");
    expect(listener.kinds.slice(4)).toEqual(["run.cancelling", "run.cancelled", "stream.done"]);
    expect(requests[1]).toMatchObject({
      method: "POST",
      path: "/threads/thread_1/runs/run_1/cancel",
      query: { "api-version": "v1" },
    });
    expect((await stream.post("cancel")).body.error.code).toBe("no_run");
  });

  it("ends a waiting Azure run once the upstream agrees, and tries again after a passing refusal", async () => {
    const statuses = [400, 429, 500, 200];
    const { stream, listener, requests } = await converse((_seen, reply, count) =>
      count === 1
        ? reply.sse(a.waiting())
        : reply.json(statuses[count - 2], {}, count === 3 ? { "retry-after": "1" } : {}),
    );
    await listener.until("stream.done");
    expect([(await stream.post("cancel")).status, (await stream.post("cancel")).status]).toEqual([502, 202]);
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.cancelled", seq: 9 });
    expect(requests[3].at - requests[2].at).toBeGreaterThanOrEqual(1000);
  });

  it.each([
    ["chat-completions", chatTurn({ say: ["a"] }).slice(0, 2), []],
    ["responses", responsesTurn({ say: ["a"] }).slice(0, 5), []],
    [
      "background responses",
      responsesTurn({ say: ["a"], response: { background: true } }).slice(0, 5),
      ["/responses/resp_1/cancel"],
    ],
  ])("closes the connection of %s", async (_name, frames, calls) => {
    const { stream, listener, requests } = await converse(
      (_seen, reply, count) => (count === 1 ? reply.write(frames.join("")) : reply.json(200, {})),
      "/responses",
    );
    await listener.until("message.delta");
    await stream.post("cancel");
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.cancelled", synthetic: true });
    await expect.poll(() => requests[0].closed).toBe(true);
    expect([requests.slice(1).map(({ path }) => path), ofKind(listener.all, "stream.error")]).toEqual([calls, []]);
  });

  it("does not strike a run that starts while it is on its way", async () => {
    const steps = [
      (reply) => reply.sse(a.waiting()),
      (reply) => sleep(400).then(() => reply.json(200, {})),
      (reply) => sleep(600).then(() => reply.sse(azure("run_2").text(["a"]))),
    ];
    const { stream, listener, again, requests } = await converse((_seen, reply, count) => steps[count - 1](reply));
    await listener.until("stream.done");
    const cancelled = stream.post("cancel");
    await expect.poll(() => requests).toHaveLength(2);
    expect([(await again()).status, (await cancelled).status]).toEqual([202, 202]);
    await listener.until("run.completed");
    expect(transcriptOf(listener.all)).toMatchObject([{ status: "cancelled" }, { status: "completed" }]);
  });

  const late = (reply, frames) =>
    reply
      .write("")
      .then(() => sleep(300))
      .then(() => reply.write(frames.join("")));

  it("waits for the id of the response that tool outputs have just started", async () => {
    const response = { background: true };
    const steps = [
      (reply) => reply.sse(responsesTurn({ calls: [{ id: "call_1", name: "f", arguments: "{}" }], response })),
      (reply) => late(reply, responsesTurn({ id: "resp_2", response }).slice(0, 2)),
      (reply) => reply.json(200, {}),
    ];
    const { stream, listener, requests } = await converse(
      (_seen, reply, count) => steps[count - 1](reply),
      "/responses",
    );
    await listener.until("stream.done");
    await stream.post("tool-outputs", COLD);
    await stream.post("cancel");
    expect(requests[2].path).toBe("/responses/resp_2/cancel");
  });

  it("is sent for a stream that is deleted before its run has a name, whatever that name holds", async () => {
    const { stream, requests } = await converse((_seen, reply, count) =>
      count === 1 ? late(reply, azure("run/1").start) : reply.json(200, {}),
    );
    expect((await stream.delete()).status).toBe(204);
    await expect.poll(() => requests[1]?.path).toBe("/threads/thread_1/runs/run%2F1/cancel");
  });

  it("stops an ingest", async () => {
    const [stream, source] = [relay.stream(), pipe()];
    const listener = await stream.ws();
    const ingested = stream.ingest(source.body);
    source.write(a.opening);
    await listener.until("message.created");
    expect((await stream.ingest(DONE)).status).toBe(409);
    await stream.post("cancel");
    expect((await listener.untilRunEnds()).kind).toBe("run.cancelled");
    source.end();
    expect((await ingested).status).toBe(200);
  });
});

describe("a Responses run", () => {
  const call = (id) => ({ id, name: "weather", arguments: "{}" });
  const settings = { model: "m", instructions: "Be brief.", agent_reference: { name: "mine" } };

  it("goes on under one id through two rounds and a reset, with the caller's settings", async () => {
    const legs = [
      { calls: [call("call_1")] },
      { id: "resp_2", calls: [call("call_2")] },
      { id: "resp_3", say: ["Cold."] },
    ];
    const { stream, listener, requests } = await converse(inTurn(...legs.map(responsesTurn)), "/responses", {
      ...settings,
      input: "Weather?",
    });
    await listener.until("run.requires_action");
    await stream.post("tool-outputs", COLD);
    await listener.until("stream.done", 2);
    await stream.abortHub();
    await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_2", output: "wet" }] });
    await (await stream.ws()).untilRunEnds();

    const parts = [
      { status: "completed", call: { output: "cold" } },
      { call: { name: "weather", output: "wet" } },
      { text: "Cold." },
    ];
    expect(transcriptOf(await stream.history())).toMatchObject([
      { id: "resp_1", status: "completed", usage: { totalTokens: 30 }, parts },
    ]);
    const input = [{ type: "function_call_output", call_id: "call_2", output: "wet" }];
    expect([requests[2].path, requests[2].body]).toEqual([
      "/responses",
      { ...settings, previous_response_id: "resp_2", input, stream: true },
    ]);
  });

  it("approves an MCP call within its conversation", async () => {
    const output = [{ id: "mcpr_1", type: "mcp_approval_request", name: "n", arguments: "{}" }];
    const asking = [responsesTurn({})[0], typed({ type: "response.completed", response: { id: "resp_1", output } })];
    const { stream, listener, requests } = await converse(
      inTurn(asking, responsesTurn({ id: "resp_2" })),
      "/responses",
      { conversation: "conv_1" },
    );
    await listener.until("run.requires_action");
    await stream.post("tool-outputs", { approvals: [{ toolCallId: "mcpr_1", approve: false }] });
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.completed", runId: "resp_1" });
    const input = [{ type: "mcp_approval_response", approval_request_id: "mcpr_1", approve: false }];
    expect(requests[1].body).toEqual({ conversation: "conv_1", input, stream: true });
  });

  describe("in the background", () => {
    const frames = responsesTurn({ say: words(4), response: { background: true } });
    // The overlap is what a server does that counts `starting_after` in.
    const resume = (seen, reply) => reply.sse(frames.slice(Number(seen.query.starting_after)));
    const expectWhole = (events) => {
      expect([textOf(events), ofKind(events, "stream.error")]).toEqual([words(4).join(""), []]);
      expect(kindsOf(events).filter((kind) => kind.endsWith(".completed"))).toEqual([
        "message.completed",
        "step.completed",
        "run.completed",
      ]);
    };

    it("resumes after a cut at each event in turn", async () => {
      const cutAfter = async (count) => {
        const cut = (reply) =>
          reply
            .write(frames.slice(0, count).join(""))
            .then(() => sleep(100))
            .then(reply.cut);
        const { listener, requests } = await converse(
          (seen, reply) => (seen.method === "POST" ? cut(reply) : resume(seen, reply)),
          "/responses",
        );
        await listener.untilRunEnds();
        expectWhole(listener.all);
        const query = { "api-version": "v1", stream: "true", starting_after: `${count - 1}` };
        expect(requests).toMatchObject([{ method: "POST" }, { method: "GET", path: "/responses/resp_1", query }]);
      };
      await Promise.all(range(1, frames.length - 1).map(cutAfter));
    });

    it("resumes after a reset, when Retry-After has passed", async () => {
      const { stream, listener, requests } = await converse((seen, reply, count) => {
        if (count === 1) return reply.write(frames.slice(0, 6).join(""));
        return count === 2 ? reply.json(429, {}, { "retry-after": "2" }) : resume(seen, reply);
      }, "/responses");
      await listener.until("message.delta", 2);
      await stream.abortHub();
      const resumed = await stream.sse();
      await resumed.untilRunEnds();
      expectWhole(resumed.all);
      expect(requests.map(({ method, query }) => `${method} ${query.starting_after}`)).toEqual([
        "POST undefined",
        "GET 5",
        "GET 5",
      ]);
      expect(requests[2].at - requests[1].at).toBeGreaterThanOrEqual(2000);
    });

    it("gives up when resuming brings nothing but errors, again and again", async () => {
      const { listener, requests } = await converse(
        (_seen, reply, count) =>
          count % 3 === 0
            ? reply.raw(204, {})
            : reply.sse(count === 1 ? frames.slice(0, 6) : typed({ type: "error", message: "Not now" })),
        "/responses",
      );
      expect((await listener.untilRunEnds()).data.error.code).toBe("upstream_cut");
      expect(requests).toHaveLength(8);
    });
  });
});
