import type { Filter } from "../events/filter.ts";
import type { Failure } from "../events/types.ts";

export type FormatName = "sse" | "sse-named" | "ws" | "ui-message";

/** All that decides which bytes a batch becomes. Subscribers with equal views share one encoding. */
export interface View {
  format: FormatName;
  filter: Filter;
  raw: boolean;
  untilRun: boolean;
  /** For a format that carries state: the `seq` from which it was built. */
  since?: number;
}

/** A read request, checked and authorized by the Worker. */
export interface Subscription {
  view: View;
  /** A cursor, `now` or `run`. */
  after?: string;
  /** The cursor came in `Last-Event-ID`. */
  isReconnect: boolean;
  compact: boolean;
  hello: boolean;
  ceiling?: Filter;
  /** Milliseconds since 1970. */
  expiresAt?: number;
  /** Told to the subscriber as `relay.error` at the start. */
  warning?: Failure;
}

export const keyOf = ({ format, filter, raw, untilRun, since }: View): string =>
  JSON.stringify([format, filter, raw, untilRun, since]);
