import { once } from "node:events";
import { WebSocket } from "ws";
import { type Piece, relayedEvent } from "../events.ts";
import type { Transport } from "../load/connection.ts";

/** A fresh process that serves one stream. */
export interface Server extends AsyncDisposable {
  /** The process whose CPU and memory count. */
  pid: number | undefined;
  url(transport: Transport, query?: Record<string, string>): string;
  publish(piece: Piece): void;
}

export interface System {
  label: string;
  transports: Transport[];
  /** Why the system cannot run on this machine. */
  missing?(): string | undefined;
  start(options: { inspector: boolean }): Promise<Server>;
}

/** A peer's publisher. One open WebSocket costs the server less than a request for each event. */
export async function socketPublisher(url: string): Promise<Server["publish"]> {
  const socket = new WebSocket(url, { perMessageDeflate: false });
  await once(socket, "open");
  // A trial ends by killing the server. A publisher that fails sooner shows as events that never arrive.
  socket.on("error", () => {});
  return (piece) => socket.send(relayedEvent(piece));
}
