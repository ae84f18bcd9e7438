import { backoff, sleep } from "../../../base/time.ts";
import type { Entry } from "../../log/entry.ts";
import { NOWHERE } from "../../reads/backlog.ts";
import type { Counts, Fanout } from "../fanout.ts";
import { HubLink } from "./hub-link.ts";
import { Recent } from "./recent.ts";
import { type Downward, NO_ROOM } from "./wire.ts";

/** About 15 seconds of tries. Then the subscribers are told to reconnect. */
const MOST_FAILURES = 8;

/** An Edge's picture of the stream. It keeps one link to the Hub, and opens another when that one fails. */
export class Mirror {
  /** How many subscribers the Hub allows this Edge. */
  capacity = 0;
  readonly #fanout: Fanout;
  readonly #dial: (counts: Counts) => Promise<Response>;
  readonly #recent = new Recent();
  #link: Promise<HubLink | undefined> | undefined;
  #syncing: Promise<unknown> = Promise.resolve();
  #nextSync: Promise<void> | undefined;

  constructor(fanout: Fanout, dial: (counts: Counts) => Promise<Response>) {
    this.#fanout = fanout;
    this.#dial = dial;
  }

  /** Undefined if the Hub has no capacity to give. */
  connect(): Promise<HubLink | undefined> {
    this.#link ??= this.#open().then(
      (link) => {
        if (!link) this.#link = undefined;
        return link;
      },
      (error: unknown) => {
        this.#link = undefined;
        this.#fanout.endAll("unavailable");
        throw error;
      },
    );
    return this.#link;
  }

  /** Resolves once all that the Hub had stored at the time of the call has arrived. Callers share round trips. */
  sync(): Promise<void> {
    this.#nextSync ??= this.#syncing.then(async () => {
      this.#nextSync = undefined;
      const answer = this.#ask();
      this.#syncing = answer.catch(() => {});
      await answer;
    });
    return this.#nextSync;
  }

  async read(after: number, pageBytes: number): Promise<Entry[]> {
    if (after < this.#fanout.position.first - 1) return [];
    const recent = this.#recent.read(after, pageBytes);
    if (recent) return recent;
    const { entries } = await this.#ask(after, pageBytes);
    this.#recent.extendBack(entries);
    return entries;
  }

  async disconnect(): Promise<void> {
    const link = await this.#link?.catch(() => undefined);
    if (this.#fanout.subscribers.size === 0) link?.close();
  }

  /** A read that fails with its link is asked once more on the next. */
  async #ask(after?: number, pageBytes?: number): Promise<Downward> {
    const ask = async (): Promise<Downward> => {
      const link = await this.connect();
      if (!link) throw new Error("The Hub has no capacity for this Edge.");
      return link.read(after, pageBytes);
    };
    return ask().catch(ask);
  }

  async #open(): Promise<HubLink | undefined> {
    for (let failures = 1; ; failures++) {
      let isUp = false;
      try {
        const response = await this.#dial(this.#fanout.counts);
        if (response.status === NO_ROOM) return undefined;
        if (!response.webSocket) throw new Error(`The Hub answered ${response.status}.`);
        const link = new HubLink(response.webSocket, {
          onMessage: (message) => this.#receive(message),
          onClose: () => isUp && this.#heal(),
          counts: () => this.#fanout.counts,
        });
        await link.ready;
        isUp = true;
        return link;
      } catch (error) {
        if (failures >= MOST_FAILURES) throw error;
        await sleep(backoff(failures, 150, 8000));
      }
    }
  }

  /** The first message of a new link shows what was missed, and the subscribers read it from their cursors. */
  #heal(): void {
    this.#link = undefined;
    if (this.#fanout.subscribers.size > 0) this.connect().catch(() => {});
    else {
      this.#recent.clear();
      this.#fanout.advance(NOWHERE, []);
    }
  }

  #receive({ position, entries, replyTo, seats, end }: Downward): void {
    const live = replyTo === undefined ? entries : [];
    this.capacity = seats ?? this.capacity;
    if (end) this.#fanout.endAll(end);
    if (position.epoch !== this.#fanout.position.epoch) this.#recent.clear();
    this.#recent.advance(position.head, live);
    this.#fanout.advance(position, live);
  }
}
