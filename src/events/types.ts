import type { MessageKind, RunKind, StepKind } from "./kinds.ts";

export interface Usage {
  inputTokens: number;
  outputTokens: number;
  totalTokens: number;
}

export interface Failure {
  code: string;
  message: string;
}

/** In a `step.delta` this is a fragment: `arguments` appends and other fields replace. */
export interface ToolCall {
  index: number;
  id?: string;
  type: string;
  name?: string;
  arguments?: string;
  output?: string;
  details?: Record<string, unknown>;
  /** The call waits for an approval and not for an output. A call of type `mcp` does so without this field. */
  needsApproval?: true;
  /** Set once a call that needed approval was approved or denied. */
  approved?: boolean;
  /** The call waits with the others of its round, but needs no answer: the upstream runs it once they have theirs. */
  held?: true;
}

export interface Citation {
  /** `url_citation`, `file_citation` or `file_path`. */
  type: string;
  /** As the upstream gave it: it may lack a scheme, or have one that is unsafe to link. */
  url?: string;
  title?: string;
  fileId?: string;
  quote?: string;
  /** The marker in the message that stands for this citation. */
  text?: string;
  /** Where the marker stands in the text. */
  start?: number;
  end?: number;
}

export interface FileRef {
  /** `image_file`, `image_url` or `file_url`. */
  type: string;
  fileId?: string;
  /** A file that the upstream sent inline has a `data:` URL. */
  url?: string;
  mediaType?: string;
}

/** A question with which an agent has stopped. The next request answers it by its `id`. */
export interface Interrupt {
  id?: string;
  reason?: string;
  message?: string;
  /** The call that it asks about, which then has `needsApproval`. */
  toolCallId?: string;
  /** The question as the agent put it, where that is JSON of its own. */
  value?: unknown;
  responseSchema?: unknown;
  expiresAt?: string;
}

export interface Action {
  /** `submit_tool_outputs` or `submit_tool_approval`. */
  type: string;
  toolCalls: ToolCall[];
  interrupts?: Interrupt[];
}

/** The answers to the calls of a waiting run. An output is text, or JSON where the tool's protocol wants structure. */
export interface Answers {
  outputs: { toolCallId: string; output: unknown; isError?: boolean }[];
  approvals: { toolCallId: string; approve: boolean }[];
}

export interface RunData {
  status: string;
  model?: string;
  usage?: Usage;
  error?: Failure;
  reason?: string;
  action?: Action;
  /** When the upstream gives up on the run, in milliseconds since 1970. */
  expiresAt?: number;
  /** On a run's end, if a tool round gave it a new response upstream: that response's id, which the next run names. */
  responseId?: string;
}

export interface StepData {
  /** `message_creation`, `tool_calls`, `reasoning` or `activities`. */
  type: string;
  status: string;
  toolCalls?: ToolCall[];
  error?: Failure;
  usage?: Usage;
  /** The arguments were too long to repeat here; the deltas hold them. */
  truncated?: true;
}

export interface MessageData {
  role: string;
  text: string;
  citations: Citation[];
  files: FileRef[];
  reason?: string;
  /** The text was too long to repeat here; the deltas hold it. */
  truncated?: true;
}

export interface MessageDelta {
  index: number;
  text?: string;
  citations?: Citation[];
  files?: FileRef[];
}

/** A file that a user attached. The relay stores its address and never loads it. */
export interface UserFile {
  url?: string;
  fileId?: string;
  mediaType?: string;
  filename?: string;
}

export interface UserMessage {
  id: string;
  text: string;
  userId?: string;
  files?: UserFile[];
  /** It takes the place of an earlier message with its id, and of all that followed that. */
  revises?: true;
}

/** A user's message as a caller gives it. Without an `id`, the relay makes one. */
export type NewMessage = Omit<UserMessage, "id"> & { id?: string };

/** An event that a caller adds to a stream. */
export type Publication = { kind: "user.message"; data: NewMessage } | { kind: `app.${string}`; data: unknown };

/** What the stream `@overview` tells of a run on another stream. */
export interface RunSummary extends Pick<RunData, "status" | "model" | "usage" | "error"> {
  stream: string;
  runId: string;
  /** From the command that started the run to its first text, reasoning or tool call. */
  firstTokenMs?: number;
  /** From the same command to the run's end. Only the event that ends a run has it. */
  durationMs?: number;
}

/** An agent that the run's own agent has called on. */
export interface Subagent {
  id: string;
  name?: string;
  /** The call that it works for. */
  toolCallId?: string;
}

export interface Ids {
  threadId?: string;
  runId?: string;
  stepId?: string;
  messageId?: string;
}

type Each<K extends string, Data> = K extends unknown ? { kind: K; data: Data } : never;

/** An event that the log has not numbered yet. */
export type Draft = Ids & { subagent?: Subagent; synthetic?: true } & (
    | Each<"thread.created" | "stream.done", Record<string, never>>
    | Each<RunKind, RunData>
    | Each<StepKind, StepData>
    | Each<"step.delta", { toolCalls: ToolCall[] }>
    | Each<MessageKind, MessageData>
    | Each<"message.delta", MessageDelta>
    | Each<"reasoning.delta", { index: number; text: string }>
    | Each<"stream.error", Failure>
    | Each<"user.message" | "user.queued", UserMessage>
    | Each<"overview.run", RunSummary>
    | Each<`app.${string}`, unknown>
    | Each<`unknown.${string}`, unknown>
  );

/** An upstream SSE frame as it came. */
export interface RawFrame {
  event: string;
  data: string;
}

export type RelayEvent = Draft & {
  /** The cursor to resume from. Opaque. */
  id: string;
  seq: number;
  /** Milliseconds since 1970. */
  ts: number;
  raw?: RawFrame;
};

export type EndReason =
  | "run_ended"
  | "token_expired"
  | "stream_deleted"
  | "stream_expired"
  | "too_slow"
  | "message_too_large"
  | "too_many_messages"
  | "storage_failed"
  | "stream_full"
  | "unavailable";

/** A notice concerns one connection, is not stored and passes every filter. */
export type Notice =
  | Each<"relay.open", { cursor: string }>
  | Each<"relay.gap", { reason: "retention" | "stream_reset"; message: string }>
  | Each<"relay.filter", { kinds: string[] }>
  | Each<"relay.error", Failure>
  | Each<"relay.end", { reason: EndReason; message: string; reconnect: boolean; retryAfter?: number }>;

type Family<T, Kinds> = Extract<T, { kind: Kinds }>;

export const isRunEvent = <T extends { kind: string }>(event: T): event is Family<T, RunKind> =>
  event.kind.startsWith("run.");

export const isStepEvent = <T extends { kind: string }>(event: T): event is Family<T, StepKind> =>
  event.kind.startsWith("step.") && event.kind !== "step.delta";

export const isMessageEvent = <T extends { kind: string }>(event: T): event is Family<T, MessageKind> =>
  event.kind.startsWith("message.") && event.kind !== "message.delta";
