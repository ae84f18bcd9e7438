// A session has one event stream for all its turns and tool rounds, and it never ends. The life cycle knows only
// responses, which end when their run waits or is over. So this file cuts the one into the other: a response ends as
// soon as the run is owed nothing more, and the connection is then held, unread, for the response that follows.
//
// A held connection is in memory only. It spares a round trip and shows when someone else moves the run, but nothing
// depends on it: whoever finds none opens another, and lists the events that came in between.

import { toText } from "../../base/text.ts";

/** What the driver of a stream's runs does for a held connection. */
export interface SessionHost {
  /** Whether the upstream still owes events. */
  isOwed(): boolean;
  /** Whether a dialect reads the frames. Without one, `isOwed` never changes. */
  isDecoded(): boolean;
  /** The session has spoken while its run waits. The driver reads `response`, which ends like any other. */
  readOn(response: ReadableStream<Uint8Array>, secrets: readonly string[]): void;
}

/** An open connection to a session's stream. */
export class SessionConnection {
  /** Whole frames or chunks, to be read before any others. */
  readonly backlog: Uint8Array[] = [];
  readonly secrets: readonly string[];
  /** How long it is held. A Hub does not sleep meanwhile. */
  readonly holdMs: number;
  /** Finds a turn's end where no dialect does. It is given each chunk. */
  readonly endsTurn: (chunk: Uint8Array) => boolean;
  readonly #reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  readonly #controller: AbortController;
  #filling: Promise<boolean> | undefined;

  constructor(
    body: ReadableStream<Uint8Array> | null,
    controller: AbortController,
    facts: Pick<SessionConnection, "secrets" | "holdMs" | "endsTurn">,
  ) {
    this.#reader = body?.getReader();
    this.#controller = controller;
    this.secrets = facts.secrets;
    this.holdMs = facts.holdMs;
    this.endsTurn = facts.endsTurn;
  }

  /** Waits until the backlog has something. Gives false if the upstream has closed the stream, and throws if it broke. */
  async fill(): Promise<boolean> {
    if (this.backlog.length > 0) return true;
    // A read cannot be taken back, so one that a watch began also serves the response that takes over from it.
    this.#filling ??= this.#read();
    return this.#filling;
  }

  close(): void {
    this.#reader?.cancel().catch(() => {});
    this.#controller.abort();
  }

  async #read(): Promise<boolean> {
    const chunk = (await this.#reader?.read())?.value;
    if (!chunk) return false;
    this.backlog.push(chunk);
    this.#filling = undefined;
    return true;
  }
}

/** Comments and pings, each with its blank line. */
const KEEPALIVES = /^(?:(?:event: ?ping\r?\ndata:.*|data: ?\{"type": ?"ping"\}|:.*)\r?\n\r?\n)*$/;
const LONGEST_KEEPALIVES = 1024;

const isKeepalive = (chunk: Uint8Array): boolean =>
  chunk.length <= LONGEST_KEEPALIVES && KEEPALIVES.test(toText(chunk));

const [NEWLINE, RETURN] = [10, 13];

/** The number of line breaks with which the stream ends after `chunk`, given that number before it. */
function trailingBreaks(chunk: Uint8Array, before: number): number {
  let breaks = 0;
  for (let at = chunk.length - 1; at >= 0; at--) {
    if (chunk[at] === NEWLINE) breaks++;
    else if (chunk[at] !== RETURN) return breaks;
  }
  return breaks + before;
}

/** The place for a stream's one connection to a session, between two responses. */
export class HeldSession {
  readonly #host: SessionHost;
  #held: { connection: SessionConnection; timer: ReturnType<typeof setTimeout>; isWatched?: true } | undefined;
  #isWaiting = false;

  constructor(host: SessionHost) {
    this.#host = host;
  }

  /** The driver reports each of its states: that the run waits, that a step of it is under way, or that it is gone. */
  follow(run: "waiting" | "busy" | "gone"): void {
    this.#isWaiting = run === "waiting";
    if (run === "gone") this.take()?.close();
    else if (this.#isWaiting) void this.#watch();
  }

  hold(connection: SessionConnection): void {
    this.take()?.close();
    this.#held = { connection, timer: setTimeout(() => this.take()?.close(), connection.holdMs) };
  }

  take(): SessionConnection | undefined {
    const held = this.#held;
    this.#held = undefined;
    if (held) clearTimeout(held.timer);
    return held?.connection;
  }

  /** The next response on a connection. If its reader gives up before its end, the connection is closed. */
  respond(connection: SessionConnection, signal?: AbortSignal): ReadableStream<Uint8Array> {
    const host = this.#host;
    const close = (): void => connection.close();
    signal?.addEventListener("abort", close);
    let breaks = 0;
    let hasEnded = false;
    // Nothing is read ahead, so by the next pull the last chunk has been decoded.
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
      const isBetweenFrames = breaks >= 2;
      if (isBetweenFrames && (hasEnded || !host.isOwed())) {
        signal?.removeEventListener("abort", close);
        this.hold(connection);
        return controller.close();
      }
      const chunk = (await connection.fill()) && connection.backlog.shift();
      if (!chunk) return controller.close();
      breaks = trailingBreaks(chunk, breaks);
      if (!host.isDecoded()) hasEnded ||= connection.endsTurn(chunk);
      controller.enqueue(chunk);
    };
    return new ReadableStream({ pull, cancel: close }, { highWaterMark: 0 });
  }

  /** Waits for the session to say more than that it is alive. */
  async #watch(): Promise<void> {
    const held = this.#held;
    if (!held || held.isWatched) return;
    const { connection } = held;
    held.isWatched = true;
    for (;;) {
      const isOpen = await connection.fill().catch(() => false);
      if (this.#held !== held) return;
      const [chunk] = connection.backlog;
      if (!isOpen || !chunk) return this.take()?.close();
      if (!isKeepalive(chunk)) break;
      connection.backlog.shift();
    }
    held.isWatched = undefined;
    if (!this.#isWaiting) return;
    this.take();
    this.#host.readOn(this.respond(connection), connection.secrets);
  }
}
