import * as fc from "fast-check";
import { expect, it } from "vitest";
import { PROTOCOLS } from "../../src/relay/providers/registry.ts";
import { normalize } from "../support/events.ts";
import { frame } from "../support/frames.ts";
import { a2a, langgraph } from "../support/server-frames.ts";

const [a, g] = [a2a(), langgraph()];
const call = { id: "c1", name: "tide", args: { port: "Brest" } };
const confirmation = a.call("c2", "adk_request_confirmation", { originalFunctionCall: call, toolConfirmation: {} });
const blocks = [
  { type: "text", text: "a", annotations: [{ url: "u" }] },
  { type: "image", data: "AA", mimeType: "a/b" },
];

/** Frames of each sort that the dialect reads, and a request. */
const SAMPLES = {
  a2a: [
    a.task("working", { artifacts: { x: ["a", { data: {} }, { raw: "AA" }] }, history: [a.message("m1", "b")] }),
    a.append("y", [a.thought("c"), a.call(call.id, call.name, call.args)]),
    a.status("input_required", a.message("m2", [confirmation, { file: { uri: "u" } }])),
    a.artifact("z", a.result("c1", "tide", { error: "no" })),
    a.status("failed", a.message("m3", "d")),
    frame("request", { method: "message/send", params: { message: { ...a.message("u", confirmation), taskId: "t" } } }),
  ],
  langgraph: [
    g.start,
    g.values([g.human("u1")], { n: 1 }),
    g.chunk("m1", blocks, { tool_call_chunks: [{ ...call, args: "{", index: 0 }] }),
    g.updates("model", [g.ai("m1", blocks, { tool_calls: [call], usage_metadata: { input_tokens: 1 } })]),
    g.values([g.human("brief"), g.ai("s1", "a")], {}, "tools:a"),
    frame("messages/metadata", { m2: { metadata: g.metadata() } }),
    frame("messages/partial", [g.ai("m2", "a", { additional_kwargs: { reasoning: { summary: [{ text: "b" }] } } })]),
    frame("messages/complete", [g.tool("c0", blocks)]),
    g.interrupt({ id: "i", value: { actionRequests: [call] } }, { id: "j", value: { question: "Why?" } }),
    g.end(),
    frame("error", { error: "Error", message: "Late." }),
    frame("request", {
      stream_mode: ["messages"],
      input: { messages: [g.human("u")] },
      command: { resume: { decisions: [{}] } },
    }),
  ],
};

const awkward = fc.constantFrom("__proto__", "toString", "\ud800", "", -1, 1e308, [null], [{}], { toString: 1 });

function* pathsIn(value, path = []) {
  yield path;
  if (value && typeof value === "object")
    for (const key of Object.keys(value)) yield* pathsIn(value[key], [...path, key]);
}

const replaced = (value, [key, ...rest], by) =>
  key === undefined ? by : Object.assign(structuredClone(value), { [key]: replaced(value[key], rest, by) });

it.each(Object.entries(SAMPLES))(
  "takes any JSON in any field of each frame and request of %s",
  async (dialect, frames) => {
    const parsed = frames.map((text) => JSON.parse(/^data: (.*)$/m.exec(text)[1]));
    const places = parsed.flatMap((value, index) => [...pathsIn(value)].map((path) => ({ index, path })));
    const edit = fc.tuple(fc.constantFrom(...places), fc.oneof(fc.jsonValue({ maxDepth: 2 }), awkward));
    const protocol = PROTOCOLS[dialect];
    const property = fc.property(fc.array(edit, { minLength: 1, maxLength: 5 }), fc.boolean(), (edits, interleaved) => {
      const values = [...parsed];
      for (const [{ index, path }, value] of edits) values[index] = replaced(parsed[index], path, value);
      const changed = frames.map((text, at) =>
        text.replace(/^data: .*$/m, () => `data: ${JSON.stringify(values[at])}`),
      );
      const events = normalize([changed, frame("last", "still here")], { dialect, interleaved });
      expect(events.findLast(({ kind }) => kind === "unknown.last").data).toBe("still here");
      const body = { ...values.at(-1) };
      protocol.messagesIn(protocol.streamed({ url: new URL("https://agent.test/"), body }).body);
      for (const { data } of events) if (data?.action?.toolCalls) protocol.answersIn(body, data.action);
    });
    await fc.assert(property, { seed: 4, numRuns: 200 });
  },
);
