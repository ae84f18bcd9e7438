import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";
import { describe, expect, it } from "vitest";
import { argumentsOf, captures, normalize, textOf } from "../support/events.ts";
import { TURNS } from "../support/frames.ts";

/** The SDKs drop a last event that lacks its blank line, so they are given one. */
const serving = (bytes) => ({
  apiKey: "unused",
  maxRetries: 0,
  fetch: async () => new Response(`${bytes}\n\n`, { headers: { "content-type": "text/event-stream" } }),
});

/** What each vendor's SDK accumulates: the text, and the arguments of each tool call. */
const ACCUMULATE = {
  async "azure-agents"(bytes) {
    const stream = new OpenAI(serving(bytes)).beta.threads.runs.stream("thread", { assistant_id: "agent" });
    let text = "";
    const calls = new Map();
    stream.on("textDelta", (delta) => {
      text += delta.value ?? "";
    });
    stream.on("runStepDelta", (_delta, step) => calls.set(step.id, step.step_details.tool_calls));
    await stream.done();
    return {
      text,
      args: [...calls.values()]
        .flat()
        .flatMap((call) => call.function?.arguments ?? call.code_interpreter?.input ?? []),
    };
  },
  async responses(bytes) {
    const { output } = await new OpenAI(serving(bytes)).responses.stream({ model: "m", input: "" }).finalResponse();
    const parts = output.flatMap((item) => (item.type === "message" ? item.content : []));
    return {
      text: parts.map((part) => part.text ?? part.refusal).join(""),
      args: output.flatMap((item) => item.arguments ?? []),
    };
  },
  async "chat-completions"(bytes) {
    const { choices } = await new OpenAI(serving(bytes)).chat.completions
      .stream({ model: "m", messages: [] })
      .finalChatCompletion();
    const { content, refusal, tool_calls = [] } = choices[0].message;
    return { text: content || refusal || "", args: tool_calls.map((call) => call.function.arguments) };
  },
  async anthropic(bytes) {
    const stream = new Anthropic(serving(bytes)).messages.stream({ model: "m", max_tokens: 1, messages: [] });
    const args = new Map();
    stream.on("streamEvent", ({ index, delta }) => {
      if (delta?.type === "input_json_delta") args.set(index, (args.get(index) ?? "") + delta.partial_json);
    });
    const { content } = await stream.finalMessage();
    return { text: content.map((block) => block.text ?? "").join(""), args: [...args.values()] };
  },
};

/** The recordings that an SDK refuses, each with its complaint. */
const REFUSED = {
  "openai-error-then-done.sse": /server had an error/,
  "error-quota.sse": /exceeded your current quota/,
  "background-resumed.sse": /response\.created/,
  "openrouter-comments-error.sse": /Token limit reached/,
};

describe.each(Object.keys(ACCUMULATE))("%s", (dialect) => {
  const turn = { say: ["Grüße ", "😀"], calls: [{ id: "call_1", name: "f", arguments: '{"a":"b"}' }] };
  const recordings = [{ name: "own fixture", bytes: Buffer.from(TURNS[dialect](turn).join("")) }, ...captures(dialect)];

  it.each(recordings)("gives the text and arguments that the vendor's SDK does: $name", async ({ name, bytes }) => {
    const events = normalize([bytes]);
    expect(events.filter((event) => event.kind.startsWith("unknown.") || event.data.code === "bad_event")).toEqual([]);
    if (REFUSED[name]) await expect(ACCUMULATE[dialect](bytes)).rejects.toThrow(REFUSED[name]);
    else expect({ text: textOf(events), args: argumentsOf(events) }).toEqual(await ACCUMULATE[dialect](bytes));
  });
});
