import type { ResponseState } from "../../normalize/response-state.ts";
import type { SentMessage } from "../restated.ts";

/** One of the run's messages, of the model or of a tool. */
export interface GraphMessage extends SentMessage {
  /** The mode in which it streams. If another mode streams it too, that one is ignored. */
  streamsAs?: "chunks" | "partials";
  /** It has been seen whole, so the graph has kept it. */
  isWhole?: true;
  /** Where it is being written, until it is closed: digests of the graph's and the node's namespace, and the step. */
  origin?: { graph: number; node: number; step: number };
  /** Its tokens are in the usage of the response. */
  isCounted?: true;
  /** It is a tool's. */
  isResult?: true;
}

/** What is stored of a response. */
export interface GraphState {
  /** The run's latest messages, oldest first. The next response takes them over. */
  messages?: GraphMessage[];
  /** The ids with which the thread's state ended when it was last seen. No message before one of them is new. */
  lastIds?: string[];
  /** The modes whose first list of messages is still to come. That list shows the thread as the run found it. */
  awaitsBaseline?: string[];
  /** The call that each sub-agent works for, by its namespace, once that is known. */
  callsOfSubagents?: [namespace: string, toolCallId: string][];
  /** A mode is on that tells what the graph has kept, and whether it was interrupted. */
  showsState?: true;
  /** The mode `updates` is on. */
  hasUpdates?: true;
  /** The latest frame of the mode `values` was too large to read. */
  lacksState?: true;
  /** A mode is on that the relay does not read. */
  unreadMode?: string;
  /** The interrupts so far, as the server gave them. A breakpoint gives an empty list. */
  interrupts?: Record<string, unknown>[];
}

export const ownOf = (response: ResponseState): GraphState => response.own;
