import type { EndReason } from "../../../events/types.ts";
import type { AuthorizedRead } from "../../reads/subscription.ts";

export type Payload = string | Uint8Array;

/** What a connection needs to go on in a new instance of its object. Without a cursor it is live. */
export interface SocketAttachment {
  subscription: AuthorizedRead;
  cursor?: number;
}

export interface SubscriberTransport {
  readonly name: "sse" | "ws";
  /** Bytes that were written and that the client has not taken yet. */
  readonly unsent: number;
  send(payload: Payload): void;
  close(reason: EndReason): void;
  remember?(attachment: SocketAttachment): void;
}
