// The Worker's side of fanout/transports/doorbell.ts.

import { closeSocket, sendOn } from "../fanout/transports/socket.ts";
import { HEARTBEAT, HEARTBEAT_MS, SSE_HEADERS } from "../fanout/transports/sse.ts";

/**
 * One SSE response that outlasts its Hub's sleeps. Whatever goes wrong ends it, before anything later is written, so
 * the subscriber resumes from its last event as after any cut.
 */
export function responseBehind(bell: WebSocket, pickUp: (ticket: string) => Promise<Response>): Response {
  const { readable, writable } = new IdentityTransformStream();
  let steps: Promise<unknown> = Promise.resolve();
  let owesPong = false;
  let owesHeartbeat = false;

  function inOrder(step: () => Promise<unknown>): void {
    steps = steps.then(step);
    steps.catch(() => {
      hangUp();
      writable.close().catch(() => {});
    });
  }

  async function write(bytes: ArrayBuffer | Uint8Array): Promise<void> {
    const writer = writable.getWriter();
    await writer.write(bytes).finally(() => writer.releaseLock());
  }

  /** The runtime joins the two streams, so no code runs here for each event. */
  async function pipe(ticket: string): Promise<void> {
    const { status, body } = await pickUp(ticket);
    if (status !== 200 || !body) throw new Error("The Hub no longer has the response that it rang for.");
    await body.pipeTo(writable, { preventClose: true });
  }

  function hangUp(): void {
    clearInterval(heartbeats);
    closeSocket(bell);
  }

  function end(): void {
    hangUp();
    inOrder(() => writable.close());
  }

  // An outbound WebSocket can die without a close event, and heartbeats alone would hide that from the subscriber.
  const heartbeats = setInterval(() => {
    if (owesPong) return end();
    // The runtime answers this without waking the Hub.
    sendOn(bell, "ping");
    owesPong = true;
    if (owesHeartbeat) return;
    owesHeartbeat = true;
    inOrder(async () => {
      await write(HEARTBEAT);
      owesHeartbeat = false;
    });
  }, HEARTBEAT_MS);

  bell.binaryType = "arraybuffer";
  bell.accept();
  bell.addEventListener("message", ({ data }) => {
    if (data === "pong") owesPong = false;
    else inOrder(() => (typeof data === "string" ? pipe(data) : write(data)));
  });
  bell.addEventListener("close", end);
  bell.addEventListener("error", end);
  return new Response(readable, { headers: SSE_HEADERS });
}
