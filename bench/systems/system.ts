import { once } from "node:events";
import { WebSocket } from "ws";
import type { Bundle } from "../../harness/workerd.ts";
import { type Piece, relayedEvent } from "../events.ts";
import type { Transport } from "../load/connection.ts";

/** A fresh process that serves streams, which are numbered from 0. */
export interface Server extends AsyncDisposable {
  /** The process whose CPU and memory count. */
  pid: number | undefined;
  url(transport: Transport, stream: number, query?: Record<string, string>): string;
  publish(piece: Piece, stream: number): void;
  /** For a server without subscribers: resolves once it has read all that was published. */
  hasRead?(): Promise<void>;
}

export interface Launch {
  /** How many streams are in the middle of a run when the server has started. */
  streams: number;
  inspector?: boolean;
  profile?: boolean;
  /** Counts what Cloudflare bills, which costs a little CPU. */
  metered?: boolean;
  storageIn?: string;
  vars?: Record<string, unknown>;
}

/** What a row of a table is about. */
export interface Subject {
  label: string;
  /** Absent for a system that has no subscribers to choose one. */
  transports?: Transport[];
  /** Why the system cannot run on this machine. */
  missing?(): string | undefined;
  /** For a system that runs on workerd. */
  bundle?(readable?: boolean): Promise<Bundle>;
}

export interface System extends Subject {
  start(launch: Launch): Promise<Server>;
}

/** Does `work` for each of so many streams at once. */
export const forEachStream = <T>(streams: number, work: (stream: number) => T | Promise<T>): Promise<T[]> =>
  Promise.all(Array.from({ length: streams }, (_, stream) => work(stream)));

/** A peer's publisher. An open WebSocket for each stream costs the server less than a request for each event. */
export async function socketPublisher(streams: number, urlOf: (stream: number) => string): Promise<Server["publish"]> {
  const sockets = await forEachStream(streams, async (stream) => {
    const socket = new WebSocket(urlOf(stream), { perMessageDeflate: false });
    await once(socket, "open");
    // A trial ends by killing the server. A publisher that fails sooner shows as events that never arrive.
    return socket.on("error", () => {});
  });
  return (piece, stream) => sockets[stream]?.send(relayedEvent(piece));
}
