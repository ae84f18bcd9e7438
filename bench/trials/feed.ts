import { setTimeout as sleep } from "node:timers/promises";
import { WORD } from "../events.ts";
import type { Tally } from "../load/audience.ts";
import type { Generator } from "../load/generator.ts";
import { stamp } from "../load/stamp.ts";
import { NO_NOTE, noteOf } from "../mix.ts";
import type { Server } from "../systems/system.ts";
import { peakRssMb } from "../usage.ts";

const MEMORY_LIMIT_MB = 2000;
const STEP_SECONDS = 30;
const POLL_MS = 20;

export interface Flow {
  events: number;
  /** Without it, all events are written at once. */
  perSecond?: number;
  /** The length of each text. Without it, the text is the stamp alone: about three words. */
  textBytes?: number;
  /** Mixes in the notes that tell filters apart. */
  notes?: boolean;
}

export interface Delivery extends Tally {
  /** Why not every reader has every event, in order. */
  problem: string | undefined;
}

/** Publishes numbered events to a server, and follows their way to an audience. */
export class Feed {
  published = 0;
  #server: Server;
  #streams: number;

  constructor(server: Server, streams = 1) {
    this.#server = server;
    this.#streams = streams;
  }

  /** Gives each stream the flow, with the streams evenly out of step. It keeps to its schedule, as an agent does. */
  async publish({ events, perSecond = Infinity, textBytes = 0, notes }: Flow): Promise<void> {
    const start = performance.now();
    const streams = this.#streams;
    for (let sent = 0; sent < events * streams; sent++) {
      const early = start + (sent * 1000) / (perSecond * streams) - performance.now();
      if (early > 0) await sleep(early);
      const stream = sent % streams;
      if (stream === 0) this.published++;
      const number = this.published - 1;
      const text = stamp(number).padEnd(textBytes, WORD);
      this.#server.publish({ number, text, note: notes ? noteOf(number) : NO_NOTE }, stream);
    }
  }

  /** Waits until the audience has all that was published, or the server is out of time or memory. */
  async delivery(audience: Generator, seconds: number, upTo = this.published): Promise<Delivery> {
    const deadline = performance.now() + seconds * 1000;
    const { pid } = this.#server;
    await this.#server.hasRead?.();
    for (; ; await sleep(POLL_MS)) {
      const tally = await audience.call("tally", upTo);
      const outcome = (stopped?: string): Delivery => ({ ...tally, problem: faultIn(tally) ?? stopped });
      if (tally.behind === 0) return outcome();
      if (performance.now() > deadline) return outcome(`stopped ${seconds} s after the last write`);
      if (pid && peakRssMb(pid) > MEMORY_LIMIT_MB) return outcome(`stopped at ${MEMORY_LIMIT_MB / 1000} GB`);
    }
  }

  /** Like `delivery`, for a step that a trial cannot go on without. */
  async delivered(audience: Generator, { upTo = this.published } = {}): Promise<Tally> {
    const delivery = await this.delivery(audience, STEP_SECONDS, upTo);
    if (delivery.problem) throw new Error(delivery.problem);
    return delivery;
  }
}

function faultIn({ misplaced, cut }: Tally): string | undefined {
  if (misplaced > 0) return `${misplaced} events out of sequence`;
  return cut > 0 ? `${cut} subscribers cut off` : undefined;
}
