// The Worker's side of fanout/transports/doorbell.ts: one SSE response that outlasts its Hub's sleeps.
//
// A Worker has one allowance of CPU time for its whole response, and each heartbeat and each ring uses some of it. Running
// out would cut the response with an error. So this counts what it spends, and ends the response in a quiet moment
// before that. The subscriber then resumes from its last event, with a new request and a new allowance.

import { toBytes } from "../../base/text.ts";
import { closeSocket, sendOn } from "../fanout/transports/socket.ts";
import { HEARTBEAT, HEARTBEAT_MS, SSE_HEADERS } from "../fanout/transports/sse.ts";

/** Milliseconds of CPU. A Worker cannot time itself, so these are estimates from the whole process of local workerd. */
const COSTS = { opening: 4, heartbeat: 0.8, ring: 1.5 } as const;

/** Tells an EventSource to come back soon, and the relay's client that nothing is wrong. */
const RENEW = "retry: 250\n: renew\n";

export interface Allowance {
  cpuMs: number;
  /** An event to send when it is used up. */
  lastEvent?: string;
}

/** Whatever goes wrong ends the response before anything later is written, so the subscriber resumes as after any cut. */
export function responseBehind(
  bell: WebSocket,
  pickUp: (ticket: string) => Promise<Response>,
  { cpuMs, lastEvent = "" }: Allowance,
): Response {
  const { readable, writable } = new IdentityTransformStream();
  let steps: Promise<unknown> = Promise.resolve();
  let timer: ReturnType<typeof setTimeout> | null = null;
  let cpuLeft = cpuMs - COSTS.opening;
  let owesPong = false;
  let hasHungUp = false;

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

  /** The runtime joins the two streams, so no code runs here for as long as events flow. */
  async function pipe(ticket: string): Promise<void> {
    clearTimeout(timer);
    const { status, body } = await pickUp(ticket);
    if (status !== 200 || !body) throw new Error("The Hub no longer has the response that it rang for.");
    await body.pipeTo(writable, { preventClose: true });
    restAfter(COSTS.ring);
  }

  async function beat(): Promise<void> {
    // An outbound WebSocket can die without a close event, and heartbeats alone would hide that from the subscriber.
    if (owesPong) return end();
    owesPong = true;
    // The runtime answers this without waking the Hub.
    sendOn(bell, "ping");
    await write(HEARTBEAT);
    restAfter(COSTS.heartbeat);
  }

  /** Waits for the next ring or heartbeat, if there is CPU time left for either. */
  function restAfter(cost: number): void {
    cpuLeft -= cost;
    if (hasHungUp) return;
    if (cpuLeft >= COSTS.ring) awaitHeartbeat();
    else end(toBytes(lastEvent + RENEW));
  }

  function awaitHeartbeat(): void {
    clearTimeout(timer);
    timer = setTimeout(() => inOrder(beat), HEARTBEAT_MS);
  }

  function hangUp(): void {
    hasHungUp = true;
    clearTimeout(timer);
    closeSocket(bell);
  }

  function end(lastBytes?: Uint8Array): void {
    if (hasHungUp) return;
    hangUp();
    if (lastBytes) inOrder(() => write(lastBytes));
    inOrder(() => writable.close());
  }

  bell.binaryType = "arraybuffer";
  bell.accept();
  bell.addEventListener("message", ({ data }) => {
    if (data === "pong") owesPong = false;
    else if (!hasHungUp) inOrder(() => (typeof data === "string" ? pipe(data) : write(data)));
  });
  bell.addEventListener("close", () => end());
  bell.addEventListener("error", () => end());
  awaitHeartbeat();
  return new Response(readable, { headers: SSE_HEADERS });
}
