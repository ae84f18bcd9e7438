import { KiB, MiB } from "../../base/limits.ts";
import { sleep } from "../../base/time.ts";
import type { Payload, SubscriberTransport } from "./transports/transport.ts";

/** What a whole audience may leave unsent: half of an isolate's memory. */
export const UNSENT_IN_ALL = 64 * MiB;

const AT_ONCE_BYTES = 8 * MiB;
/** More than a full batch of ordinary events. */
const LARGE_BYTES = 128 * KiB;
/** A reader who takes longer than this stops holding up those behind it. */
const PATIENCE_MS = 1000;
const POLL_MS = 2;

/** The runtime copies a frame for each WebSocket, and holds the copy until it is sent. SSE shares one. */
export const isTooLargeForAll = ({ name }: SubscriberTransport, { length }: Payload, audience: number): boolean =>
  name === "ws" && length > LARGE_BYTES && length * audience > AT_ONCE_BYTES;

interface Send {
  transport: SubscriberTransport;
  bytes: number;
  at: number;
}

const bytesOf = (sends: Send[]): number => sends.reduce((sum, { bytes }) => sum + bytes, 0);

/** Lets large frames leave a few at a time, in the order in which they asked. */
export class LargeSends {
  #underWay: Send[] = [];
  #last: Promise<unknown> = Promise.resolve();

  enqueue(transport: SubscriberTransport, bytes: number, send: () => void): Promise<void> {
    const sent = this.#last.then(async () => {
      while (!this.#hasRoomFor(bytes)) {
        await sleep(POLL_MS);
        this.#underWay = this.#underWay.filter((each) => each.transport.unsent >= each.bytes / 2);
      }
      this.#underWay.push({ transport, bytes, at: Date.now() });
      send();
    });
    this.#last = sent.catch(() => {});
    return sent;
  }

  /** Once stalled readers hold the whole budget, frames leave one at a time, but they still leave. */
  #hasRoomFor(bytes: number): boolean {
    const recent = bytesOf(this.#underWay.filter(({ at }) => at > Date.now() - PATIENCE_MS));
    return recent === 0 || (recent + bytes <= AT_ONCE_BYTES && bytesOf(this.#underWay) + bytes <= UNSENT_IN_ALL);
  }
}
