import { KiB, LIMITS } from "../../base/limits.ts";
import { earliest } from "../../base/time.ts";
import { NO_EPOCH } from "../../events/cursor.ts";
import { endNotice } from "../../events/endings.ts";
import type { Filter } from "../../events/filter.ts";
import type { EndReason } from "../../events/types.ts";
import { keyOf, type View } from "../formats/view.ts";
import type { Entry } from "../log/entry.ts";
import type { Position, ReadPage } from "../reads/backlog.ts";
import { CatchUp, type Host, type Prepared } from "./catch-up.ts";
import { isTooLargeForAll, UNSENT_IN_ALL } from "./large-sends.ts";
import { Pages } from "./pages.ts";
import { type Rendered, render } from "./render.ts";
import type { Subscriber } from "./subscriber.ts";

const LEAST_UNSENT = 64 * KiB;

/** The live subscribers of one view. */
interface ViewGroup {
  view: View;
  state: unknown;
  members: Set<Subscriber>;
}

export interface Counts {
  sse: number;
  ws: number;
  paused: number;
  dropped: number;
}

export interface FanoutOptions {
  position: Position;
  read: ReadPage;
  stallMs: number;
  /** A subscriber came or left. */
  onChange(): void;
}

/** One object's subscribers. Those at the head get each batch, encoded once for each view; the others catch up. */
export class Fanout implements Host {
  position: Position;
  readonly pages: Pages;
  readonly subscribers = new Set<Subscriber>();
  writes = 0;
  /** No token expires before this. */
  nextExpiry: number | undefined;
  readonly #groups = new Map<string, ViewGroup>();
  readonly #catchUp: CatchUp;
  readonly #onChange: () => void;
  #dropped = 0;

  constructor({ position, read, stallMs, onChange }: FanoutOptions) {
    this.position = position;
    this.pages = new Pages(read);
    this.#catchUp = new CatchUp(this, this.pages, stallMs);
    this.#onChange = onChange;
  }

  get unsentLimit(): number {
    return Math.max(LEAST_UNSENT, Math.min(LIMITS.unsentBytes, UNSENT_IN_ALL / this.subscribers.size));
  }

  get counts(): Counts {
    const counts = { sse: 0, ws: 0, paused: 0, dropped: this.#dropped };
    for (const { transport, paused } of this.subscribers) {
      counts[transport.name]++;
      if (paused) counts.paused++;
    }
    return counts;
  }

  has(subscriber: Subscriber): boolean {
    return this.subscribers.has(subscriber);
  }

  /** Takes a subscriber in at `cursor`, or at the head. */
  add(subscriber: Subscriber, cursor = this.position.head): void {
    this.subscribers.add(subscriber);
    this.nextExpiry = earliest(this.nextExpiry, subscriber.subscription.expiresAt);
    if (cursor < this.position.head) this.#fallBehind(subscriber, cursor);
    else this.goLive(subscriber);
  }

  /** Moves to a new position. `entries` are sent if they are what lies between; otherwise everyone catches up. */
  advance(position: Position, entries: Entry[]): void {
    const { epoch, head } = this.position;
    this.position = position;
    this.endExpired();
    if (epoch !== position.epoch && epoch !== NO_EPOCH) {
      this.endAll("stream_deleted");
      this.pages.clear();
    } else if (head + entries.length !== position.head) {
      for (const { members } of this.#groups.values()) for (const member of members) this.#fallBehind(member, head);
    } else if (entries.length) {
      for (const group of this.#groups.values()) this.#sendLive(group, entries, head);
    }
  }

  deliver(subscriber: Subscriber, { payload, ends }: Rendered): void {
    if (payload.length === 0) return;
    this.writes++;
    subscriber.transport.send(payload);
    if (ends) this.close(subscriber, "run_ended");
  }

  goLive(subscriber: Subscriber): void {
    const { viewKey, subscription, state } = subscriber;
    const group = this.#groups.get(viewKey) ?? { view: subscription.view, state, members: new Set() };
    this.#groups.set(viewKey, group);
    group.members.add(subscriber);
    subscriber.paused = false;
    subscriber.moveTo(undefined);
  }

  setFilter(subscriber: Subscriber, filter: Filter): void {
    const view = { ...subscriber.subscription.view, filter };
    this.#leaveGroup(subscriber);
    subscriber.subscription = { ...subscriber.subscription, view };
    subscriber.viewKey = keyOf(view);
    if (subscriber.cursor === undefined) this.goLive(subscriber);
    else subscriber.moveTo(subscriber.cursor);
  }

  end(subscriber: Subscriber, reason: EndReason): void {
    if (!this.has(subscriber)) return;
    if (reason === "too_slow") this.#dropped++;
    subscriber.notify(endNotice(reason));
    this.close(subscriber, reason);
  }

  endAll(reason: EndReason): void {
    for (const subscriber of this.subscribers) this.end(subscriber, reason);
  }

  endExpired(): void {
    if (Date.now() < (this.nextExpiry ?? Infinity)) return;
    this.nextExpiry = undefined;
    for (const subscriber of this.subscribers) {
      const { expiresAt = Infinity } = subscriber.subscription;
      if (Date.now() >= expiresAt) this.end(subscriber, "token_expired");
      else this.nextExpiry = earliest(this.nextExpiry, expiresAt);
    }
  }

  /** Ends a connection without a notice. */
  close(subscriber: Subscriber, reason: EndReason): void {
    if (!this.has(subscriber)) return;
    subscriber.transport.close(reason);
    this.remove(subscriber);
  }

  /** Forgets a subscriber whose connection is gone. */
  remove(subscriber: Subscriber): void {
    if (!this.subscribers.delete(subscriber)) return;
    this.#leaveGroup(subscriber);
    if (this.subscribers.size === 0) this.nextExpiry = undefined;
    this.#onChange();
  }

  #sendLive(group: ViewGroup, entries: Entry[], headBefore: number): void {
    const rendered = render(entries, {
      view: group.view,
      epoch: this.position.epoch,
      compact: false,
      state: group.state,
    });
    if (rendered.payload.length > 0) this.#sendToAll(group.members, rendered, headBefore);
    group.state = rendered.state;
  }

  #sendToAll(members: Set<Subscriber>, rendered: Rendered, headBefore: number): void {
    const limit = this.unsentLimit;
    for (const member of members) {
      member.paused = member.transport.unsent > limit;
      if (member.paused) this.#fallBehind(member, headBefore);
      else if (isTooLargeForAll(member.transport, rendered.payload, this.subscribers.size)) {
        this.#fallBehind(member, headBefore, { rendered, through: this.position.head });
      } else this.deliver(member, rendered);
    }
  }

  #fallBehind(subscriber: Subscriber, cursor: number, next?: Prepared): void {
    this.#leaveGroup(subscriber);
    subscriber.moveTo(cursor);
    void this.#catchUp.run(subscriber, next);
  }

  #leaveGroup(subscriber: Subscriber): void {
    const group = this.#groups.get(subscriber.viewKey);
    if (!group?.members.delete(subscriber)) return;
    subscriber.state = group.state;
    if (group.members.size === 0) this.#groups.delete(subscriber.viewKey);
  }
}
