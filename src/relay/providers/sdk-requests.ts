// Who asks what in a request's body, in terms that are the same for every provider.

import { type Json, list, str } from "../../base/json.ts";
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
}

const INSTRUCTION_FIELDS = SDKS.flatMap(({ instructionFields }) => instructionFields ?? []);

const isInstruction = ({ role }: Json): boolean => role === "system" || role === "developer";

const questionsIn = (messages: Json[]): string[] =>
  messages.flatMap((message) => lastUserMessage([message])?.text || []);

/** A message's words without the marks for caching, which move from one request to the next. */
const wordsOf = ({ content }: Json): unknown => str(content) ?? list(content).map(({ text }) => text);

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
  };
}
