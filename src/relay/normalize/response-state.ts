import type { Json } from "../../base/json.ts";
import type { TerminalStatus } from "../../events/kinds.ts";
import type { Failure, Subagent, Usage } from "../../events/types.ts";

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
  /** The upstream keeps the run's responses. That is known once one of them has ended. */
  remembered?: boolean;
  /** While it waits, on an API without memory: the model's turn exactly as the provider wants it back. */
  reply?: Json;
  /** The choices that have begun and not finished. */
  openLanes?: number[];
  /** Where the upstream can resume this response. It is stored with each event, so any delta may change it. */
  cursor?: string;
  /** Choice `SUBAGENT_CHOICES + n` holds what the nth of these says. */
  subagents?: Subagent[];
  /** Whatever else the provider has to remember. Only its own folder reads it. */
  own: Json;
}

/** The response that the next request names as its previous one, where that is not the run's first. */
export const laterResponseId = ({ remembered, responseId, runId }: ResponseState): string | undefined =>
  remembered && responseId !== runId ? responseId : undefined;

export interface Ending {
  status: TerminalStatus;
  reason?: string;
  error?: Failure;
}

/** The choice of a step that an earlier response left open for its outputs. */
export const EARLIER_CHOICE = -1;

/** No upstream numbers a choice of its own this high. */
export const SUBAGENT_CHOICES = 1_000_000;

export interface OpenStep {
  type: "message_creation" | "tool_calls" | "reasoning";
  /** The index of its choice. Choices interleave, and a step closes only those before it in the same one. */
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
  /** It waited in an earlier response. */
  waited?: true;
  /** The upstream has more to say about it, so the next step does not close its step. */
  running?: boolean;
  hasOutput?: boolean;
  needsApproval?: true;
  approved?: boolean;
  /** How the upstream refers to its request for approval. */
  approvalId?: string;
  /** The upstream's last word on the arguments, where that is not what their fragments add up to. */
  arguments?: string;
}

/** For a run that its upstream did not name. */
export const newRunId = (): string => `run_${crypto.randomUUID()}`;
