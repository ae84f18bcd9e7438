// A model that plays each agent of a small team, on Chat Completions or Responses. It tells them apart by their instructions.

import { chatTurn, responsesTurn } from "../support/frames.ts";

export const QUESTION = "Where should we sail?";

export const INSTRUCTIONS = {
  lead: "You lead.",
  researcher: "You research.",
  checker: "You check.",
  writer: "You write.",
  titler: "You give titles.",
};

/** The lead's turns, each a list of a tool's name and its input. All that only a sub-agent says is marked "private". */
export const PLANS = {
  "sequential tools": [[["tide", "Brest"]], [["tide", "Cork"]]],
  "parallel sub-agents": [
    [
      ["check", "brief on Brest"],
      ["check", "brief on Cork"],
    ],
  ],
  "nested sub-agents": [[["research", "brief on Oban"]]],
  "a sub-agent that is given the question word for word": [[["research", QUESTION]]],
  "a handoff": [[["tide", "Brest"]], [["transfer_to_writer"]]],
};
PLANS["all of these"] = Object.values(PLANS).flat();

const textOf = (content) => (typeof content === "string" ? content : content.map(({ text }) => text).join(""));

function conversationIn({ messages, input, instructions }) {
  const entries = messages ?? input;
  const said = (...roles) => entries.filter(({ role }) => roles.includes(role)).map(({ content }) => textOf(content));
  const outputs = entries.filter(({ type }) => type === "function_call_output").map(({ output }) => textOf(output));
  return {
    role: instructions ?? said("system", "developer")[0],
    asked: said("user")[0],
    results: [...said("tool"), ...outputs],
  };
}

/** What an agent does next: a list of calls, or its answer. */
function turnOf({ role, asked, results }, plan) {
  if (role === INSTRUCTIONS.titler) return "A private title";
  if (role === INSTRUCTIONS.checker) return `private check of ${asked.length}`;
  if (role === INSTRUCTIONS.researcher)
    return results.length ? `found ${results}` : [["check", "private second brief"]];
  const answer = `${role} Sail on, after ${results.length} results of ${results.join("").length} letters.`;
  if (role === INSTRUCTIONS.writer) return answer;
  return plan.find((_turn, at) => plan.slice(0, at).flat().length === results.length) ?? answer;
}

/** A scene of `startUpstream`. The lead's first response stays open until the title has been asked for. */
export function teamModel(plan) {
  const titled = Promise.withResolvers<void>();
  return async (seen, reply, count) => {
    const conversation = conversationIn(seen.body);
    const turn = turnOf(conversation, plan);
    // Each agent counts its calls from one, as some servers do.
    const callOf = ([name, input], at) => {
      return { id: `call_${conversation.results.length + at}`, name, arguments: JSON.stringify({ input }) };
    };
    const content = typeof turn === "string" ? { say: turn.split(/(?<= )/) } : { calls: turn.map(callOf) };
    const [first, ...rest] = (seen.body.messages ? chatTurn : responsesTurn)({ id: `turn_${count}`, ...content });
    if (conversation.role === INSTRUCTIONS.titler) titled.resolve();
    await reply.write(first);
    await titled.promise;
    await reply.sse(rest);
  };
}
