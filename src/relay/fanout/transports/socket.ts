import { ENDINGS } from "../../../events/endings.ts";
import type { EndReason } from "../../../events/types.ts";
import type { Payload, SocketAttachment, SubscriberTransport } from "./transport.ts";

/** `bufferedAmount` is new in the runtime. Where it is missing, a slow reader cannot be told from a fast one. */
export const unsentOn = (socket: WebSocket): number => (socket as { bufferedAmount?: number }).bufferedAmount ?? 0;

/** Sending and closing throw once the other side has gone, which the close event then reports. */
export function sendOn(socket: WebSocket, payload: Payload): void {
  try {
    socket.send(payload);
  } catch {}
}

export function closeSocket(socket: WebSocket, code = 1000, reason?: string): void {
  try {
    socket.close(code, reason);
  } catch {}
}

/** Accepts a WebSocket that lets its object hibernate. */
export function acceptSocket(state: DurableObjectState, tag: string): { socket: WebSocket; response: Response } {
  const { 0: client, 1: socket } = new WebSocketPair();
  state.acceptWebSocket(socket, [tag]);
  return { socket, response: new Response(null, { status: 101, webSocket: client }) };
}

export class SocketTransport implements SubscriberTransport {
  readonly name = "ws";
  readonly #socket: WebSocket;

  constructor(socket: WebSocket) {
    this.#socket = socket;
  }

  get unsent(): number {
    return unsentOn(this.#socket);
  }

  send(payload: Payload): void {
    sendOn(this.#socket, payload);
  }

  remember(attachment: SocketAttachment): void {
    this.#socket.serializeAttachment(attachment);
  }

  close(reason: EndReason): void {
    this.#socket.serializeAttachment(null);
    closeSocket(this.#socket, ENDINGS[reason].code, reason);
  }
}
