import type { ResponseState } from "../../normalize/response-state.ts";
import type { SentMessage, TextPrint } from "../restated.ts";

/** What is stored of a task. Each response takes it over from the one before. */
export interface TaskState {
  /** The spelling of version 0.3 that its frames have. Absent for 1.0. */
  legacy?: "json-rpc" | "rest";
  /** The latest artifacts, oldest first, and how many came before them. */
  artifacts?: SentMessage[];
  olderArtifacts?: number;
  /** The agent's latest message, as opposed to an artifact. */
  message?: SentMessage;
  /** All messages that have come while the task was working, joined. */
  progress?: TextPrint;
  /** The question that the task last stopped with, by the id of its message. */
  questionId?: string;
}

export const ownOf = (response: ResponseState): TaskState => response.own;
