// A stock client expects the answer to its message in the response. For a message that is queued, the response begins
// at once, has heartbeats while the message waits, and then carries the run that the message has got.

import type { Relay } from "../relay.ts";
import type { RunView } from "../types.ts";
import { publicly } from "./refusal.ts";

const HEARTBEAT_MS = 10_000;
const HEARTBEAT = new TextEncoder().encode(":\n\n");

const HEADERS = {
  "content-type": "text/event-stream",
  "cache-control": "no-cache, no-transform",
  "x-accel-buffering": "no",
};

export interface AwaitedTurn {
  stream: string;
  id: string;
  /** `after` is a cursor from before the message was logged. */
  view: RunView & { after: string };
}

export function lateAnswer(
  relay: Relay,
  { stream, id, view }: AwaitedTurn,
  onError: (error: unknown) => void,
): Response {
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

  /** The status has been sent, so a failure has to be told in the body. */
  function failure(error: unknown): Response {
    const { code, message } = publicly(error, onError);
    const chunk =
      view.format === "ai-sdk" ? { type: "error", errorText: message } : { type: "RUN_ERROR", message, code };
    return new Response(`data: ${JSON.stringify(chunk)}\n\n`);
  }

  async function answer(): Promise<void> {
    const run = await waitForTurn()
      .then((after) => (after ? relay.resume(stream, { ...view, after }) : undefined))
      .catch(failure);
    await (run?.body ? run.body.pipeTo(writable) : writable.close());
  }

  answer().catch((error) => writable.abort(error).catch(() => {}));
  const protocol: Record<string, string> = view.format === "ai-sdk" ? { "x-vercel-ai-ui-message-stream": "v1" } : {};
  return new Response(readable, { headers: { ...HEADERS, ...protocol } });
}
