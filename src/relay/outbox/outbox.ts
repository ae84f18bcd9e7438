import { logEvent } from "../../base/logger.ts";
import { atMost, backoff, sleep, WATCHDOG_MS } from "../../base/time.ts";
import type { Deliveries } from "../../events/status.ts";
import { type Entry, toEvent } from "../log/entry.ts";
import type { LogWriter } from "../log/writer.ts";
import type { KeepAlive } from "../runs/source.ts";
import { ANSWER_MS, type DeliveryFailure, type Destination } from "./destination.ts";
import { type Due, OutboxCursor } from "./outbox-cursor.ts";

const WAIT_MS = { first: 1000, longest: 30 * 60_000, longestAsked: 60 * 60_000 };
/** An erased stream has no storage to retry from, so its last items get a few tries from memory. */
const LAST_TRIES = 5;
const MOST_COUNTED = 10_000;

export interface OutboxOptions {
  /** Names the stored document, the log lines and the error code. */
  name: string;
  stream: string;
  writer: LogWriter;
  keepAlive: KeepAlive;
}

/** A subscriber that the relay calls: it delivers a stream's events in order and at least once, also across restarts. */
export class Outbox<Item = unknown, Memo = unknown> {
  readonly #destination: Destination<Item, Memo>;
  readonly #options: OutboxOptions;
  readonly #cursor: OutboxCursor<Item, Memo>;
  #sending: Promise<void> | undefined;
  #requests = 0;
  #headAtAlarm = 0;
  #mayRepeat: boolean;

  constructor(destination: Destination<Item, Memo>, options: OutboxOptions) {
    this.#destination = destination;
    this.#options = options;
    this.#cursor = new OutboxCursor(options.name, options.writer, destination);
    this.#mayRepeat = this.#cursor.isBehind;
  }

  /** When an alarm is needed. During a request it is there to notice a restart, and a run's watchdog already serves. */
  get dueAt(): number | undefined {
    if (!this.#cursor.isBehind) return undefined;
    return this.#sending ? Date.now() + WATCHDOG_MS : Math.max(this.#retryAt, Date.now());
  }

  get status(): Deliveries {
    const { trouble } = this.#cursor.progress;
    const due = this.#cursor.due().take(MOST_COUNTED);
    return {
      pending: due.reduce((count) => count + 1, 0),
      failures: trouble?.failures ?? 0,
      nextTryAt: this.#sending ? undefined : this.dueAt,
      lastError: trouble && { code: `${this.#options.name}_failed`, message: trouble.cause, ts: trouble.at },
    };
  }

  onStored(entries: Entry[]): void {
    this.#destination.observe?.(entries);
    this.#cursor.follow(entries);
    this.#start();
  }

  /** An alarm has rung. */
  wake(): void {
    this.#requests = 0;
    this.#headAtAlarm = this.#options.writer.log.bounds.head;
    this.#start();
  }

  /** The stream is about to be erased. */
  finish(): void {
    const due = this.#destination.lastItems ? [...this.#cursor.due()] : [];
    const { memo } = due.at(-1) ?? this.#cursor.progress;
    const pending = due.map(({ item }) => item);
    const items = this.#destination.lastItems?.(pending, memo);
    if (items?.length) this.#options.keepAlive(this.#sendLast(items));
    else if (this.#cursor.isBehind) this.#logLoss("The stream was deleted.");
  }

  get #retryAt(): number {
    return this.#cursor.progress.trouble?.retryAt ?? 0;
  }

  get #canSend(): boolean {
    const { requestsPerAlarm, waitsForAlarm } = this.#destination;
    if (this.#requests >= requestsPerAlarm) return false;
    if (waitsForAlarm && this.#cursor.progress.after >= this.#headAtAlarm) return false;
    return this.#cursor.isBehind && this.#retryAt <= Date.now();
  }

  #start(): void {
    if (this.#sending || !this.#canSend) return;
    // The write that has brought the events finishes first.
    this.#sending = Promise.resolve().then(() => this.#deliver());
    this.#options.keepAlive(this.#sending);
  }

  async #deliver(): Promise<void> {
    const { writer } = this.#options;
    const cursor = this.#cursor;
    try {
      while (this.#canSend) {
        writer.assertOpen();
        if (cursor.isOvertaken) this.#lose(writer.log.bounds.first - 1, "Retention dropped them first.");
        const due = [...cursor.due().take(this.#destination.itemsPerRequest)];
        if (due.length) await this.#try(due);
        cursor.skipUnwanted();
      }
    } finally {
      this.#sending = undefined;
    }
    cursor.keep();
    writer.commitSoon();
  }

  async #try(due: Due<Item, Memo>[]): Promise<void> {
    this.#requests++;
    const { progress } = this.#cursor;
    const items = due.map(({ item }) => item);
    const refusal = await this.#destination.send(items, this.#mayRepeat);
    this.#options.writer.assertOpen();
    const { entry, memo } = due.at(-1) as Due<Item, Memo>;
    // After a restart, more than one request's items may have arrived before.
    this.#mayRepeat ||= refusal !== undefined;
    if (refusal) this.#fail(entry, refusal);
    else Object.assign(progress, { after: entry.seq, memo, trouble: undefined });
  }

  #fail(entry: Entry, { cause, waitMs = 0, isFinal }: DeliveryFailure): void {
    const { progress } = this.#cursor;
    const now = Date.now();
    const { failures: before = 0, hasGivenUp } = progress.trouble ?? {};
    const failures = before + 1;
    const wait = Math.max(backoff(failures, WAIT_MS.first, WAIT_MS.longest), Math.min(waitMs, WAIT_MS.longestAsked));
    progress.trouble = { cause, at: now, failures, retryAt: now + wait, hasGivenUp };
    const isHopeless = (event: Entry): boolean => isFinal || toEvent(event).ts + this.#destination.retryMs <= now;
    if (!isHopeless(entry)) {
      logEvent("warn", `${this.#options.name}_retry`, { stream: this.#options.stream, seq: entry.seq, cause });
      return;
    }
    // One event that the destination cannot take must not cost the next its try. A second loss shows that it is down.
    let through = entry.seq;
    if (hasGivenUp) {
      for (const next of this.#cursor.due()) {
        if (!isHopeless(next.entry)) break;
        through = next.entry.seq;
      }
    }
    progress.trouble = { ...progress.trouble, hasGivenUp: true, ...(!hasGivenUp && { retryAt: now }) };
    this.#lose(through, cause);
  }

  /** The report and the cursor are stored together. */
  #lose(through: number, cause: string): void {
    const { progress } = this.#cursor;
    const first = progress.after + 1;
    const events = first === through ? `Event ${first} was` : `Events ${first} to ${through} were`;
    Object.assign(progress, { after: through, memo: undefined });
    this.#cursor.keep();
    const message = `${events} not delivered to the ${this.#options.name}. ${cause}`;
    this.#logLoss(message);
    this.#destination.onLoss?.(message);
  }

  async #sendLast(items: Item[]): Promise<void> {
    if (this.#sending) await atMost(ANSWER_MS, this.#sending);
    for (let failures = 1; ; failures++) {
      const refusal = await this.#destination.send(items, true);
      if (!refusal) return;
      if (failures === LAST_TRIES) return this.#logLoss(refusal.cause);
      await sleep(backoff(failures, WAIT_MS.first, WAIT_MS.longest));
    }
  }

  #logLoss(cause: string): void {
    logEvent("error", `${this.#options.name}_failed`, { stream: this.#options.stream, cause });
  }
}
