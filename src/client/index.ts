export { isTerminal, type Kind } from "../events/kinds.ts";
export type { StreamStatus } from "../events/status.ts";
export { needsApproval } from "../events/tool-calls.ts";
export type { Part, ReasoningPart, TextPart, ToolPart, Transcript, TranscriptRun } from "../events/transcript.ts";
export { reduceTranscript } from "../events/transcript.ts";
export type {
  Action,
  Citation,
  Failure,
  FileRef,
  RelayEvent,
  RunSummary,
  Subagent,
  ToolCall,
  Usage,
  UserFile,
  UserMessage,
} from "../events/types.ts";
export { isMessageEvent, isRunEvent, isStepEvent } from "../events/types.ts";
export type { Accepted, ChatFormat, MessagesPage, RunsPage, TranscriptQuery } from "./calls.ts";
export { approve, cancel, transcript } from "./calls.ts";
export { deleteChat, listChats } from "./chat/backend.ts";
export { connectChat } from "./chat/connect.ts";
export type { ChatApi, ChatConnection, ChatControls, ChatSnapshot, ChatSummary, WaitingMessage } from "./chat/types.ts";
export { ClientError } from "./errors.ts";
export { subscribe } from "./subscribe.ts";
export type {
  Callbacks,
  ConnectionState,
  StreamAddress,
  StreamEvent,
  SubscribeOptions,
  Subscription,
} from "./types.ts";
