import { convertToModelMessages, validateUIMessages } from "ai";
import { expect, it } from "vitest";
import { withRevisions } from "../../src/events/revisions.ts";
import { messagesAs, textMessages } from "../../src/server/chat/messages.ts";

const text = (text, more = {}) => ({ type: "text", id: text, text, files: [], ...more });
const tool = (id, call, more = {}) => ({ type: "tool", id, call: { type: "function", id: "c", ...call }, ...more });
const subagent = { id: "helper" };

const FILES = [
  { url: "https://files.test/cat.png", mediaType: "image/png" },
  { url: "data:application/pdf;base64,AAAA", filename: "bill.pdf" },
  { url: "data:audio/wav;base64,BBBB" },
  { url: "https://files.test/long.pdf", mediaType: "application/pdf", filename: "long.pdf" },
];

const PARTS = [
  { type: "reasoning", id: "r", text: "Hmm." },
  text("Looking."),
  tool("s1/0", { name: "find", arguments: '{"order":7}', output: '{"euros":5}' }),
  text("A sub-agent's notes.", { subagent }),
  tool("s9/0", { id: "inner", name: "search", output: "Inner." }, { subagent }),
  tool("s2/0", { name: "refund", approved: false }),
  tool("s2/1", { id: "d", name: "mail", arguments: '{"to":' }),
  tool("s3/0", { id: "w", type: "web_search" }),
  text("Done."),
];

const ENTRIES = [
  { message: { id: "u1", text: "Refund", files: FILES } },
  { run: { id: "r1", parts: PARTS } },
  { message: { id: "u2", text: "Hello?" } },
  { run: { id: "r2", status: "failed", parts: [] } },
  { message: { id: "u3", text: "Thanks" } },
];

it("writes the text of a conversation without reasoning, sub-agents and empty answers", () => {
  expect(textMessages(ENTRIES).map(({ content }) => content)).toEqual([
    "Refund",
    "Looking.\n\nDone.",
    "Hello?",
    "Thanks",
  ]);
});

it("writes Chat Completions messages in which each call has its own id, JSON arguments and a result", () => {
  const called = (id, name, input) => ({ id, type: "function", function: { name, arguments: input } });
  expect(messagesAs("chat-completions", ENTRIES)).toEqual([
    {
      role: "user",
      content: [
        { type: "text", text: "Refund" },
        { type: "image_url", image_url: { url: FILES[0].url } },
        { type: "file", file: { filename: "bill.pdf", file_data: FILES[1].url } },
        { type: "input_audio", input_audio: { data: "BBBB", format: "wav" } },
        { type: "text", text: `The user attached "long.pdf": ${FILES[3].url}` },
      ],
    },
    { role: "assistant", content: "Looking.", tool_calls: [called("c", "find", '{"order":7}')] },
    { role: "tool", tool_call_id: "c", content: '{"euros":5}' },
    {
      role: "assistant",
      content: null,
      tool_calls: [called("c_2", "refund", "{}"), called("d", "mail", JSON.stringify({ input: '{"to":' }))],
    },
    { role: "tool", tool_call_id: "c_2", content: expect.stringContaining("denied") },
    { role: "tool", tool_call_id: "d", content: expect.stringContaining("no result") },
    { role: "assistant", content: "Done." },
    { role: "user", content: "Hello?" },
    { role: "user", content: "Thanks" },
  ]);
});

it("writes UI messages that the AI SDK accepts and turns into the same steps", async () => {
  const messages = await convertToModelMessages(await validateUIMessages({ messages: messagesAs("ai-sdk", ENTRIES) }));
  expect(messages.map(({ role, content }) => `${role}: ${content.map(({ type }) => type)}`)).toEqual([
    "user: file,file,file,file,text",
    "assistant: text,tool-call",
    "tool: tool-result",
    "assistant: tool-call,tool-call",
    "tool: tool-result,tool-result",
    "assistant: text",
    "user: text",
    "user: text",
  ]);
  expect(messages[2].content[0].output).toEqual({ type: "json", value: { euros: 5 } });
});

it("names the formats that it has", () => {
  expect(() => messagesAs("openai", ENTRIES)).toThrow('"chat-completions" or "ai-sdk"');
});

it("gives the end of the whole conversation from any last part of its log", () => {
  const edit = (id) => ({ id, metadata: { revises: true } });
  const log = [{ id: "1" }, { id: "2" }, { id: "3" }, { id: "4" }, edit("3"), { id: "5" }, edit("2"), { id: "6" }];
  expect(log.map((_, start) => withRevisions(log.slice(start)).map(({ id }) => id)).map(String)).toEqual([
    "1,2,6",
    ...Array(6).fill("2,6"),
    "6",
  ]);
});
