import type { Socket } from "node:net";
import { createHistogram, monitorEventLoopDelay } from "node:perf_hooks";
import { noteOf } from "../mix.ts";
import { subscribe, type Transport } from "./connection.ts";
import { clock, microsBetween, stampScanner } from "./stamp.ts";

const CONNECTING_AT_ONCE = 100;

/** How some subscribers connect, and what they must receive. */
export interface SubscriberSpec {
  url: string;
  transport: Transport;
  /** The number of the first event to expect. */
  first?: number;
  /** The notes that this subscriber's filter leaves out. */
  skips?: number[];
  /** Never reads after the response's head. */
  stalled?: boolean;
}

export interface Tally {
  /** Readers that are connected and still lack an event. */
  behind: number;
  /** Readers whose connection ended. */
  cut: number;
  /** Events that were not the next one: a hole, a repeat or a swap. */
  misplaced: number;
  delivered: number;
  bytes: number;
  /** From the start of the count to the last event. */
  elapsedMs: number;
  p50Ms: number;
  p99Ms: number;
  /** The longest turn of this process's event loop: about the most that reading adds to a delay. */
  lagMs: number;
}

interface Reader {
  next: number;
  cut: boolean;
}

/** Subscribers that each check the count and order of their events. */
export class Audience {
  #sockets: Socket[] = [];
  #readers: Reader[] = [];
  #delays = createHistogram();
  #lag = monitorEventLoopDelay({ resolution: 1 });
  #misplaced = 0;
  #bytes = 0;
  #startedAt = clock();
  #readAt = this.#startedAt;
  #lastEventAt = this.#startedAt;

  /** Connects `count` subscribers, going through `specs` again and again. */
  async join(specs: SubscriberSpec[], count: number): Promise<void> {
    let taken = 0;
    const connectInTurn = async (): Promise<void> => {
      while (taken < count) await this.#connect(specs[taken++ % specs.length] as SubscriberSpec);
    };
    await Promise.all(Array.from({ length: CONNECTING_AT_ONCE }, connectInTurn));
  }

  leave(): void {
    for (const socket of this.#sockets) socket.resetAndDestroy();
    this.#sockets = [];
    this.#readers = [];
  }

  /** Starts the count afresh. Faults are not forgotten. */
  restart(): void {
    this.#delays.reset();
    this.#lag.reset();
    this.#lag.enable();
    this.#bytes = 0;
    this.#startedAt = this.#lastEventAt = clock();
  }

  /** Where things stand, given that `published` events were written. */
  tally(published: number): Tally {
    return {
      behind: this.#readers.filter(({ next, cut }) => !cut && next < published).length,
      cut: this.#readers.filter(({ cut }) => cut).length,
      misplaced: this.#misplaced,
      delivered: this.#delays.count,
      bytes: this.#bytes,
      elapsedMs: microsBetween(this.#startedAt, this.#lastEventAt) / 1000,
      p50Ms: this.#delays.percentile(50) / 1000,
      p99Ms: this.#delays.percentile(99) / 1000,
      lagMs: this.#lag.max / 1e6,
    };
  }

  async #connect({ url, transport, first = 0, skips, stalled }: SubscriberSpec): Promise<void> {
    const reader: Reader = { next: first, cut: false };
    if (!stalled) this.#readers.push(reader);
    const socket = await subscribe(new URL(url), transport, {
      onRead: (bytes) => {
        this.#readAt = clock();
        this.#bytes += bytes;
        return !stalled;
      },
      onPayload: stampScanner((number, writtenAt) => {
        if (number !== reader.next) this.#misplaced++;
        reader.next = number + 1;
        while (skips?.includes(noteOf(reader.next))) reader.next++;
        this.#lastEventAt = this.#readAt;
        this.#delays.record(microsBetween(writtenAt, this.#readAt) || 1);
      }),
      onClose: () => {
        reader.cut = true;
      },
    });
    this.#sockets.push(socket);
  }
}
