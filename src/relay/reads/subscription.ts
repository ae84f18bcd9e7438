import type { Filter } from "../../events/filter.ts";
import type { Failure } from "../../events/types.ts";
import type { View } from "../formats/view.ts";

/** A read request, checked and authorized by the Worker. */
export interface AuthorizedRead {
  view: View;
  /** A cursor, `now` or `run`. */
  after?: string;
  /** The cursor came in `Last-Event-ID`. */
  isReconnect: boolean;
  /** The cursor is that of a command which began a run, so nothing before it matters. */
  startsRun?: boolean;
  compact: boolean;
  hello: boolean;
  ceiling?: Filter;
  /** Milliseconds since 1970. */
  expiresAt?: number;
  /** Told to the subscriber as `relay.error` at the start. */
  warning?: Failure;
  /** Mistaken parameters, told in the same way. */
  queryWarnings?: Failure[];
  /**
   * When the request gets 204: if no run is active, if moreover none lies after its cursor, or never.
   * The AI SDK's format has `inactive` by default, and the others `never`.
   */
  emptyIf?: "inactive" | "exhausted" | "never";
}

/** A subscription, with what the Worker says about the connection that is to carry it. */
export interface SubscribeRequest extends AuthorizedRead {
  /** The request is a WebSocket upgrade, which the Hub may accept as a doorbell or answer with plain SSE. */
  offersDoorbell?: boolean;
  /** The reader takes an SSE block without data for an empty event. */
  needsData?: boolean;
}
