import { LIMITS, MiB } from "../base/limits.ts";
import { FrameReader, type FrameSink } from "../normalize/frame-reader.ts";

export interface Reading {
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
}

/** Reads an SSE body to its end. Only the sink's errors are thrown; the source's are the result. */
export async function readBody(body: ReadableStream<Uint8Array> | null, reading: Reading): Promise<ReadResult> {
  if (!body) return { torn: false, malformed: false };
  const frames = new FrameReader(reading.sink);
  const reader = body.getReader();
  let cut: string | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  let interrupt = (): void => {};
  const stop = (cause: string): void => {
    cut ??= cause;
    interrupt();
  };
  const next = (): Promise<Uint8Array | undefined> =>
    new Promise((resolve) => {
      const patience = reading.patience();
      interrupt = () => resolve(undefined);
      timer = setTimeout(() => stop(`was silent for ${patience / 1000} s`), patience);
      reader.read().then(
        ({ value }) => resolve(value),
        () => stop("broke the connection"),
      );
    });
  const onAbort = (): void => stop("was disconnected by the relay");
  reading.signal.addEventListener("abort", onAbort);
  if (reading.signal.aborted) onAbort();

  try {
    while (!cut) {
      const chunk = await next();
      clearTimeout(timer ?? null);
      if (!chunk || cut) break;
      reading.onChunk?.(chunk);
      frames.feed(chunk);
      if (frames.barren > LIMITS.barrenChars) stop(`sent ${LIMITS.barrenChars / MiB} MiB without completing an event`);
      await reading.pace();
    }
    const torn = !cut && (reading.trustsLastEvent?.() ?? true) && frames.end();
    return { cut, torn, malformed: frames.malformed };
  } finally {
    reading.signal.removeEventListener("abort", onAbort);
    reader.cancel().catch(() => {});
  }
}
