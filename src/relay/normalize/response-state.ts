import type { Json } from "../../base/json.ts";
import type { TerminalStatus } from "../../events/kinds.ts";
import type { Failure, Usage } from "../../events/types.ts";

/**
 * A run's current upstream response, as plain data. It is stored whenever it changes, so that the run can go on after
 * a restart: no ordinary delta may change it, and a field that is added must be optional.
 */
export interface ResponseState {
  runId: string;
  responseId: string;
  dialect?: string;
  threadId?: string;
  model?: string;
  steps: OpenStep[];
  calls: CallSlot[];
  /** The calls of the run's earlier responses whose output may still come. */
  earlierCalls?: CallSlot[];
  /** Tokens of this response, and of the run's earlier ones. */
  usage?: Usage;
  earlierUsage?: Usage;
  ending?: Ending;
  /** The response is over and its run waits for tool outputs. */
  waiting?: boolean;
  /** The upstream has taken the answers, so the next response continues this run whatever it calls itself. */
  answered?: boolean;
  /** While it waits, on an API without memory: the model's turn exactly as the provider wants it back. */
  reply?: Json;
  /** Anthropic only: the container that the next request has to name. */
  container?: string;
  /** Responses only: the items that wait for an answer, each with its `type`, `id`, `call_id`, `caller` and `execution`. */
  asked?: Json[];
  /** Chat Completions and Gemini only: the choices that have begun and not finished. */
  openLanes?: number[];
  /** Responses only: its output items so far, whether it can be resumed, and from where. */
  items?: Item[];
  background?: boolean;
  sequence?: number;
  /** AG-UI only: the roles of the messages that are not the assistant's, and what a chunk without an id belongs to. */
  roles?: [messageId: string, role: string][];
  chunkId?: string;
}

export interface Ending {
  status: TerminalStatus;
  reason?: string;
  error?: Failure;
}

/** The lane of a step that an earlier response left open for its outputs. */
export const EARLIER_CHOICE = -1;

export interface OpenStep {
  type: "message_creation" | "tool_calls" | "reasoning";
  /** Choices of a chat completion interleave; each has a lane. */
  lane: number;
  stepId: string;
  messageId?: string;
  firstPart?: number;
  /** How the upstream refers to the message in later frames. */
  key?: string;
  /** The upstream tells when the message ends, so the next step does not close it. */
  held?: boolean;
}

export interface CallSlot {
  /** How the upstream refers to the call in later frames. */
  key: string;
  id?: string;
  stepId: string;
  index: number;
  type: string;
  /** The caller, not the upstream, has to answer it. */
  waits: boolean;
  /** The upstream has more to say about it, so the next step does not close its step. */
  running?: boolean;
  hasOutput?: boolean;
  needsApproval?: true;
  approved?: boolean;
  /** AI SDK only: how the answer to its approval request refers to it. */
  approvalId?: string;
  /** The upstream's last word on the arguments, where that is not what their fragments add up to. */
  arguments?: string;
}

/** An output item of a Responses stream. */
export interface Item {
  sort: "message" | "reasoning" | "call" | "output";
  /** Unique in its response, and the `key` of its message or call. */
  key: string;
  /** The id and the `output_index` that it first came with. */
  id?: string;
  at?: number;
  callId?: string;
  name?: string;
  done?: boolean;
  /** How the text of a reasoning item has come so far. */
  said?: "in deltas" | "in parts";
  /** The text with which a message was closed, to recognise it when it is repeated. */
  closed?: { length: number; digest: number };
}

/** For a run that its upstream did not name. */
export const newRunId = (): string => `run_${crypto.randomUUID()}`;
