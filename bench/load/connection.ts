import { randomBytes } from "node:crypto";
import { connect, type Socket } from "node:net";
import { unframe } from "./framing.ts";
import type { Sink } from "./stamp.ts";

export type Transport = "sse" | "ws";

export interface Listener {
  /** Called before the payload of each read. Answering false stops the reading for good. */
  onRead(bytes: number): boolean;
  onPayload: Sink;
  onClose(): void;
}

const HEAD_END = "\r\n\r\n";

// Each read is handled before the next begins, so all sockets can share one buffer.
const buffer = Buffer.allocUnsafe(1024 * 1024);

const HEADERS: Record<Transport, () => string[]> = {
  sse: () => ["Accept: text/event-stream"],
  ws: () => [
    "Connection: Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    `Sec-WebSocket-Key: ${randomBytes(16).toString("base64")}`,
  ],
};

/** Subscribes on a raw socket, since a real client costs more than the server. Resolves when the server accepts. */
export function subscribe(url: URL, transport: Transport, listener: Listener): Promise<Socket> {
  const { promise, resolve, reject } = Promise.withResolvers<Socket>();
  let head = "";
  let body: Sink | undefined;

  function readHead(bytes: Buffer): void {
    head += bytes.toString("latin1");
    const length = head.indexOf(HEAD_END) + HEAD_END.length;
    if (length < HEAD_END.length) return;
    if (!/^HTTP\/1\.1 (200|101)/.test(head)) {
      socket.destroy(new Error(`A subscriber was refused: ${head.split("\r\n")[0]} ${head.slice(length)}`));
      return;
    }
    body = unframe(head.slice(0, length), listener.onPayload);
    body(bytes, bytes.length - (head.length - length), bytes.length);
    head = "";
    resolve(socket);
  }

  function callback(length: number): boolean {
    const wantsMore = listener.onRead(length);
    const bytes = buffer.subarray(0, length);
    if (body) body(bytes, 0, length);
    else readHead(bytes);
    return wantsMore || !body;
  }

  const socket = connect({ host: url.hostname, port: Number(url.port), onread: { buffer, callback } });
  socket.on("error", reject).on("close", () => {
    reject(new Error("A subscriber's connection closed before the server answered."));
    listener.onClose();
  });
  const lines = [`GET ${url.pathname}${url.search} HTTP/1.1`, `Host: ${url.host}`, ...HEADERS[transport]()];
  socket.write(lines.join("\r\n") + HEAD_END);
  return promise;
}
