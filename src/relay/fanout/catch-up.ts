import { MiB } from "../../base/limits.ts";
import { sleep } from "../../base/time.ts";
import type { EndReason } from "../../events/types.ts";
import { PAGE_BYTES } from "../log/log.ts";
import { type Position, skipDropped } from "../reads/backlog.ts";
import { isTooLargeForAll, LargeSends } from "./large-sends.ts";
import type { Pages } from "./pages.ts";
import { type Rendered, render } from "./render.ts";
import type { Subscriber } from "./subscriber.ts";
import { TickLimiter } from "./tick-limiter.ts";

/** Deltas merge only within a page, so a compact replay reads larger ones. */
const COMPACT_PAGE_BYTES = MiB;
const PAGES_PER_TURN = 8;
const POLL_MS = { first: 2, last: 250 };

/** What catching up needs from the fan-out. */
export interface Host {
  readonly position: Position;
  readonly unsentLimit: number;
  readonly subscribers: ReadonlySet<Subscriber>;
  has(subscriber: Subscriber): boolean;
  deliver(subscriber: Subscriber, rendered: Rendered): void;
  goLive(subscriber: Subscriber): void;
  end(subscriber: Subscriber, reason: EndReason): void;
  endExpired(): void;
}

/** What a subscriber gets next, and the `seq` that it has then reached. */
export interface Prepared {
  rendered: Rendered;
  through: number;
}

/** Replay, resume and a slow reader are one thing: reading the log at the reader's pace, up to the head. */
export class CatchUp {
  readonly #host: Host;
  readonly #pages: Pages;
  readonly #stallMs: number;
  readonly #limiter = new TickLimiter(PAGES_PER_TURN);
  readonly #largeSends = new LargeSends();

  constructor(host: Host, pages: Pages, stallMs: number) {
    this.#host = host;
    this.#pages = pages;
    this.#stallMs = stallMs;
  }

  /** `first` saves reading a batch back from the log that is already encoded. */
  async run(subscriber: Subscriber, first?: Prepared): Promise<void> {
    const host = this.#host;
    try {
      if (first) await this.#send(subscriber, first);
      while (host.has(subscriber) && (subscriber.cursor ?? 0) < host.position.head) {
        if (!(await this.#hasRoom(subscriber))) return host.end(subscriber, "too_slow");
        await this.#limiter.pass();
        await this.#sendPage(subscriber);
      }
      // Nothing is awaited between the last look at the head and this, so no batch falls in between.
      if (host.has(subscriber)) host.goLive(subscriber);
    } catch {
      host.end(subscriber, "unavailable");
    }
  }

  /** No transport tells when its backlog shrinks, so this looks, less often the longer it takes. */
  async #hasRoom(subscriber: Subscriber): Promise<boolean> {
    const { transport } = subscriber;
    let progress = { unsent: transport.unsent, at: Date.now() };
    for (
      let wait = POLL_MS.first;
      progress.unsent > this.#host.unsentLimit / 2;
      wait = Math.min(wait * 2, POLL_MS.last)
    ) {
      if (wait === POLL_MS.last) subscriber.paused = true;
      await sleep(wait);
      if (!this.#host.has(subscriber) || Date.now() - progress.at > this.#stallMs) return false;
      if (transport.unsent < progress.unsent) progress = { unsent: transport.unsent, at: Date.now() };
    }
    return true;
  }

  async #sendPage(subscriber: Subscriber): Promise<void> {
    const host = this.#host;
    const after = subscriber.cursor ?? 0;
    const { compact } = subscriber.subscription;
    const page = await this.#pages.get(after, compact ? COMPACT_PAGE_BYTES : PAGE_BYTES, host.position.head);
    host.endExpired();
    if (!host.has(subscriber)) return;
    const { view } = subscriber.subscription;
    if (page.entries[0]?.seq !== after + 1) {
      const { seq, gap } = skipDropped(after, host.position, view.filter);
      if (seq === after) throw new Error("The log has a hole.");
      if (gap) subscriber.notify(gap);
      return subscriber.moveTo(seq);
    }
    const context = { view, epoch: host.position.epoch, compact, state: subscriber.state };
    const rendered = page.rendered(`${subscriber.viewKey}${compact}`, () => render(page.entries, context));
    await this.#send(subscriber, { rendered, through: after + page.entries.length });
  }

  async #send(subscriber: Subscriber, { rendered, through }: Prepared): Promise<void> {
    const host = this.#host;
    const { transport, viewKey } = subscriber;
    const send = (): void => {
      host.endExpired();
      // If its filter changed during the wait, the subscriber reads the same events again through the new one.
      if (!host.has(subscriber) || subscriber.viewKey !== viewKey) return;
      subscriber.state = rendered.state;
      subscriber.moveTo(through);
      host.deliver(subscriber, rendered);
    };
    if (!isTooLargeForAll(transport, rendered.payload, host.subscribers.size)) send();
    else await this.#largeSends.enqueue(transport, rendered.payload.length, send);
  }
}
