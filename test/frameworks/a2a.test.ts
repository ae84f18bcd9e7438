import { once } from "node:events";
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest";
import { callsOf, ofKind, textOf, textsOf } from "../support/events.ts";
import { type Relay, startRelay } from "../support/relay.ts";
import { snippet } from "../support/snippets.ts";
import { startA2aServer } from "./a2a-server.ts";
import { startLine } from "./cuttable-line.ts";
import { upstreamsIn } from "./manual-upstreams.ts";

let server: Awaited<ReturnType<typeof startA2aServer>>;
let line: Awaited<ReturnType<typeof startLine>>;
let relay: Relay;

beforeAll(async () => {
  // The server logs each request that it refuses.
  vi.spyOn(console, "error").mockImplementation(() => {});
  server = await startA2aServer();
  line = await startLine(server.port);
  const UPSTREAMS = {
    desk: { ...upstreamsIn("agent-servers-config").desk, url: `${line.url}/rpc` },
    rest: { url: `${line.url}/rest`, dialect: "auto" },
  };
  relay = await startRelay({ UPSTREAMS, AGENT_TOKEN: "token-of-the-desk" });
});

afterAll(async () => {
  await relay?.stop();
  line?.stop();
  server?.stop();
});

const rpc = (method, message) => ({ upstream: "desk", body: { jsonrpc: "2.0", id: 1, method, params: { message } } });
const rest = (path, message) => ({ upstream: "rest", path, body: { message } });

const BINDINGS = {
  "1.0 over JSON-RPC": (text, ids) => rpc("SendStreamingMessage", { ...ids, role: "ROLE_USER", parts: [{ text }] }),
  "0.3 over JSON-RPC": (text, ids) =>
    rpc("message/stream", { ...ids, kind: "message", role: "user", parts: [{ kind: "text", text }] }),
  "1.0 over REST": (text, ids) => rest("/message:stream", { ...ids, role: "ROLE_USER", parts: [{ text }] }),
  "0.3 over REST": (text, ids) => rest("/v1/message:send", { ...ids, role: "ROLE_USER", content: [{ text }] }),
};

const runsOf = async (stream) => (await stream.get("transcript")).body.runs;

describe.each(Object.entries(BINDINGS))("A2A %s", (name, requestOf) => {
  /** Version 0.3 over REST has no metadata on its parts. */
  const hasMarks = name !== "0.3 over REST";
  const say = (stream, text, ids = {}) =>
    stream.post("runs", { ...requestOf(text, { messageId: crypto.randomUUID(), ...ids }), message: true });

  async function play(script) {
    const stream = relay.stream();
    const listener = await stream.sse();
    const started = await say(stream, server.script(script));
    expect(started.status, started.text).toBe(202);
    return { stream, listener };
  }

  it.runIf(hasMarks)("relays an answer with thoughts and tools", async () => {
    const { stream, listener } = await play((task) => {
      task.add("plan", { text: "Tides first.", metadata: { adk_thought: true } });
      task.add("call", task.call("c1", "tide", { port: "Brest" }));
      task.add("result", task.result("c1", "tide", { level: "low" }));
      for (const word of ["Sail", " at", " noon."]) task.add("answer", word);
      task.status("COMPLETED");
    });
    await listener.until("run.completed");
    const [run] = await runsOf(stream);
    expect(run.threadId).toMatch(/^[\da-f-]{36}$/);
    expect(run.parts).toMatchObject([
      { type: "reasoning", text: "Tides first." },
      { call: { name: "tide", arguments: '{"port":"Brest"}', output: '{"level":"low"}' } },
      { text: "Sail at noon." },
    ]);
  });

  it("relays data and files", async () => {
    const { stream, listener } = await play((task) => {
      task.add("answer", "Your berth:", { data: { berth: 4 } }, { raw: "bWFw", mediaType: "image/png" });
      task.status("COMPLETED");
    });
    await listener.until("run.completed");
    const files = [{ type: "image_url", url: "data:image/png;base64,bWFw" }];
    expect(await runsOf(stream)).toMatchObject([{ parts: [{ text: "Your berth:", files }] }]);
    expect(ofKind(listener.events, "app.data").map(({ data }) => data)).toEqual([{ berth: 4 }]);
  });

  it.each(["INPUT_REQUIRED", "AUTH_REQUIRED"])("waits at %s, and goes on with the next request", async (state) => {
    const { stream, listener } = await play((task, { answer }) => {
      task.add(answer ? "booking" : "offer", answer ? `Booked ${answer[0].text}.` : "Two berths are free.");
      if (answer) task.status("COMPLETED");
      else task.status(state, "Which one?");
    });
    const { runId, threadId, data } = await listener.until("run.requires_action");
    expect(data.action).toMatchObject({ interrupts: [{ reason: state.toLowerCase(), message: "Which one?" }] });
    await expect.poll(async () => (await stream.status()).upstream.state).toBe("waiting");
    expect((await stream.post("tool-outputs", {})).status).toBeGreaterThanOrEqual(400);
    await stream.abortHub();

    expect((await say(stream, "the north one", { taskId: runId, contextId: threadId })).status).toBe(202);
    await expect.poll(async () => (await runsOf(stream)).map(({ status }) => status)).toEqual(["completed"]);
    const [run] = await runsOf(stream);
    expect(textsOf(run)).toEqual(["Two berths are free.", "Which one?", "Booked the north one."]);
    expect([run.id, run.input.at(-1).text]).toEqual([runId, "the north one"]);
  });

  it.runIf(hasMarks)("goes on under the same id when a message to the task interrupts a call", async () => {
    const { stream, listener } = await play((task, { answer }) => {
      if (answer) task.status("COMPLETED", "Fine.");
      else task.status("INPUT_REQUIRED", task.call("c1", "locate", {}));
    });
    const { runId: taskId, threadId: contextId } = await listener.until("run.requires_action");
    const request = requestOf("Never mind", { messageId: crypto.randomUUID(), taskId, contextId });
    await stream.post("runs", { ...request, message: true, ifBusy: "interrupt" });
    await listener.until("run.completed");
    expect(await runsOf(stream)).toMatchObject([{ id: taskId, status: "completed" }]);
  });

  it.runIf(hasMarks)("passes on an approval and a tool's output from /tool-outputs", async () => {
    let received: any[] = [];
    const { stream, listener } = await play((task, { answer }) => {
      const originalFunctionCall = { id: "c1", name: "pay", args: { euros: 40 } };
      const asked = [
        task.call("c2", "adk_request_confirmation", { originalFunctionCall }),
        task.call("c3", "locate", {}),
      ];
      received = answer;
      if (answer) task.add("result", task.result("c1", "pay", { paid: true }));
      else task.add("calls", task.call("c1", "pay", { euros: 40 }), ...asked);
      task.status(...(answer ? ["COMPLETED", "Paid."] : ["INPUT_REQUIRED", ...asked]));
    });
    await listener.until("run.requires_action");
    const answers = {
      approvals: [{ toolCallId: "c1", approve: true }],
      outputs: [{ toolCallId: "c3", output: "Brest" }],
    };
    const answered = await stream.post("tool-outputs", answers);
    expect(answered.status, answered.text).toBe(202);
    await listener.until("run.completed");
    expect(received.map(({ data }) => data)).toEqual([
      { id: "c3", name: "locate", response: { result: "Brest" } },
      { id: "c2", name: "adk_request_confirmation", response: { confirmed: true } },
    ]);
    expect(received.map(({ metadata }) => metadata.adk_type)).toEqual(["function_response", "function_response"]);
    const [run, ...others] = await runsOf(stream);
    expect([callsOf(run)[0], others]).toMatchObject([{ name: "pay", approved: true, output: '{"paid":true}' }, []]);
  });

  it("stops the agent's work with a cancel", async () => {
    let hasStopped = false;
    const { stream, listener } = await play(async (task, { signal }) => {
      task.add("answer", "One");
      await once(signal, "abort");
      hasStopped = true;
    });
    await listener.until("message.delta");
    await stream.post("cancel");
    expect((await listener.until("run.cancelled")).synthetic).toBeUndefined();
    expect(hasStopped).toBe(true);
  });

  it("refuses with the server's reason, and leaves no run open", async () => {
    const stream = relay.stream();
    const { status, body } = await say(stream, "Hello", { taskId: "lost" });
    expect([status, body.error.code]).toEqual([502, "upstream_error"]);
    expect(body.error.message).toContain("Task not found: lost");
    expect((await stream.status()).upstream.state).toBe("idle");
  });

  describe.each([
    ["a cut", () => line.cut()],
    ["a SIGKILL of the relay", () => relay.restart()],
  ])("after %s in mid-answer", (_fault, disturb) => {
    it.each([
      ["is still at work", false],
      ["has ended", true],
    ])("has the text whole and once, if the task %s", async (_state, endsUnseen) => {
      const [unseen, last] = [Promise.withResolvers(), Promise.withResolvers()];
      const { stream, listener } = await play(async (task) => {
        task.add("answer", "One");
        await unseen.promise;
        task.add("answer", " two");
        await last.promise;
        task.add("answer", " three.");
        task.status("COMPLETED");
      });
      await listener.until("message.delta");
      line.isDeaf = true;
      unseen.resolve();
      if (endsUnseen) last.resolve();
      await new Promise((resolve) => setTimeout(resolve, 100));
      await disturb();
      line.isDeaf = false;
      const later = await stream.sse("after=run");
      await expect.poll(() => textOf(later.events), { timeout: 60_000 }).toContain("One two");
      last.resolve();
      await later.until("run.completed");
      expect(textOf(later.events)).toBe("One two three.");
      expect((await runsOf(stream)).map((run) => textsOf(run))).toEqual([["One two three."]]);
    });
  });
});

it("runs the manual's requests", async () => {
  const stream = relay.stream();
  const listener = await stream.sse();
  const question = JSON.parse(snippet("a2a-run"));
  const script = (task, { answer }) => task.status(...(answer ? ["COMPLETED", "Done."] : ["INPUT_REQUIRED", "When?"]));
  server.script(script, question.body.params.message.parts[0].text);
  await stream.post("runs", question);
  const { runId, threadId } = await listener.until("run.requires_action");
  await stream.post("runs", snippet("a2a-answer").replace("RUN_ID", runId).replace("THREAD_ID", threadId));
  expect(await listener.until("run.completed")).toMatchObject({ runId });
});
