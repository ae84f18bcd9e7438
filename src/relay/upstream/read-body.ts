import { LIMITS, MiB } from "../../base/limits.ts";
import { FrameReader, type FrameSink } from "../normalize/frame-reader.ts";

export interface ReadOptions {
  sink: FrameSink;
  signal: AbortSignal;
  /** How long the source may now be silent, in milliseconds. */
  patience(): number;
  /** Awaited between chunks, so that a fast source cannot outrun storing and sending. */
  pace(): Promise<void> | undefined;
  /** Sees each chunk before it is parsed. */
  onChunk?(chunk: Uint8Array): void;
  /** Whether a last event counts without its blank line. */
  trustsLastEvent?(): boolean;
}

export interface ReadResult {
  /** Why reading stopped, as it follows "the upstream", unless the source closed in order. */
  cut?: string;
  /** The source ended inside an event. */
  torn: boolean;
  malformed: boolean;
  /** For a body that is JSON and not SSE: what it is, and how to get SSE. */
  advice?: string;
}

/** Reports a wait that lasts too long. One timer serves many waits, since setting one costs more than reading a chunk. */
class Silence {
  readonly #onTooLong: (patience: number) => void;
  #timer: ReturnType<typeof setTimeout> | null = null;
  #timerAt = Infinity;
  #deadline = Infinity;
  #patience = 0;

  constructor(onTooLong: (patience: number) => void) {
    this.#onTooLong = onTooLong;
  }

  begin(patience: number): void {
    this.#patience = patience;
    this.#deadline = Date.now() + patience;
    if (this.#deadline < this.#timerAt) this.#setTimer();
  }

  end(): void {
    this.#deadline = Infinity;
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  #setTimer(): void {
    this.close();
    this.#timerAt = this.#deadline;
    if (this.#deadline === Infinity) return;
    this.#timer = setTimeout(() => {
      if (this.#deadline <= this.#timerAt) this.#onTooLong(this.#patience);
      else this.#setTimer();
    }, this.#deadline - Date.now());
  }
}

/** Reads an SSE body to its end. Only the sink's errors are thrown; the source's are the result. */
export async function readBody(body: ReadableStream<Uint8Array> | null, reading: ReadOptions): Promise<ReadResult> {
  if (!body) return { torn: false, malformed: false };
  const frames = new FrameReader(reading.sink);
  const reader = body.getReader();
  let cut: string | undefined;
  let interrupt = (): void => {};
  const stop = (cause: string): void => {
    cut ??= cause;
    interrupt();
  };
  const silence = new Silence((ms) => stop(`was silent for ${ms / 1000} s`));
  const onBroken = (): void => stop("broke the connection");
  const next = (): Promise<Uint8Array | undefined> =>
    new Promise((resolve) => {
      interrupt = () => resolve(undefined);
      silence.begin(reading.patience());
      reader.read().then(({ value }) => resolve(value), onBroken);
    });
  const onAbort = (): void => stop("was disconnected by the relay");
  reading.signal.addEventListener("abort", onAbort);
  if (reading.signal.aborted) onAbort();

  try {
    while (!cut) {
      const chunk = await next();
      silence.end();
      if (!chunk || cut) break;
      reading.onChunk?.(chunk);
      frames.feed(chunk);
      if (frames.barren > LIMITS.barrenChars) stop(`sent ${LIMITS.barrenChars / MiB} MiB without completing an event`);
      await reading.pace();
    }
    const torn = !cut && (reading.trustsLastEvent?.() ?? true) && frames.end();
    return { cut, torn, malformed: frames.malformed, advice: frames.format.advice };
  } finally {
    silence.close();
    reading.signal.removeEventListener("abort", onAbort);
    reader.cancel().catch(() => {});
  }
}
