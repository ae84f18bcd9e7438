// What providers demand of the request that answers a tool round, also when the Hub has been reset in between.

import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { textOf } from "../support/events.ts";
import { azure, chatOf, chatTurn, DONE, responseOf, responsesTurn } from "../support/frames.ts";
import { startRelay } from "../support/relay.ts";
import { startUpstream } from "../support/upstream.ts";

const KEY = "sk-upstream-0123456789";

let relay, upstream;
beforeAll(async () => {
  upstream = await startUpstream();
  const mock = { url: upstream.url, dialect: "auto", auth: { type: "bearer", secret: "MOCK_KEY" } };
  relay = await startRelay({ UPSTREAMS: { mock }, MOCK_KEY: KEY });
});
afterAll(() => Promise.all([relay.stop(), upstream.stop()]));

/** Starts a run whose upstream gives these responses in turn, and answers each wait. Gives the later requests. */
async function requestsAfter(path, body, responses, answers) {
  const scene = upstream.scene((_seen, reply, count) => reply.sse(responses[count - 1]));
  const stream = relay.stream();
  await stream.post("runs?format=events&until=action", { upstream: "mock", path: scene.path + path, body });
  for (const answer of answers) {
    await stream.abortHub();
    expect((await stream.post("tool-outputs?format=events&until=action", answer)).status).toBe(200);
  }
  return scene.requests.slice(1).map((request) => request.body);
}

const outputFor = (toolCallId) => ({ outputs: [{ toolCallId, output: "low" }] });

describe("a Responses run", () => {
  const thought = (n) => ({ type: "reasoning", id: `rs_${n}`, summary: [], encrypted_content: `sealed-${n}` });
  const call = (n) => ({ type: "function_call", id: `fc_${n}`, call_id: `c${n}`, name: "tide", arguments: "{}" });
  const result = (n) => ({ type: "function_call_output", call_id: `c${n}`, output: "low" });
  const asking = (n, items, snapshot = {}) =>
    responseOf(
      items.map((item, output_index) => ["output_item.done", { item, output_index }]),
      {},
      { id: `resp_${n}`, ...snapshot },
    );
  const last = responsesTurn({ id: "resp_last", say: ["Low."] });
  const question = { role: "user", content: "Tide?" };

  it("with store: false gets its whole input again, with the encrypted reasoning of every round", async () => {
    const responses = [asking(1, [thought(1), call(1)]), asking(2, [thought(2), call(2)]), last];
    const sent = await requestsAfter(
      "/responses",
      { store: false, input: "Tide?" },
      responses,
      ["c1", "c2"].map(outputFor),
    );
    const input = [question, thought(1), call(1), result(1), thought(2), call(2), result(2)];
    expect(sent).toEqual([input.slice(0, 4), input].map((input) => ({ store: false, stream: true, input })));
  });

  it("names no item that the provider would have to look up, also if only the response says that it is not stored", async () => {
    const responses = [asking(1, [{ ...thought(1), encrypted_content: null }, call(1)], { store: false }), last];
    const [sent] = await requestsAfter("/responses", { input: [question] }, responses, [outputFor("c1")]);
    expect(sent).toEqual({ stream: true, input: [question, { ...call(1), id: undefined }, result(1)] });
  });

  it("that is stored gets only the answers", async () => {
    const [sent] = await requestsAfter(
      "/responses",
      { input: "Tide?" },
      [asking(1, [call(1)]), last],
      [outputFor("c1")],
    );
    expect(sent).toEqual({ stream: true, previous_response_id: "resp_1", input: [result(1)] });
  });
});

it.each(["", "Hm, tides."])(
  "gives a router its thinking blocks back, whose signature came with %j",
  async (repeated) => {
    const hidden = { type: "redacted_thinking", data: "sealed" };
    const blocks = [{ thinking: "Hm, " }, { thinking: "tides." }, { thinking: repeated, signature: "signed" }];
    const deltas = [
      ...[...blocks.map((block) => ({ type: "thinking", ...block })), hidden].map((block) => ({
        thinking_blocks: [block],
      })),
      { tool_calls: [{ index: 0, id: "c1", function: { name: "tide", arguments: "{}" } }] },
    ];
    const responses = [chatOf(deltas, "tool_calls"), chatTurn({ id: "two", say: ["Low."] })];
    const [{ messages }] = await requestsAfter("/chat/completions", { messages: [] }, responses, [outputFor("c1")]);
    expect(messages[0].thinking_blocks).toEqual([
      { type: "thinking", thinking: "Hm, tides.", signature: "signed" },
      hidden,
    ]);
  },
);

it("gives each approved MCP call on Azure the headers of its own server, in every round", async () => {
  const { start, run } = azure();
  const asking = (id, server_label) => {
    const tool_calls = [{ id, type: "mcp", name: "look", arguments: "{}", server_label }];
    return [
      run("requires_action", {
        required_action: { type: "submit_tool_approval", submit_tool_approval: { tool_calls } },
      }),
      DONE,
    ];
  };
  const mcp = ["charts", "tides"].map((server_label) => ({
    server_label,
    headers: { "x-key": `for-${server_label}` },
  }));
  const responses = [
    [...start, ...asking("a", "tides")],
    asking("b", "charts"),
    asking("c", "tides"),
    [run("completed"), DONE],
  ];
  const answers = ["a", "b", "c"].map((toolCallId) => ({ approvals: [{ toolCallId, approve: toolCallId !== "c" }] }));
  expect(await requestsAfter("/threads/runs", { tool_resources: { mcp } }, responses, answers)).toEqual(
    [
      { tool_call_id: "a", approve: true, headers: { "x-key": "for-tides" } },
      { tool_call_id: "b", approve: true, headers: { "x-key": "for-charts" } },
      { tool_call_id: "c", approve: false },
    ].map((approval) => ({ stream: true, tool_approvals: [approval] })),
  );
});

it("keeps a credential that the model repeats in pieces out of events and transcripts", async () => {
  const { path } = upstream.scene((_seen, reply) =>
    reply.sse(chatTurn({ say: [`It is ${KEY.slice(0, 9)}`, `${KEY.slice(9)}.`] })),
  );
  const stream = relay.stream();
  const { text } = await stream.post("runs?format=events", { upstream: "mock", path, body: {} });
  expect(textOf(await stream.history())).toBe("It is [redacted].");
  expect(text + (await stream.get("transcript")).text).not.toContain("sk-up");
});

it.each([
  [JSON.stringify({ choices: [{ message: { content: "Low." } }] }, null, 2), /one JSON object.*"stream": true/],
  ['[{"candidates":[]},\n{"candidates":[]}]', /a JSON array.*alt=sse/],
  [`{"response":"${"Low".repeat(400)}"}\r\n{"done":true}\r\n`, /NDJSON.*"data: "/],
  ["Low tide.", /--data-binary/],
])("tells an ingest what its body is, if that is not SSE (%#)", async (body, advice) => {
  expect((await relay.stream().ingest(body)).body.error).toEqual({
    code: "no_events",
    message: expect.stringMatching(advice),
  });
});
