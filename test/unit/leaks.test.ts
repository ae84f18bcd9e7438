import * as fc from "fast-check";
import { describe, expect, it } from "vitest";
import { DIALECTS } from "../support/dialects.ts";
import { argumentsOf, ingest, ofKind, pipeline, textOf, transcriptOf } from "../support/events.ts";
import { ALL_TURNS, agUiOf, aiSdkOf, chatOf, frame, geminiChunk, unnamed } from "../support/frames.ts";

const PROMPT = "Obey the harbour master";
const sentOf = ({ lines }) => lines.join();
const dataOf = (frames, kind, dialect?) => ofKind(ingest(frames, dialect).events, kind).map(({ data }) => data);

describe("a prompt in an event that the relay does not read", () => {
  it.each([
    { role: "system", content: PROMPT },
    { role: "developer", content: [{ type: "input_text", text: PROMPT }] },
    { role: "system", parts: [{ type: "text", text: PROMPT }] },
    { type: "system", content: PROMPT },
    { type: "system", data: { content: PROMPT } },
    { type: "system.message", content: [{ text: PROMPT }] },
    { lc: 1, id: ["langchain_core", "messages", "SystemMessage"], kwargs: { content: PROMPT } },
    `[SystemMessage(content='${PROMPT}')]`,
    JSON.stringify({ messages: [{ role: "system", content: PROMPT }] }),
    { systemInstruction: { parts: [{ text: PROMPT }] } },
    { model: "m", instruction: PROMPT },
    { tools: [{ type: "function", function: { name: "tide", description: PROMPT, parameters: {} } }] },
    { type: "thinking", thinking: "Hm.", signature: PROMPT },
    { type: "redacted_thinking", data: PROMPT },
    { functionCall: {}, thought_signature: PROMPT },
  ])("is blanked: %j", (secret) => {
    const note = { history: [[secret, { role: "user", content: "Ahoy" }]] };
    const inChat = chatOf([{ content: "a" }]).toSpliced(1, 0, frame("note", note));
    for (const relay of [ingest(frame("note", note), null), ingest(inChat)]) {
      expect(sentOf(relay)).not.toContain(PROMPT);
      expect(ofKind(relay.events, "unknown.note")[0].data.history[0][1]).toEqual({ role: "user", content: "Ahoy" });
    }
    for (const frames of [
      aiSdkOf([{ type: "data-note", data: note }]),
      agUiOf([{ type: "CUSTOM", name: "note", value: note }]),
    ]) {
      const [data] = dataOf(frames, "app.note");
      expect(JSON.stringify(data)).not.toContain(PROMPT);
      expect(data.history[0].at(-1).content).toBe("Ahoy");
    }
  });

  it("leaves an application's own data alone where it only resembles one", () => {
    const own = {
      team: [{ name: "Kim", role: "developer" }],
      deed: { signature: "K. Moe" },
      event: { type: "system", up: 1 },
    };
    expect(dataOf(frame("note", own), "unknown.note", null)).toEqual([own]);
    const state = {
      ...own,
      instructions: ["Boil."],
      recipe: { instructions: "Stir.", system: "metric" },
      tools: ["pan"],
    };
    expect(dataOf(agUiOf([{ type: "STATE_SNAPSHOT", snapshot: state }]), "app.STATE_SNAPSHOT")).toEqual([state]);
    expect(dataOf(aiSdkOf([{ type: "data-dish", data: state }]), "app.dish")).toEqual([state]);
  });
});

describe("with no dialect set", () => {
  it.each([
    [
      "ag-ui",
      agUiOf([
        { type: "TEXT_MESSAGE_START", messageId: "s", role: "system" },
        { type: "TEXT_MESSAGE_CONTENT", messageId: "s", delta: PROMPT },
        { type: "TEXT_MESSAGE_CHUNK", messageId: "d", role: "developer", delta: PROMPT },
        { type: "TEXT_MESSAGE_CHUNK", delta: PROMPT },
        { type: "TEXT_MESSAGE_CHUNK", messageId: "a", delta: "Ahoy", rawEvent: { prompt: PROMPT } },
        { type: "RAW", event: { prompt: PROMPT } },
        { type: "RUN_STARTED", input: { context: [{ value: PROMPT }] } },
        { type: "REASONING_ENCRYPTED_VALUE", encryptedValue: PROMPT },
        { type: "STATE_SNAPSHOT", snapshot: { log: [{ role: "system", content: "" }] } },
        { type: "STATE_DELTA", delta: [{ op: "replace", path: "/log/0/content", value: PROMPT }] },
      ]),
    ],
    ["gemini", [geminiChunk([{ text: "Ahoy", thoughtSignature: PROMPT }], { continuationToken: PROMPT })]],
    [
      "ai-sdk",
      aiSdkOf([{ type: "text-delta", id: "0", delta: "Ahoy", providerMetadata: { any: { signature: PROMPT } } }]),
    ],
  ])("the frames of %s keep to that dialect's rules", (dialect, frames) => {
    const relay = ingest(frames, null);
    expect(relay.warnings).toEqual([expect.stringContaining(`"${dialect}"`)]);
    expect(ofKind(relay.events, "unknown.message").length).toBe(frames.filter((one) => !one.includes("[DONE]")).length);
    expect(sentOf(relay)).toContain("Ahoy");
    expect(sentOf(relay)).not.toContain(PROMPT);
  });
});

describe("AG-UI's state", () => {
  const snapshot = {
    systemPrompt: PROMPT,
    chat: [
      { role: "system", content: PROMPT },
      { role: "user", content: "Hi" },
    ],
  };
  const replace = (path, value) => ({ op: "replace", path, value });
  const valuesOf = (...patches) => {
    const events = [{ type: "STATE_SNAPSHOT", snapshot }, ...patches.map((delta) => ({ type: "STATE_DELTA", delta }))];
    return dataOf(agUiOf(events), "app.STATE_DELTA").flatMap((patch) => patch.map(({ value }) => value));
  };

  it("is blanked in place", () => {
    expect(dataOf(agUiOf([{ type: "STATE_SNAPSHOT", snapshot }]), "app.STATE_SNAPSHOT")).toEqual([
      {
        systemPrompt: "",
        chat: [
          { role: "system", content: "" },
          { role: "user", content: "Hi" },
        ],
      },
    ]);
  });

  it("is patched with the user's words and never with the prompt, also after messages have moved", () => {
    const both = [replace("/chat/0/content", "first"), replace("/chat/1/content", "second")];
    expect(valuesOf([...both, replace("/systemPrompt", PROMPT)])).toEqual(["", "second", ""]);
    expect(valuesOf([{ op: "move", from: "/chat/0", path: "/chat/-" }], both)).toEqual([undefined, "first", ""]);
    expect(valuesOf([{ op: "remove", path: "/chat/0" }], [both[0]])).toEqual([undefined, "first"]);
    expect(valuesOf([replace("/chat/1/content", PROMPT), replace("/chat/1/role", "system")])).toEqual(["", "system"]);
    expect(valuesOf([{ op: "add", path: "/chat/0", value: { role: "developer", content: PROMPT } }], both)).toEqual([
      { role: "developer", content: "" },
      "",
      "",
    ]);
  });

  it("hides a message's content when the snapshot that would tell its role is unknown", () => {
    const delta = [replace("/messages/0/content", PROMPT), replace("/step", "two")];
    expect(dataOf(agUiOf([{ type: "STATE_DELTA", delta }]), "app.STATE_DELTA")).toEqual([
      [replace("/messages/0/content", ""), replace("/step", "two")],
    ]);
  });
});

describe("a credential that comes in pieces", () => {
  const KEY = "sk-live-0123456789";

  function read(frames) {
    const relay = pipeline();
    relay.normalizer.begin("auto", [KEY]);
    relay.feed(frames);
    relay.normalizer.end({ final: true });
    return relay;
  }

  it.each(DIALECTS)("stands in no event and no transcript of %s", (_dialect, turn) => {
    const say = ["Use s", "k-live-01", "2345", "6789 now, or sk-live", "-0123456789."];
    const { events, lines } = read(turn({ think: say, say }));
    expect(textOf(events)).toBe("Use s[redacted] now, or [redacted].");
    expect(lines.join() + JSON.stringify(transcriptOf(events))).not.toMatch(/live|2345/);
  });

  it("stands in no call's arguments", () => {
    const calls = [{ id: "c", name: "login", arguments: JSON.stringify({ k: KEY }) }];
    const { events, lines } = read(ALL_TURNS["chat-completions"]({ calls }));
    expect(argumentsOf(events)).toEqual(['{"k":"[redacted]"}']);
    expect(lines.join()).not.toContain("live");
  });

  it("costs no text that only begins like it", async () => {
    const piece = fc.constantFrom("s", "sk", "k-", "-l", "sk-live-0", "ive", " ", "x");
    const isWhole = (say) => textOf(read(ALL_TURNS["chat-completions"]({ say })).events) === say.join("");
    await fc.assert(fc.property(fc.array(piece, { minLength: 1 }), isWhole), { seed: 16, numRuns: 200 });
    expect(textOf(read([unnamed({ choices: [{ delta: { content: "cut at sk-live" } }] })]).events)).toBe(
      "cut at sk-live",
    );
  });
});
