import type { Notice } from "../../events/types.ts";
import { FORMATS } from "../formats/registry.ts";
import { keyOf } from "../formats/view.ts";
import type { AuthorizedRead } from "../reads/subscription.ts";
import type { SubscriberTransport } from "./transports/transport.ts";

/** A cursor and a filter, never a queue. */
export class Subscriber {
  readonly transport: SubscriberTransport;
  subscription: AuthorizedRead;
  viewKey: string;
  /** The last `seq` dealt with while behind. A live subscriber has none: its cursor is the head. */
  cursor: number | undefined;
  /** The format's state at the cursor. */
  state: unknown;
  /** It fell behind by reading too slowly, and has not caught up yet. */
  paused = false;

  constructor(transport: SubscriberTransport, subscription: AuthorizedRead) {
    this.transport = transport;
    this.subscription = subscription;
    this.viewKey = keyOf(subscription.view);
  }

  /** Live subscribers are not written down for each batch: an object hibernates only when they are all at the head. */
  moveTo(cursor: number | undefined): void {
    this.cursor = cursor;
    this.transport.remember?.({ subscription: this.subscription, cursor });
  }

  notify(notice: Notice): void {
    this.transport.send(FORMATS[this.subscription.view.format].notice(notice));
  }

  /** An EventSource adopts an id when its block ends. For a reader that `needsData`, the next event ends it. */
  bookmark(cursor: string, needsData = false): void {
    const text = FORMATS[this.subscription.view.format].bookmark?.(cursor);
    if (text) this.transport.send(needsData ? text.replace(/\n$/, "") : text);
  }
}
