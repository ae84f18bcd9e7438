import { signal } from "@preact/signals";
import {
  type ConnectionState,
  type RunsPage,
  type StreamAddress,
  type StreamEvent,
  type StreamStatus,
  type Subscription,
  subscribe,
  transcript,
} from "../../client/index.ts";
import { type Address, RELAY_URL } from "./address.ts";
import type { Operator } from "./operator.ts";

export type TransportName = "ws" | "sse";

const OWN_TOKEN_SECONDS = 3600;

/** A replay can keep the thread busy without a break; this often it makes way for input and painting. */
const SLICE_MS = 12;

/** How the cursor of a stream that does not exist begins. */
const NOWHERE = "0-";

const RUNS_PER_PAGE = 50;

export type ReadRuns = (before?: string) => Promise<RunsPage>;

/** Makes what a page shows out of a stream's events. */
interface Recorder {
  add(event: StreamEvent): void;
  /** For one that shows a conversation. `read` gives its latest runs, or those before a cursor. */
  load?(read: ReadRuns): Promise<void>;
}

export const exclusionsOf = (hidden: readonly string[]): string[] => hidden.map((pattern) => `-${pattern}`);

/** One stream on the page: its subscription, and what has come over it. */
export class Watch<R extends Recorder = Recorder> {
  readonly stream: string;
  readonly transport = signal<TransportName>("ws");
  readonly connection = signal<ConnectionState>({ status: "connecting" });
  /** Why the subscription has ended. */
  readonly failure = signal<Error | undefined>(undefined);
  /** True while the relay says that nothing was written to the stream, or that all of it has expired. */
  readonly isMissing = signal(false);
  /** What the status route said last, or why it said nothing. Only the key can ask. */
  readonly status = signal<StreamStatus | Error | undefined>(undefined);
  /** The kind patterns that are switched off. */
  readonly hidden = signal<readonly string[]>([]);
  readonly token: string | undefined;
  readonly #recording: R;
  readonly #revision = signal(0);
  #subscription: Subscription | undefined;
  #operator: Operator | undefined;
  /** Events wait for this. */
  #loading: Promise<unknown> | undefined;
  #frame: number | undefined;
  #sliceStartedAt = 0;

  constructor({ stream, token }: Address, recording: R) {
    this.stream = stream;
    this.token = token;
    this.#recording = recording;
  }

  /** A component that reads this renders again when events arrive, at most once a frame. */
  get recording(): R {
    void this.#revision.value;
    return this.#recording;
  }

  get upstream(): StreamStatus["upstream"] | undefined {
    const status = this.status.value;
    return status instanceof Error ? undefined : status?.upstream;
  }

  /** Goes on from the last event, so a change of transport or credentials loses nothing. */
  connect(operator: Operator | undefined): void {
    this.close();
    this.failure.value = undefined;
    this.#operator = operator;
    // Whatever keeps the transcript away, the subscription reports it or brings the conversation itself.
    this.#loading = this.#recording.load?.(this.#readRuns).then(
      () => this.#repaint(),
      () => {},
    );
    const subscription = subscribe({
      ...this.#address,
      transport: this.transport.peek(),
      kinds: exclusionsOf(this.hidden.peek()),
      after: this.#subscription?.cursor,
      onEvent: (event) => this.#receive(event),
      onState: (state) => {
        if (subscription !== this.#subscription) return;
        this.connection.value = state;
        this.#notePlace();
      },
      onError: (error) => {
        this.failure.value = error;
      },
    });
    this.#subscription = subscription;
  }

  /** Lets `work` change the recording with runs that it reads. */
  async update(work: (read: ReadRuns) => Promise<void>): Promise<void> {
    await work(this.#readRuns);
    this.#repaint();
  }

  close(): void {
    this.#subscription?.close();
  }

  async toggle(pattern: string): Promise<void> {
    const flip = (): readonly string[] => {
      const hidden = this.hidden.value;
      this.hidden.value = hidden.includes(pattern) ? hidden.filter((other) => other !== pattern) : [...hidden, pattern];
      return this.hidden.value;
    };
    try {
      await this.#subscription?.setFilter(exclusionsOf(flip()));
    } catch (error) {
      flip();
      throw error;
    }
  }

  get #address(): StreamAddress {
    const { stream } = this;
    const operator = this.#operator;
    const token = operator ? () => operator.mintToken({ stream, ttl: OWN_TOKEN_SECONDS }) : this.token;
    return { url: RELAY_URL, stream, token };
  }

  readonly #readRuns: ReadRuns = (before) => transcript({ ...this.#address, limit: RUNS_PER_PAGE, before });

  #repaint(): void {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = undefined;
      this.#revision.value++;
    });
  }

  #notePlace(): void {
    this.isMissing.value = this.#subscription?.cursor?.startsWith(NOWHERE) ?? false;
  }

  async #receive(event: StreamEvent): Promise<void> {
    await this.#loading;
    this.#notePlace();
    this.#recording.add(event);
    this.#repaint();
    // A hidden tab has nothing to paint, and its timers are slowed down.
    if (document.hidden || performance.now() - this.#sliceStartedAt < SLICE_MS) return;
    await new Promise((resolve) => setTimeout(resolve));
    this.#sliceStartedAt = performance.now();
  }
}
