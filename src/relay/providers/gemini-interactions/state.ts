// What is stored of an interaction, beside what every provider's response has.

import type { Failure } from "../../../events/types.ts";
import type { ResponseState } from "../../normalize/response-state.ts";

interface InteractionState {
  /** It runs without a connection, and can be resumed and cancelled. Only its request tells. */
  background?: boolean;
  /** The upstream does not keep it, so a tool round has to bring its steps back. */
  isUnstored?: boolean;
  /** The sandbox of an agent, which a tool round has to name to stay in it. */
  environmentId?: string;
  /** By the key of each open step that holds a result: the id of its call, which its deltas do not name. */
  callOfResult?: Record<string, string | undefined>;
  /** As of the latest `interaction.status_update`. */
  status?: string;
  /** The last error that its stream has reported, which may or may not have been its end. */
  error?: Failure;
  /** How much had been read when its stream was last cut, and how many streams in a row have added nothing to that. */
  amountAtCut?: string;
  emptyStreams?: number;
}

export const interactionOf = (response: ResponseState): InteractionState => response.own;

export const runsInBackground = (response: ResponseState | undefined): response is ResponseState =>
  response !== undefined && interactionOf(response).background === true && !response.waiting;

export const isUnfinished = (status: unknown): boolean => status === "in_progress" || status === "queued";
