import type { ChatSummary } from "../../client/chat/types.ts";
import type { TranscriptRun } from "../../events/transcript.ts";
import type { ToolCall, UserMessage } from "../../events/types.ts";
import type { RunRequest } from "../types.ts";
import type { MessagesByFormat } from "./messages.ts";

type Awaitable<T> = T | Promise<T>;

/** Who is asking, and about which conversation. */
export interface Visitor {
  /** What `user` returned. */
  userId: string;
  /** The id that the page chose. */
  chatId: string;
  request: Request;
}

/** The conversation that a message continues, as the log has it. */
export interface ChatHistory {
  /** Its text, ending with the new message. Most providers take it as it is. */
  messages: { role: "user" | "assistant"; content: string }[];
  /** The same with files, tool calls and their outputs, shared or not. */
  messagesAs<Format extends keyof MessagesByFormat>(format: Format): MessagesByFormat[Format][];
  /** The upstream's thread that holds all but the new message. There is none after an edit or a failed start. */
  threadId: string | undefined;
  /** The earlier runs in full, without those that an edit replaced. */
  runs: TranscriptRun[];
  /** The start of the conversation is missing. */
  gap: boolean;
}

/** What `run` builds the upstream's request from. Apart from `message` and `body`, it all comes from the log. */
export interface Turn extends Visitor, ChatHistory {
  stream: string;
  /** What the user has just said. */
  message: UserMessage;
  /** The request's JSON, with any fields that the page added. The browser controls it. */
  body: Record<string, unknown>;
  /** Reads further back than the option `history` does: so many earlier runs, or all. */
  readHistory(runs?: number): Promise<ChatHistory>;
}

export interface ToolContext {
  stream: string;
  /** The user whose message led to the run. */
  userId: string | undefined;
  call: ToolCall;
}

/** Gets the model's arguments, parsed but not checked, and returns text or any JSON. */
export type Tool = (input: never, context: ToolContext) => unknown;

export interface ToolWithOptions {
  run: Tool;
  /** Whether the user has to approve a call before it runs. A function may be asked more than once. */
  needsApproval?: boolean | ((input: never, context: ToolContext) => Awaitable<boolean>);
}

export interface ChatOptions {
  /** Says who sent a request, or gives nothing to refuse it. A user reaches only their own conversations. */
  user(request: Request): Awaitable<string | null | undefined>;
  /** Builds the upstream's request for a user's message. */
  run(turn: Turn): Awaitable<Omit<RunRequest, "message" | "ifBusy" | "ifVersion">>;
  /** How many of the earlier runs `run` gets. By default, all. */
  history?: number;
  /** The tools that this backend runs, by name. */
  tools?: Record<string, Tool | ToolWithOptions>;
  /** The names of the tools whose outputs come from the page. It can answer no others. */
  browserTools?: readonly string[];
  /** Shows the outputs of `tools` to the page, also where the upstream does not report them. */
  share?: boolean;
  /** The kinds of events that the page may see. By default, all. */
  kinds?: readonly string[];
  /** A message that comes during an answer waits for its end, or with `"interrupt"` cancels it. */
  ifBusy?: "queue" | "interrupt";
  /** How long a page's token lasts, and so how long it reads on after its user has signed out. An hour by default. */
  tokenSeconds?: number;
  /** Names a conversation's stream, or gives nothing to refuse the visitor. Use it for conversations that users share. */
  stream?(visitor: Visitor): Awaitable<string | null | undefined>;
  /** Where browsers reach the relay, if that is not where this backend does. */
  relayUrl?: string;
  /** Keeps a serverless function alive while it runs tools. A Worker and a server that stays up need none. */
  waitUntil?(work: Promise<unknown>): void;
  /** Gets the failures whose details the page is not told. `console.error` by default. */
  onError?(error: unknown): void;
}

export interface ChatBackend {
  /** Serves one path, such as `/api/chat`, and all the paths under it. */
  fetch(request: Request): Promise<Response>;
  /** Runs `tools` for the stream's run until it ends or waits for the page. No call is run twice. */
  runTools(stream: string): Promise<void>;
  /** A user's conversations, the latest first. */
  list(userId: string): Promise<ChatSummary[]>;
  /** The stream of a user's conversation, unless the option `stream` names another. */
  streamOf(userId: string, chatId: string): Promise<string>;
}
