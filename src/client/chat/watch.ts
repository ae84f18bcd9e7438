// The subscription that tells a chat when the log has moved. It carries no answer's text, only the turning points.

import { isTerminal } from "../../events/kinds.ts";
import { isRunEvent, type RunData } from "../../events/types.ts";
import { hasCode } from "../errors.ts";
import { subscribe } from "../subscribe.ts";
import { SILENCE_MS } from "../timeout.ts";
import type { ConnectionState, StreamEvent, SubscribeOptions } from "../types.ts";
import { type Backend, PROMPT_MS } from "./backend.ts";

const KINDS = ["user.*", "run.*"];

interface WatchListener {
  onEvent(event: StreamEvent): void;
  onState(state: ConnectionState): void;
  /** Resolves with whether to try again. */
  onFailure(error: unknown): Promise<boolean>;
}

export class LogWatch {
  /** The latest run. `isNews` until the chat has been shown how it stands. */
  run: (RunData & { id?: string; isOver: boolean; isNews: boolean }) | undefined;
  /** The subscription was refused, and is not tried again. */
  hasGivenUp = false;

  async follow(backend: Backend, signal: AbortSignal, { onEvent, onState, onFailure }: WatchListener): Promise<void> {
    const options = { ...bestTransport(), kinds: KINDS, after: "run", signal, onState };
    this.hasGivenUp = false;
    while (!signal.aborted && !this.hasGivenUp) {
      try {
        for await (const event of subscribe({ ...(await backend.address()), ...options })) {
          this.#note(event);
          onEvent(event);
        }
      } catch (error) {
        if (hasCode(error, "stream_deleted", "stream_expired")) this.run = undefined;
        else this.hasGivenUp = !(await onFailure(error));
      }
    }
  }

  #note(event: StreamEvent): void {
    if (isRunEvent(event)) this.run = { ...event.data, id: event.runId, isOver: isTerminal(event.kind), isNews: true };
  }
}

/** An idle WebSocket lets the stream's object hibernate, and its pings find a dead line sooner than heartbeats do. */
function bestTransport(): Pick<SubscribeOptions, "transport" | "silenceMs"> {
  if (typeof WebSocket === "undefined") return { transport: "sse", silenceMs: SILENCE_MS };
  return { transport: "ws", silenceMs: PROMPT_MS };
}
