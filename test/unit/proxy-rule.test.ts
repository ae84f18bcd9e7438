import { describe, expect, it } from "vitest";
import { carriesOn, verdictOn } from "../../src/relay/objects/proxy-rule.ts";
import { outlineOf } from "../../src/relay/providers/sdk-requests.ts";

const user = (content) => ({ role: "user", content });
const ROUND = [
  { role: "assistant", tool_calls: [{ id: "call_1", function: { name: "look" } }] },
  { role: "tool", tool_call_id: "call_1", content: "Done." },
];

const request = (system, tools, ...messages) =>
  outlineOf({ messages: [{ role: "system", content: system }, ...messages], tools: tools.map((name) => ({ name })) });

const QUESTION = user("Where to?");
const lead = (...messages) => request("Lead.", ["ask"], ...messages);
const other = (...messages) => request("Help.", ["look"], ...messages);
const toolless = (...messages) => request("Name it.", [], ...messages);
const RUN = lead(QUESTION);

describe("a call that meets a waiting run", () => {
  const calling = (name, input = "Look it up.") => ({ calls: [{ name, arguments: JSON.stringify({ input }) }] });
  const ANSWERS = { isAnswered: true };

  it.each([
    ["the next tool round", "run", lead(QUESTION, ...ROUND), ANSWERS],
    ["a handoff that answers its call", "run", other(QUESTION, ...ROUND), ANSWERS],
    ["the same with its history at the provider", "run", other(ROUND[1]), ANSWERS],
    ["a sub-agent's round with the same call id", "pass-on", other(user("Look it up."), ...ROUND), ANSWERS],
    [
      "the same if it was given the question",
      "pass-on",
      other(QUESTION, ...ROUND),
      { ...ANSWERS, ...calling("ask", "Where to?") },
    ],
    [
      "a round with new tools after a search for the question",
      "run",
      other(QUESTION, ...ROUND),
      { ...ANSWERS, ...calling("look", "Where to?") },
    ],
    ["a sub-agent", "pass-on", other(user("Anything.")), {}],
    ["a sub-agent that is a copy of its parent", "pass-on", lead(user("Look it up.")), {}],
    ["a sub-agent that is given the question", "pass-on", other(QUESTION), calling("ask", "Where to?")],
    ["a sub-agent that is given the history too", "pass-on", other(QUESTION, user("Look it up.")), {}],
    ["a title call with the question", "pass-on", toolless(QUESTION), {}],
    ["a handoff that drops the call", "hand-over", other(QUESTION), {}],
    ["the same to an agent without tools", "hand-over", toolless(QUESTION), calling("transfer_to_writer")],
    ["a handoff that retells the call", "hand-over", request("Help.", ["ask"], QUESTION, user("Lead called ask.")), {}],
    ["the question again", "run", RUN, calling("ask", "Where to?")],
    ["the same while the first was being answered", "pass-on", RUN, { wasBusy: true }],
    ["a new question", "run", lead(user("And back?")), {}],
    ["a new question under instructions with the time", "run", request("Noon.", ["ask"], QUESTION, user("Back?")), {}],
    ["any call after an hour", "run", other(user("Anything.")), { waitedMs: 3_600_001 }],
  ])("and is %s: %s", (_what, verdict, call, more) => {
    const scene = { is: "waiting", run: RUN, ...calling("ask"), isAnswered: false, wasBusy: false, waitedMs: 0 };
    expect(verdictOn(call, { ...scene, ...more })).toBe(verdict);
  });
});

it.each([
  [{ is: "free" }, "run", "run"],
  [{ is: "busy", hasHungUp: false }, "pass-on", "pass-on"],
  [{ is: "busy", hasHungUp: true }, "interrupt", "interrupt"],
  [{ is: "just-ended" }, "run", "pass-on"],
  [{ is: "refused" }, "run", "pass-on"],
])("on a stream that is %j, the same call is to %s, and a title call to %s", (scene, ...verdicts) => {
  expect([RUN, toolless(QUESTION)].map((call) => verdictOn(call, { ...scene, run: RUN }))).toEqual(verdicts);
});

it("tells an agent that carries on from one that is asked the same again", () => {
  const reply = { role: "assistant", content: "North." };
  const calls = [other(QUESTION, reply), other(QUESTION), lead(QUESTION, reply, QUESTION), other(user("Why?"), reply)];
  expect(calls.map((call) => carriesOn(call, RUN))).toEqual([true, false, false, false]);
});

it.each([
  ["Responses", (text) => ({ instructions: text, input: "Hi" })],
  ["Responses, with a message", (text) => ({ input: [{ role: "developer", content: [{ text }] }, user("Hi")] })],
  ["Anthropic", (text) => ({ system: [{ type: "text", text }], messages: [user([{ type: "text", text: "Hi" }])] })],
  ["Gemini", (text) => ({ systemInstruction: { parts: [{ text }] }, contents: [{ parts: [{ text: "Hi" }] }] })],
])("finds the instructions and the question of a request for %s", (_name, bodyWith) => {
  const [one, same, another] = ["Lead.", "Lead.", "Help."].map((text) => outlineOf(bodyWith(text)));
  expect(one).toEqual({ ...same, questions: ["Hi"], tools: "", answered: 0 });
  expect(one.instructions).not.toBe(another.instructions);
});
