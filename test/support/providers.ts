// Providers that ask for two rounds of tool calls, and refuse a request that does not return their turn as they sent it.

import { anthropicOf, chatOf, geminiChunk, INSTRUCTIONS, responsesTurn } from "./frames.ts";

export const QUESTION = "Where is it warmer?";

/** The cities that the model asks about in each round. */
export const ROUNDS = [["Oslo", "Bergen"], ["Tromsø"]];

/** The answer once every call has had `weatherIn` as its output. */
export const ANSWER = "Oslo: 4; Bergen: 6; Tromsø: 6";

export const weatherIn = ({ city }) => `${city}: ${city.length}`;

const signatureOf = (round) => `signature-of-round-${round}`;
const thoughtOf = (round) => `Thinking, round ${round}.`;
const callsOf = (round) => (ROUNDS[round] ?? []).map((city, at) => ({ id: `call_${round}_${at}`, input: { city } }));

function demand(holds, message) {
  if (!holds) throw new Error(message);
}

const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);

/** For each API: the first request, the outputs of each round in a request, and a round's frames. */
const APIS = {
  "chat-completions": {
    path: "/chat/completions",
    body: {
      model: "model-1",
      messages: [
        { role: "system", content: INSTRUCTIONS },
        { role: "user", content: QUESTION },
      ],
    },
    outputsIn({ messages }) {
      const turns = messages.filter(({ role }) => role === "assistant");
      return turns.map((turn, round) => {
        const [calls, at] = [callsOf(round), messages.indexOf(turn)];
        const sent = turn.tool_calls.map(({ id, function: called }) => ({ id, input: JSON.parse(called.arguments) }));
        const results = messages.slice(at + 1, at + 1 + calls.length);
        demand(turn.reasoning_content === thoughtOf(round), "reasoning_content must be passed back.");
        demand(turn.tool_calls[0].extra_content?.google.thought_signature === signatureOf(round), "No signature.");
        demand(same(sent, calls), "tool_calls were altered.");
        demand(
          same(
            results.map((result) => result.tool_call_id),
            calls.map(({ id }) => id),
          ),
          "A call has no result.",
        );
        return results.map(({ content }) => content);
      });
    },
    frames(round, answer) {
      const id = { id: `chat_${round}` };
      if (answer) return chatOf([{ role: "assistant", content: answer }], "stop", id);
      const calls = callsOf(round).flatMap(({ id, input }, index) => {
        const extra_content = index ? undefined : { google: { thought_signature: signatureOf(round) } };
        const start = { index, id, type: "function", function: { name: "weather", arguments: "" }, extra_content };
        return [{ tool_calls: [start] }, { tool_calls: [{ index, function: { arguments: JSON.stringify(input) } }] }];
      });
      return chatOf([{ role: "assistant", reasoning_content: thoughtOf(round) }, ...calls], "tool_calls", id);
    },
  },

  anthropic: {
    path: "/v1/messages",
    body: { model: "model-1", max_tokens: 99, system: INSTRUCTIONS, messages: [{ role: "user", content: QUESTION }] },
    outputsIn({ messages }) {
      const turns = messages.filter(({ role }) => role === "assistant");
      return turns.map((turn, round) => {
        const [thinking, redacted, ...uses] = turn.content;
        const results = messages[messages.indexOf(turn) + 1]?.content ?? [];
        demand(thinking.thinking === thoughtOf(round), "A thinking block was modified.");
        demand(thinking.signature === signatureOf(round), "Invalid signature in a thinking block.");
        demand(redacted.data === signatureOf("redacted"), "A redacted_thinking block was modified.");
        demand(
          same(
            uses.map(({ id, input }) => ({ id, input })),
            callsOf(round),
          ),
          "tool_use blocks were altered.",
        );
        demand(
          same(
            results.map((block) => block.tool_use_id),
            uses.map(({ id }) => id),
          ),
          "A tool_use has no result.",
        );
        return results.map(({ content }) => content);
      });
    },
    frames(round, answer) {
      const message = { id: `msg_${round}`, role: "assistant", content: [], usage: { input_tokens: 7 } };
      const thinking = [
        { type: "thinking", thinking: "", signature: "" },
        { type: "thinking_delta", thinking: thoughtOf(round) },
        { type: "signature_delta", signature: signatureOf(round) },
      ];
      const uses = callsOf(round).map(({ id, input }) => [
        { type: "tool_use", id, name: "weather", input: {} },
        { type: "input_json_delta", partial_json: JSON.stringify(input) },
      ]);
      const text = [
        { type: "text", text: "" },
        { type: "text_delta", text: answer },
      ];
      const blocks = answer
        ? [text]
        : [thinking, [{ type: "redacted_thinking", data: signatureOf("redacted") }], ...uses];
      const frames = anthropicOf(blocks, { stop_reason: answer ? "end_turn" : "tool_use" }, message);
      return frames.map((frame) => frame.replace('"message_delta",', '$&"usage":{"output_tokens":3},'));
    },
  },

  gemini: {
    path: "/models/model-1:streamGenerateContent",
    body: {
      systemInstruction: { parts: [{ text: INSTRUCTIONS }] },
      contents: [{ role: "user", parts: [{ text: QUESTION }] }],
    },
    outputsIn({ contents, ...rest }, query) {
      demand(!("stream" in rest), 'Unknown name "stream".');
      demand(query.alt === "sse", "This test serves only alt=sse.");
      const turns = contents.filter(({ parts }) => parts.some((part) => part.functionCall));
      return turns.map((turn, round) => {
        const calls = turn.parts.filter((part) => part.functionCall);
        const results = contents[contents.indexOf(turn) + 1]?.parts.map((part) => part.functionResponse) ?? [];
        demand(calls[0].thoughtSignature === signatureOf(round), "A function call is missing a thought_signature.");
        demand(
          same(
            calls.map((part) => part.functionCall.args),
            callsOf(round).map(({ input }) => input),
          ),
          "Altered.",
        );
        demand(results.length === calls.length && results.every(({ id }) => !id), "A call has no response.");
        return results.map(({ response }) => response.output);
      });
    },
    frames(round, answer) {
      const calls = callsOf(round).map(({ input: args }, at) => ({
        functionCall: { name: "weather", args },
        thoughtSignature: at ? undefined : signatureOf(round),
      }));
      return [
        geminiChunk(answer ? [{ text: answer }] : calls, { finishReason: "STOP" }, { responseId: `gem_${round}` }),
      ];
    },
  },

  /** Without stored state, as with `store: false`. */
  responses: {
    path: "/responses",
    body: { model: "model-1", instructions: INSTRUCTIONS, input: [{ role: "user", content: QUESTION }] },
    outputsIn({ input }) {
      const outputOf = ({ id }) => input.find((item) => item.call_id === id && item.output)?.output;
      return ROUNDS.map((_, round) => callsOf(round).map(outputOf)).filter((outputs) => outputs.every(Boolean));
    },
    frames(round, answer) {
      const calls = callsOf(round).map(({ id, input }) => ({ id, name: "weather", arguments: JSON.stringify(input) }));
      return responsesTurn({ id: `resp_${round}`, say: answer ? [answer] : [], calls });
    },
  },
};

/** `handle` is a scene of `startUpstream`. `path` and `body` make the first request. */
export function provider(dialect: keyof typeof APIS) {
  const { path, body, outputsIn, frames } = APIS[dialect];
  function handle(seen, reply) {
    try {
      demand(seen.path.endsWith(path), `There is no route ${seen.path}.`);
      demand(seen.text.includes(INSTRUCTIONS), `The instructions are missing from ${seen.text}.`);
      const outputs = outputsIn(seen.body, seen.query);
      return reply.sse(frames(outputs.length, outputs.length === ROUNDS.length && outputs.flat().join("; ")));
    } catch (error) {
      return reply.json(400, { error: { type: "invalid_request_error", message: error.message } });
    }
  }
  return { path, body: structuredClone(body), handle };
}
