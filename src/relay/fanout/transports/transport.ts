import type { EndReason } from "../../../events/types.ts";
import type { Subscription } from "../../reads/subscription.ts";

export type Payload = string | Uint8Array;

/** What a connection needs to go on in a new instance of its object. Without a cursor it is live. */
export interface Memento {
  subscription: Subscription;
  cursor?: number;
}

export interface Transport {
  readonly name: "sse" | "ws";
  /** Bytes that were written and that the client has not taken yet. */
  readonly unsent: number;
  send(payload: Payload): void;
  close(reason: EndReason): void;
  remember?(memento: Memento): void;
}
