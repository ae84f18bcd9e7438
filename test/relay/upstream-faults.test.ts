// Upstreams that hang, forget, echo and repeat themselves.

import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, it } from "vitest";
import { kindsOf, ofKind, textOf } from "../support/events.ts";
import { azure, DONE, frame, responseOf, responsesTurn, typed } from "../support/frames.ts";
import { startRelay, WITH_KEY } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const SECRET = "k3y/with+signs=0123456789";
const RETAIN_EVENTS = 40;

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const mock = { url: upstream.url, auth: { type: "bearer", secret: "MOCK_KEY" } };
  relay = await startRelay({ UPSTREAMS: { mock }, MOCK_KEY: SECRET, RETAIN_EVENTS });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

const a = azure();
const isCancel = ({ path }) => path.endsWith("/cancel");
const isList = ({ path }) => /(steps|messages)$/.test(path);

/** A stream with a subscriber, whose runs go to `handle`. */
async function streamOn(handle, route = "/threads/runs", body = {}) {
  const { path, requests } = upstream.scene(handle);
  const stream = relay.stream();
  const listener = await stream.ws("raw=true");
  const run = { upstream: "mock", path: path + route, body };
  return { stream, listener, requests, run, start: (headers?) => stream.post("runs", run, headers) };
}

/** Azure cuts a run's stream, and answers each poll for the run with `polled`. */
const cutThenPolled = (polled) => (seen, reply, count) => {
  if (count === 1) return reply.sse(a.opening, a.delta("Half"));
  return isList(seen) ? reply.json(200, { data: [] }) : polled(reply, count);
};

describe.concurrent("no upstream holds a stream", () => {
  it.for(["streams", "waits"])("with a cancel that it never answers, while its run %s", async (phase, { expect }) => {
    const { stream, listener, requests, start } = await streamOn((seen, reply, count) => {
      if (isCancel(seen)) return;
      if (count > 1) return reply.sse(azure("run_2").text(["Next."]));
      return phase === "waits" ? reply.sse(a.waiting()) : reply.write(a.opening.join(""));
    });
    await start();
    await listener.until(phase === "waits" ? "stream.done" : "message.created");
    const cancelled = stream.post("cancel");
    await listener.until("run.cancelled");
    expect((await start()).status).toBe(202);
    expect(requests.filter(isCancel)).toMatchObject([{ closed: false }]);
    expect((await cancelled).status).toBe(202);
    expect(await listener.until("run.completed")).toMatchObject({ runId: "run_2" });
  });

  it("with a run that stays cancelling past its expiry", async ({ expect }) => {
    const expires_at = Math.floor(Date.now() / 1000) - 4;
    const { stream, listener, start } = await streamOn(
      cutThenPolled((reply) => reply.json(200, a.runObject("cancelling", { expires_at }))),
    );
    await start();
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.expired", synthetic: true });
    expect((await stream.status()).upstream.state).toBe("idle");
  });

  it("with a waiting run whose thread is gone", async ({ expect }) => {
    const { stream, listener, start } = await streamOn((_seen, reply, count) =>
      count === 1 ? reply.sse(a.waiting()) : reply.json(404, { error: { message: "No thread found." } }),
    );
    await start();
    await listener.until("stream.done");
    expect((await stream.post("cancel")).status).toBe(202);
    expect(await listener.untilRunEnds()).toMatchObject({ kind: "run.cancelled", runId: "run_1" });
  });

  it("by refusing a second cancel", async ({ expect }) => {
    let open;
    const { stream, listener, start } = await streamOn((_seen, reply, count) => {
      if (count > 2) return reply.json(400, { error: { message: "Cannot cancel run with status 'cancelling'." } });
      if (count === 2) return reply.json(200, a.runObject("cancelling"));
      open = reply;
      return reply.write(a.opening.join(""));
    });
    await start();
    await listener.until("message.created");
    const statuses = [(await stream.post("cancel")).status, (await stream.post("cancel")).status];
    expect(statuses).toEqual([202, 202]);
    await open.sse(a.run("cancelled"), DONE);
    await listener.until("stream.done");
    expect(ofKind(listener.all, "run.cancelled")).toHaveLength(1);
  });

  it("with a waiting run that retention has dropped, after a restart", async ({ expect }) => {
    const { stream, listener, requests, start } = await streamOn((seen, reply) =>
      isCancel(seen) ? reply.json(200, {}) : reply.sse(a.waiting()),
    );
    await start();
    await listener.until("stream.done");
    await stream.ingest(frame("note", 1).repeat(RETAIN_EVENTS + 5));
    expect(await stream.history("kinds=run.*")).toEqual([]);
    await stream.abortHub();
    expect((await stream.post("cancel")).status).toBe(202);
    expect(await stream.history("kinds=run.*")).toMatchObject([{ kind: "run.cancelled", runId: "run_1" }]);
    expect(requests.at(-1).path).toBe("/threads/thread_1/runs/run_1/cancel");
  });
});

describe.concurrent("a cancelled run", () => {
  it("gives a stored cursor, though its stream confirms before the call is answered", async ({ expect }) => {
    let open;
    const { stream, listener, start } = await streamOn(async (seen, reply) => {
      if (!isCancel(seen)) {
        open = reply;
        return reply.write(a.opening.join(""));
      }
      await open.write(a.run("cancelling") + a.run("cancelled"));
      await sleep(10);
      reply.json(200, {});
    });
    await start();
    await listener.until("message.created");
    listener.close();
    await expect.poll(async () => (await stream.status()).subscribers.total).toBe(0);
    // Without an audience, these are still gathering in a batch when the cancel comes.
    await open.write(a.delta("One ") + a.delta("two ") + a.delta("three"));
    const { cursor } = (await stream.post("cancel")).body;
    const reader = await stream.ws(`after=${cursor}&kinds=run.*`);
    await reader.untilRunEnds();
    expect(reader.kinds).toEqual(["run.cancelling", "run.cancelled"]);
  });

  it("gives its partial text to a subscriber who takes only closing events", async ({ expect }) => {
    const { stream, listener, start } = await streamOn(
      (_seen, reply) =>
        reply.write(
          responsesTurn({ say: ["Half ", "an ", "answer"] })
            .slice(0, 6)
            .join(""),
        ),
      "/responses",
    );
    const closings = await stream.ws("kinds=message.completed,message.incomplete&until=run");
    await start();
    await listener.until("message.delta", 2);
    await stream.post("cancel");
    await Promise.all([closings.until("relay.end"), listener.untilRunEnds()]);
    expect(closings.events).toMatchObject([{ kind: "message.incomplete", data: { text: "Half an " } }]);
    expect(kindsOf(listener.all).slice(-3)).toEqual(["message.incomplete", "step.cancelled", "run.cancelled"]);
  });
});

describe.concurrent("a background response", () => {
  const frames = responsesTurn({ say: ["Whole ", "answer."], response: { background: true } });
  const cutThen = (handle) => (seen, reply, count) =>
    count === 1 ? reply.sse(frames.slice(0, 5)) : handle(seen, reply, count);

  it("is given up when each resumed stream brings one unnumbered event", async ({ expect }) => {
    const { listener, requests, start } = await streamOn(
      cutThen((_seen, reply) => reply.sse(typed({ type: "response.in_progress", response: { id: "resp_1" } }))),
      "/responses",
    );
    await start();
    expect(await listener.untilRunEnds()).toMatchObject({ data: { error: { code: "upstream_cut" } } });
    expect(requests).toHaveLength(1 + 7);
  });

  it("is read whole when it can no longer be streamed", async ({ expect }) => {
    const { response } = JSON.parse(frames.at(-1).split("data: ")[1]);
    const { listener, start } = await streamOn(
      cutThen((seen, reply, count) => {
        if (seen.query.stream) return reply.json(400, { error: { message: "This response is too old to stream." } });
        return reply.json(200, count === 3 ? { id: "resp_1", status: "in_progress" } : response);
      }),
      "/responses",
    );
    await start();
    expect((await listener.untilRunEnds()).kind).toBe("run.completed");
    expect(textOf(listener.all)).toBe("Whole answer.");
  });
});

describe.concurrent("a Responses run that waits in a conversation", () => {
  const caller = { type: "program", caller_id: "prog_1" };
  const item = { type: "function_call", id: "fc_1", call_id: "call_1", name: "weather", arguments: "{}", caller };
  const asking = responseOf([["output_item.done", { output_index: 0, item }]], {}, { conversation: { id: "conv_1" } });

  /** Like the service, this refuses a further response while a call is open. */
  async function waiting() {
    let isOpen = false;
    const scene = await streamOn(
      ({ path, body }, reply, count) => {
        const given = path === "/conversations/conv_1/items" ? body.items : body.input;
        if (given?.[0]?.type === "function_call_output" && given[0].call_id === "call_1") isOpen = false;
        if (path !== "/responses") return reply.json(200, {});
        if (isOpen) return reply.json(400, { error: { message: "No tool output found for function call call_1." } });
        isOpen = count === 1;
        return reply.sse(isOpen ? asking : responsesTurn({ id: "resp_2", say: ["Next."] }));
      },
      "/responses",
      { conversation: "conv_1" },
    );
    await scene.start();
    await scene.listener.until("stream.done");
    return scene;
  }

  it.for(["cancelled", "superseded"])("has its calls closed when it is %s", async (how, { expect }) => {
    const { stream, listener, requests, start } = await waiting();
    if (how === "cancelled") await stream.post("cancel");
    expect((await start()).status).toBe(202);
    expect(await listener.until("run.completed")).toMatchObject({ runId: "resp_2" });
    expect(requests[1].body.items).toMatchObject([{ call_id: "call_1", status: "incomplete", caller }]);
    expect(ofKind(listener.all, "run.cancelled")).toMatchObject([{ runId: "resp_1" }]);
  });

  it("takes an object as an output, and names the call's caller", async ({ expect }) => {
    const { stream, requests } = await waiting();
    const answer = await stream.post("tool-outputs", { outputs: [{ toolCallId: "call_1", output: { celsius: 3 } }] });
    expect(answer.status).toBe(202);
    expect(requests[1].body.input).toEqual([
      { type: "function_call_output", call_id: "call_1", output: '{"celsius":3}', caller },
    ]);
  });
});

describe.concurrent.for([
  ["with JSON's escapes", SECRET.replace("/", "\\/").replace("+", "\\u002B")],
  ["URL-encoded", encodeURIComponent(SECRET)],
])("a credential that is echoed %s", ([, echo]) => {
  const withEcho = (value) => JSON.stringify(value).replace("ECHO", echo);
  const error = { code: "bad_key", message: "The key ECHO is wrong." };
  const failed = withEcho(a.runObject("failed", { last_error: error }));
  const asJson = (reply, status, text) => reply.raw(status, { "content-type": "application/json" }, text);

  it.for([
    [
      "a stream",
      (_seen, reply) => reply.sse(a.start, frame("error", withEcho({ error })), frame("thread.run.failed", failed)),
    ],
    ["a poll", cutThenPolled((reply) => asJson(reply, 200, failed))],
  ])("in %s reaches no subscriber", async ([, handle], { expect }) => {
    const { stream, listener, start } = await streamOn(handle);
    await start();
    expect((await listener.untilRunEnds()).data.error.message).toBe("The key [redacted] is wrong.");
    expect(listener.text + JSON.stringify(await stream.status())).not.toContain("0123456789");
  });

  it("in a refusal does not reach the caller", async ({ expect }) => {
    const { start } = await streamOn((_seen, reply) => asJson(reply, 401, withEcho({ error })));
    const { status, body } = await start();
    expect([status, body.error.message]).toEqual([502, expect.stringContaining("The key [redacted] is wrong.")]);
  });
});

it("keeps the digits of a large integer in a run's body and in an unknown event", async ({ expect }) => {
  const { stream, listener, requests, run } = await streamOn((_seen, reply) =>
    reply.sse(a.start, frame("order", '{"id":9007199254740993}'), a.end("")),
  );
  await stream.post("runs", JSON.stringify(run).replace('"body":{}', '"body":{"seed":12345678901234567891}'));
  await listener.untilRunEnds();
  expect(requests[0].text).toBe('{"seed":12345678901234567891,"stream":true}');
  expect((await stream.get("history?kinds=unknown.*")).text).toContain('"data":{"id":9007199254740993}');
});

describe.concurrent("a status from Cloudflare's own network", () => {
  it.for([520, 522, 524, 530])("is a passing fault while polling: %i", async (status, { expect }) => {
    const { listener, start } = await streamOn(
      cutThenPolled((reply, count) =>
        count === 2 ? reply.raw(status, {}) : reply.json(200, a.runObject("completed")),
      ),
    );
    await start();
    expect((await listener.untilRunEnds()).kind).toBe("run.completed");
  });

  it.for([
    ...[521, 522, 523, 525, 526, 530].map((status) => ({ status, outcome: "may be sent again", again: 202, sent: 2 })),
    ...[520, 524].map((status) => ({ status, outcome: "is never sent again", again: 502, sent: 1 })),
  ])("tells whether a start arrived: after $status it $outcome", async ({ status, again, sent }, { expect }) => {
    const { requests, start } = await streamOn((_seen, reply, count) =>
      count === 1 ? reply.raw(status, {}) : reply.sse(a.text(["Hello."])),
    );
    const once = { ...WITH_KEY, "idempotency-key": "once" };
    expect((await start(once)).body.error).toMatchObject({ code: "upstream_unreachable", upstreamStatus: status });
    expect(requests).toHaveLength(1);
    expect([(await start(once)).status, requests.length]).toEqual([again, sent]);
  });
});
