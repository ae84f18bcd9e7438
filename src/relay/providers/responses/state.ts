// What is stored of a Responses stream, beside what every provider's response has.

import type { Json } from "../../../base/json.ts";
import type { ResponseState } from "../../normalize/response-state.ts";

interface ResponsesState {
  /** Its output items so far. */
  items?: Item[];
  /** The items that wait for an answer, each with its `type`, `id`, `call_id`, `caller` and `execution`. */
  asked?: Json[];
  /** It runs without a connection, and can be resumed. */
  background?: boolean;
  /** Set on a response that an earlier release stored. */
  storageFormat?: number;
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

export const ownOf = (response: ResponseState): ResponsesState => response.own;

/** The last `sequence_number` that was read, or -1. */
export const sequenceOf = ({ cursor }: ResponseState): number => (cursor === undefined ? -1 : Number(cursor));

export const isInBackground = (response: ResponseState | undefined): response is ResponseState =>
  response !== undefined && ownOf(response).background === true && !response.waiting;
