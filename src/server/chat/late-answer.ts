// A stock client expects the answer to its message in the response. For a message that is queued, the response begins
// at once, has heartbeats while the message waits, and then carries the run that the message has got.

import type { Relay } from "../relay.ts";
import type { RunView } from "../types.ts";

const HEARTBEAT_MS = 10_000;
const HEARTBEAT = new TextEncoder().encode(":\n\n");

const HEADERS = {
  "content-type": "text/event-stream",
  "cache-control": "no-cache, no-transform",
  "x-accel-buffering": "no",
};

/** `after` is a cursor from before the message with this id was logged. */
export function lateAnswer(relay: Relay, stream: string, id: string, view: RunView & { after: string }): Response {
  const events = relay.subscribe(stream, { after: view.after, kinds: ["user.message"] });
  const { readable, writable } = new TransformStream<Uint8Array, Uint8Array>();

  async function waitForTurn(): Promise<string | undefined> {
    const writer = writable.getWriter();
    const beat = (): void => void writer.write(HEARTBEAT).catch(() => events.close());
    const timer = setInterval(beat, HEARTBEAT_MS);
    beat();
    try {
      for await (const event of events) if (event.kind === "user.message" && event.data.id === id) return event.id;
      return undefined;
    } finally {
      clearInterval(timer);
      writer.releaseLock();
    }
  }

  async function answer(): Promise<void> {
    const after = await waitForTurn();
    const run = after ? await relay.resume(stream, { ...view, after }) : undefined;
    await (run?.body ? run.body.pipeTo(writable) : writable.close());
  }

  answer().catch((error) => writable.abort(error).catch(() => {}));
  const protocol: Record<string, string> = view.format === "ai-sdk" ? { "x-vercel-ai-ui-message-stream": "v1" } : {};
  return new Response(readable, { headers: { ...HEADERS, ...protocol } });
}
