// Who asks what in a request's body, in terms that are the same for every provider.

import { type Json, list, obj, str } from "../../base/json.ts";
import { lastUserMessage, sinceLastTurn } from "./bodies.ts";
import type { Protocol } from "./protocol.ts";
import { messagesIn } from "./requests.ts";
import { SDKS } from "./sdk-headers.ts";

export interface RequestOutline {
  /** These two are only ever compared. */
  instructions: string;
  /** Empty if it has none. */
  tools: string;
  /** The text of each message of the user's, oldest first. */
  questions: string[];
  /** How many of them the model has had a turn after. */
  answered: number;
  /** The tools that its conversation shows calls of. */
  called: string[];
}

const INSTRUCTION_FIELDS = SDKS.flatMap(({ instructionFields }) => instructionFields ?? []);

const isInstruction = ({ role }: Json): boolean => role === "system" || role === "developer";

const questionsIn = (messages: Json[]): string[] =>
  messages.flatMap((message) => lastUserMessage([message])?.text || []);

/** A message's words without the marks for caching, which move from one request to the next. */
const wordsOf = ({ content }: Json): unknown => str(content) ?? list(content).map(({ text }) => text);

/** A call is an entry of its own, or one of a message's calls, blocks or parts. */
function calledIn(message: Json): string[] {
  const holders = [message, ...list(message.tool_calls), ...list(message.content), ...list(message.parts)];
  const calls = holders.map((holder) => obj(holder.function ?? holder.functionCall ?? holder));
  return calls.flatMap(({ role, name }) => (role ? [] : (str(name) ?? [])));
}

export function outlineOf(body: Json, protocol: Protocol | undefined): RequestOutline {
  const messages = messagesIn(body, protocol);
  const fields = INSTRUCTION_FIELDS.map((name) => body[name]);
  const tools = list(body.tools ?? body.functions);
  const questions = questionsIn(messages);
  return {
    instructions: JSON.stringify([fields, messages.filter(isInstruction).map(wordsOf)]),
    tools: tools.length ? JSON.stringify(tools) : "",
    questions,
    answered: questions.length - questionsIn(sinceLastTurn(messages)).length,
    called: messages.flatMap(calledIn),
  };
}
