import { ClientError, passing } from "./errors.ts";
import { isToken } from "./request.ts";
import { openEvents } from "./sse.ts";
import type { ConnectionAttempt, Transport } from "./types.ts";

/** A WebSocket cannot be slowed down. Past this backlog it is closed, and the reader resumes from its cursor later. */
const UNREAD_CHARS = 8 * 1024 * 1024;

function connect({ urlOf, token }: ConnectionAttempt): WebSocket {
  if (typeof WebSocket === "undefined") {
    throw new ClientError("bad_options", 'This runtime has no WebSocket. Use the transport "sse".');
  }
  if (token && !isToken(token)) {
    throw new ClientError("unauthorized", "This is not a token. A WebSocket needs one: the API key stays out of URLs.");
  }
  const url = urlOf("ws");
  url.protocol = url.protocol.replace("http", "ws");
  if (token) url.searchParams.set("token", token);
  try {
    return new WebSocket(url.href);
  } catch {
    // The platform's message can quote the URL, and with it the token.
    throw new ClientError("bad_options", `This page may not open a WebSocket to ${url.origin}.`);
  }
}

export const socket: Transport = async function* (attempt) {
  const webSocket = connect(attempt);
  const frames: string[] = [];
  let unread = 0;
  let opened = false;
  let closed = false;
  let wake = (): void => {};

  // A dead peer never completes the closing handshake, so nothing waits for it.
  const close = (): void => {
    if (closed) return;
    closed = true;
    webSocket.close();
    wake();
  };
  attempt.signal.addEventListener("abort", close);
  webSocket.addEventListener("close", close);
  webSocket.addEventListener("error", close);
  webSocket.addEventListener("open", () => {
    opened = true;
    // workerd lingers over closing a socket that it never had a message on, which keeps a Node process from exiting.
    const kinds = attempt.urlOf("ws").searchParams.getAll("kinds");
    if (!("document" in globalThis)) webSocket.send(JSON.stringify({ type: "filter", kinds }));
  });
  webSocket.addEventListener("message", ({ data }) => {
    if (closed) return;
    frames.push(data);
    unread += data.length;
    if (unread > UNREAD_CHARS) close();
    wake();
  });

  while (!closed || frames.length) {
    const frame = frames.shift();
    if (frame === undefined) {
      const ping = setTimeout(() => opened && webSocket.send("ping"), attempt.silenceMs / 2);
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
      clearTimeout(ping);
    } else {
      unread -= frame.length;
      yield frame === "pong" ? [] : JSON.parse(frame);
    }
  }
  if (opened) return undefined;

  // A refused WebSocket hides the response. The SSE route refuses for the same reasons, and tells them.
  await openEvents(attempt);
  throw passing("network", "The relay answers over HTTP, but the WebSocket did not open");
};
