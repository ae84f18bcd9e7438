import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { langgraph as protocol } from "../../src/relay/providers/langgraph/protocol.ts";
import { Upstream } from "../../src/relay/upstream/upstream.ts";
import { callsOf, ingest, ofKind, pipeline, runOf, textOf, textsOf, transcriptOf } from "../support/events.ts";
import { frame, INSTRUCTIONS, unnamed, words } from "../support/frames.ts";
import { langgraph, numbered } from "../support/server-frames.ts";
import { startUpstream } from "../support/upstream.ts";

const g = langgraph();
const asked = g.human("u1");
const graphRun = (...frames) => numbered([g.start, ...frames, g.end()]);
const tide = { id: "c1", name: "tide", args: { port: "Brest" } };
const calling = (...tool_calls) => g.ai("m1", "", { tool_calls });
const fragment = (messageId, fields, where?) => g.chunk(messageId, "", { tool_call_chunks: [fields] }, where);

describe("a run's end", () => {
  it.each([
    [[g.end("success")], { status: "completed" }],
    [[frame("end", null)], { status: "completed" }],
    [[g.end("interrupted")], { status: "cancelled" }],
    [[g.end("timeout")], { status: "failed", error: { code: "timeout" } }],
    [
      [frame("error", { error: "TypeError", message: "No chart." }), g.end("error")],
      { status: "failed", error: { code: "TypeError", message: "No chart." } },
    ],
    [[], { status: "failed", error: { code: "upstream_cut" } }],
  ])("is read from %j", (last, expected) => {
    const { events } = ingest([g.start, g.chunk("m1", "Half"), last, last.length ? g.values([asked]) : []]);
    expect(transcriptOf(events)).toMatchObject([{ id: "graph_1", ...expected }]);
  });
});

describe("a state that is too large to read", () => {
  const before = [g.values([asked]), g.values([asked, calling(tide)])];
  const huge = g.values([g.human("u0", "x".repeat(5 << 20)), asked]);
  const answer = g.ai("m2", "Low tide.");
  const INCOMPLETE = { status: "incomplete", reason: "event_too_large" };

  it.each([
    ["does not make a call wait whose result it may hold", [before, huge], INCOMPLETE],
    ["does not pass for an empty answer", [huge, huge], INCOMPLETE],
    ["is made up for by a later one", [before, huge, g.values([asked, answer])], { status: "completed" }],
    ["is made up for by updates", [huge, g.updates("model", [answer]), huge], { status: "completed" }],
    ["is made up for by chunks", [huge, g.chunk("m2", "Low tide."), huge], { status: "completed" }],
    ["leaves an interrupt standing", [huge, g.interrupt({ id: "i1", value: "Day?" })], { status: "requires_action" }],
  ])("%s", (_name, frames, expected) => {
    expect(runOf(graphRun(...frames.flat()))).toMatchObject(expected);
  });
});

describe("each message once", () => {
  const earlier = [g.system, g.human("u0"), g.ai("m0", "Old."), asked];
  const whole = g.ai("m1", "Low tide.");
  const partial = (text) => frame("messages/partial", [g.ai("m1", text)]);

  it.each([
    ["a state with earlier turns", [g.values(earlier), g.values([...earlier, whole])]],
    ["an update that repeats them", [g.updates("inner", [...earlier, whole])]],
    ["a state that has dropped them", [g.values(earlier), g.values([g.human("summary"), whole])]],
    ["a node that also adds a user's message", [g.values(earlier), g.updates("ask", [whole, g.human("u2")])]],
    ["both streaming modes", [partial("Low"), g.chunk("m1", "Low"), g.chunk("m1", " tide."), partial("Low tide.")]],
    ["chunks that stop short", [g.chunk("m1", "Low"), g.updates("model", [whole]), g.chunk("m1", " tide.")]],
    ["a copy under another id", [g.chunk("streamed", "Low tide."), g.tuple(whole), g.updates("model", whole)]],
    [
      "an update without an id",
      [
        g.values(earlier),
        g.updates("say", [{ role: "assistant", content: "Low tide." }]),
        g.values([...earlier, whole]),
      ],
    ],
    [
      "Python's chunks",
      ["Low", " tide."].map((content) => g.tuple({ type: "AIMessageChunk", id: "m1", content, tool_call_chunks: [] })),
    ],
  ])("holds for %s", (_name, frames) => {
    const { events, lines } = ingest(graphRun(frames));
    expect([textOf(events), textsOf(transcriptOf(events)[0])]).toEqual(["Low tide.", ["Low tide."]]);
    expect(lines.join()).not.toContain(INSTRUCTIONS);
  });

  it("keeps the tokens of parallel nodes apart", () => {
    const frames = ["Ebb", "Flood", " at six.", " at noon."].map((text, at) =>
      g.chunk(`m${at % 2}`, text, {}, { node: `n${at % 2}` }),
    );
    expect(textsOf(runOf(graphRun(frames)))).toEqual(["Ebb at six.", "Flood at noon."]);
  });

  it("marks a try that its node has dropped, and shows a text that middleware has rewritten", () => {
    const tries = [
      g.chunk("m0", "Hig"),
      g.chunk("m1", "Low tide."),
      g.updates("model", [whole]),
      g.values([asked, whole]),
    ];
    const { events } = ingest(graphRun(g.values([asked]), tries, g.updates("guard", [g.ai("m1", "No comment.")])));
    expect(ofKind(events, "message.incomplete")).toMatchObject([{ data: { text: "Hig", reason: "discarded" } }]);
    expect(textsOf(transcriptOf(events)[0])).toEqual(["Hig", "Low tide.", "No comment."]);
  });

  it("holds for a run with more messages than are remembered", () => {
    const messages = words(300).map((word) => g.ai(word, word));
    const states = [100, 200, 290, 300].map((count) => g.values([asked, ...messages.slice(0, count)]));
    expect(textOf(ingest(graphRun(g.values([asked]), states)).events)).toBe(words(300).join(""));
  });

  it("holds after a restart and a replay from any frame", () => {
    const think = (text) =>
      frame("messages/partial", [g.ai("m0", "", { additional_kwargs: { reasoning_content: text } })]);
    const frames = graphRun(think("Hm"), think("Hm, well."), g.chunk("m1", "Low"), g.chunk("m1", " tide."));
    for (let cut = 1; cut < frames.length; cut++) {
      const relay = pipeline({ dialect: "langgraph" });
      relay.feed(frames.slice(0, cut));
      expect(transcriptOf(relay.restarted().respond(frames).events), `after ${cut}`).toEqual([runOf(frames)]);
    }
  });

  it("changes nothing that is stored with a chunk, though each counts tokens", () => {
    const { feed, normalizer, events } = pipeline({ dialect: "langgraph" });
    const usage_metadata = { input_tokens: 0, output_tokens: 1 };
    const frames = graphRun(words(9).map((word) => g.chunk("m1", word, { usage_metadata })));
    const states = frames.map((one) => {
      feed(one);
      return JSON.stringify(normalizer.memory);
    });
    expect(new Set(states).size).toBe(3);
    expect(transcriptOf(events)[0].usage.outputTokens).toBe(9);
  });
});

it("reads blocks of reasoning, text, sources and images, and no signature", () => {
  const blocks = [
    { type: "thinking", thinking: "Hm.", signature: INSTRUCTIONS, index: 0 },
    { type: "text", text: "See this.", annotations: [{ url: "https://example.com/" }], index: 0 },
    { type: "image_url", image_url: { url: "https://example.com/map.png" } },
  ];
  const { events, lines } = ingest(
    graphRun(
      blocks.map((block) => g.chunk("m1", [block])),
      g.updates("model", [g.ai("m1", blocks)]),
    ),
  );
  expect(transcriptOf(events)[0].parts).toMatchObject([
    { type: "reasoning", text: "Hm." },
    { text: "See this.", citations: [{ url: "https://example.com/" }], files: [{ type: "image_url" }] },
  ]);
  expect(lines.join()).not.toContain(INSTRUCTIONS);
});

describe("calls", () => {
  it("are told apart by their ids where they share an index, and by their message where they share an id", () => {
    const whole = (id) => ({ id, name: "tide", args: "{}", index: 0 });
    const result = (id, content) => g.tuple(g.tool("c1", content, { id }));
    const rounds = [
      fragment("m1", whole("c1")),
      fragment("m1", whole("c2")),
      result("r1", "low"),
      g.tuple(g.tool("c2", "no", { status: "error" })),
    ];
    const run = runOf(graphRun(rounds, fragment("m2", whole("c1"), { step: 3 }), result("r2", "high")));
    expect([run.status, callsOf(run)]).toMatchObject([
      "completed",
      [{ output: "low" }, { output: "no", details: { isError: true } }, { output: "high" }],
    ]);
  });

  it("keep the digits of large integers, as does the graph's own data", () => {
    const frames = [
      g.values([asked, calling({ ...tide, args: { n: "BIG" } })], { n: "BIG" }),
      frame("custom", { n: "BIG" }),
    ];
    const { lines, events } = ingest(
      graphRun(
        g.values([asked]),
        frames.map((text) => text.replaceAll('"BIG"', "9007199254740993")),
      ),
    );
    expect(callsOf(transcriptOf(events)[0])[0].arguments).toBe('{"n":9007199254740993}');
    expect(lines.filter((line) => /"app\.(values|custom)".*"n":9007199254740993/.test(line))).toHaveLength(2);
  });

  it.each([
    ["before the answer", [g.chunk("m2", "Low.", {}, { node: "answer", step: 2 })]],
    ["and never kept", [g.updates("route", [])]],
  ])("do not make a run wait if they are a node's own, %s", (_name, rest) => {
    const own = fragment("m1", { id: "c1", name: "Route", args: "{}", index: 0 });
    expect(runOf(graphRun(own, rest)).status).toBe("completed");
  });

  it("wait for outputs if the graph ends on them, which go back as its next input", () => {
    const run = runOf(graphRun(g.updates("model", [calling(tide)])));
    const url = new URL("https://graph.test/threads/t/runs/stream");
    const request = { assistant_id: "agent", input: { messages: [asked] }, checkpoint_id: "old" };
    const { body } = protocol.submit(
      { url, run },
      { outputs: [{ toolCallId: "c1", output: { low: true } }], approvals: [] },
      request,
    );
    const messages = [{ type: "tool", tool_call_id: "c1", name: "tide", content: '{"low":true}' }];
    expect(body).toEqual({ assistant_id: "agent", input: { messages } });
    expect(protocol.answersIn(body, run.action).outputs).toEqual([{ toolCallId: "c1", output: '{"low":true}' }]);
  });
});

describe("an interrupt", () => {
  it("asks about the calls that it names by their arguments, and holds the others", () => {
    const [cork, free] = [
      { ...tide, id: "c2", args: { port: "Cork" } },
      { id: "c3", name: "clock", args: {} },
    ];
    const interrupt = {
      id: "i",
      value: {
        action_requests: [
          { name: "tide", args: cork.args },
          { name: "tide", args: tide.args },
        ],
      },
    };
    const { action } = runOf(
      graphRun(
        g.updates("model", [calling(tide, cork, free)]),
        g.interrupt(interrupt),
        frame("values", { __interrupt__: [interrupt] }),
      ),
    );
    expect(action).toMatchObject({
      toolCalls: [{ needsApproval: true }, { needsApproval: true }, { held: true }],
      interrupts: [
        { id: "i", toolCallId: "c2" },
        { id: "i/2", toolCallId: "c1" },
      ],
    });
    const resume = { decisions: [{ type: "reject" }, { type: "edit" }] };
    expect(protocol.answersIn({ command: { resume } }, action).approvals).toEqual([
      { toolCallId: "c2", approve: false },
      { toolCallId: "c1", approve: true },
    ]);
    expect(protocol.answersIn({ input: { messages: [asked] } }, action)).toEqual({ outputs: [], approvals: [] });
  });

  it("inside a tool is a question, after which the call gets its result", () => {
    const next = langgraph("graph_2");
    const relay = ingest(graphRun(g.updates("model", [calling(tide)]), g.interrupt({ id: "i", value: "Which day?" })));
    expect(transcriptOf(relay.events)[0].action).toMatchObject({
      toolCalls: [{ held: true }],
      interrupts: [{ message: "Which day?" }],
    });
    const restarted = relay.restarted();
    restarted.normalizer.expectContinuation();
    const { events } = restarted.respond([
      next.start,
      next.updates("tools", [calling(tide), g.tool("c1", "low")]),
      next.end(),
    ]);
    expect(transcriptOf(events)).toMatchObject([
      { id: "graph_1", status: "completed", parts: [{ call: { output: "low" } }] },
    ]);
  });
});

it("takes what runs under a tool for a sub-agent, and any other subgraph for the agent", () => {
  const { events } = ingest(
    graphRun(
      g.updates("model", [calling(tide)]),
      g.chunk("s1", "Notes.", {}, { under: "tools:a", lc_agent_name: "pilot" }),
      g.chunk("s2", "Deeper.", {}, { under: "tools:a|tools:b" }),
      g.chunk("s3", "Direct.", {}, { node: "tools", step: 2 }),
      g.tuple(g.tool("c1", "low")),
      g.chunk("m2", "Answer.", {}, { under: "writer:c" }),
    ),
  );
  expect(ofKind(events, "message.delta").map(({ subagent }) => subagent)).toEqual([
    { id: "tools:a", name: "pilot", toolCallId: "c1" },
    { id: "tools:a|tools:b" },
    { id: "tools:2", toolCallId: "c1" },
    undefined,
  ]);
});

describe("a stream that is not the usual one", () => {
  const prompt = frame("events", { event: "on_llm_start", data: { prompts: [`System: ${INSTRUCTIONS}`] } });

  it.each(["auto", null])(
    "keeps the prompts of the mode events to itself, and warns, with the dialect %s",
    (dialect) => {
      const { lines, warnings } = ingest(graphRun(prompt, frame("tasks", { input: { note: INSTRUCTIONS } })), dialect);
      expect(lines.join()).not.toContain(INSTRUCTIONS);
      expect(warnings).toEqual([expect.stringContaining(dialect ? "stream_mode" : '"langgraph"')]);
    },
  );

  it("is warned of if it is the server's other protocol, or was joined late", () => {
    const other = frame("values", {
      type: "event",
      seq: 1,
      method: "values",
      params: { data: { messages: [g.system] } },
    });
    expect(ingest(other, "langgraph").warnings).toEqual([expect.stringContaining("/stream/events")]);
    const { warnings, events } = ingest([g.chunk("m1", "tide."), g.end()]);
    expect([textOf(events), warnings]).toEqual(["tide.", [expect.stringContaining("Last-Event-ID")]]);
  });

  it("is read as the SDK yields it", () => {
    const frames = [g.start, g.chunk("m1", "Low."), g.end()];
    const yielded = frames
      .map((text) => /^event: (.*)\ndata: (.*)/.exec(text))
      .map(([, event, data]) => unnamed({ event, data: JSON.parse(data) }));
    expect(runOf(yielded)).toEqual(runOf(frames));
  });

  it("goes on after an interrupt in a feed", () => {
    const next = langgraph("graph_2");
    const { feed, events } = pipeline({ dialect: "auto", interleaved: true });
    feed([
      graphRun(g.interrupt({ id: "i", value: "When?" })),
      numbered([next.start, next.chunk("m1", "Noted."), next.end()]),
    ]);
    expect(transcriptOf(events)).toMatchObject([{ id: "graph_1", status: "completed", parts: [{ text: "Noted." }] }]);
  });
});

describe("recovery of a run whose frames the server has forgotten", () => {
  let server;
  beforeAll(async () => {
    server = await startUpstream();
  });
  afterAll(() => server.stop());

  async function recovered(state, status = "success") {
    const scene = server.scene(({ path }, reply) => {
      if (path.endsWith("/stream")) return reply.sse(g.end());
      return reply.json(200, path.endsWith("/state") ? state : { run_id: "graph_1", status });
    });
    const { feed, normalizer, events } = pipeline({ dialect: "langgraph" });
    feed(numbered([g.start, g.chunk("m1", "Low")]));
    const upstream = new Upstream({ name: "graph", url: server.url }, {});
    const url = new URL(`${server.url}${scene.path}/threads/t/runs/stream`);
    const open = { upstream, url, run: normalizer.runs.current, response: normalizer.responses[0] };
    (await protocol.recovery.tryOnce(open, { polls: false, signal: new AbortController().signal })).catchUp(normalizer);
    expect(scene.requests[1]).toMatchObject({
      path: "/threads/t/runs/graph_1/stream",
      headers: { "last-event-id": "1" },
    });
    return transcriptOf(events)[0];
  }

  const values = { messages: [g.human("u0"), g.ai("m0", "Old."), asked, g.ai("m1", "Low tide.")] };

  it("takes the rest and the interrupts from the thread's state", async () => {
    const tasks = [{ interrupts: [{ id: "i", value: "Sail?" }] }];
    expect(await recovered({ values, tasks, metadata: { run_id: "graph_1" } })).toMatchObject({
      parts: [{ text: "Low tide.", status: "completed" }],
      action: { interrupts: [{ message: "Sail?" }] },
    });
  });

  it("takes a failure's reason from there too", async () => {
    const tasks = [{ error: { name: "Error", message: "No chart." } }];
    expect(await recovered({ values, tasks }, "error")).toMatchObject({ error: { message: "No chart." } });
  });

  it("says that the run is incomplete if a later one has changed that state", async () => {
    expect(await recovered({ values, metadata: { run_id: "graph_2" } })).toMatchObject({
      status: "incomplete",
      parts: [{ text: "Low" }],
    });
  });
});
