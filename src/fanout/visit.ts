import type { Subscription } from "./subscription.ts";

/** A subscription, with what the Worker says about the connection that is to carry it. */
export interface Visit extends Subscription {
  /** The request is a WebSocket upgrade, which the Hub may accept as a doorbell or answer with plain SSE. */
  offersDoorbell?: boolean;
  /** Nobody new is joining: a doorbell rang with this ticket, and its Worker comes for the response. */
  ticket?: string;
  /** The reader takes an SSE block without data for an empty event. */
  needsData?: boolean;
}
