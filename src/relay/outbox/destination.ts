import type { Filter } from "../../events/filter.ts";
import type { Entry } from "../log/entry.ts";

/** A destination has this long to answer. */
export const ANSWER_MS = 15_000;

/** Unless configured otherwise, an event is tried until it is this old: a quarter of the default retention. */
export const RETRY_SECONDS = 6 * 3600;

/** Why a delivery failed. Subscribers may come to read `cause`, so it names no URL and no secret. */
export interface DeliveryFailure {
  cause: string;
  /** The least wait that the destination asks for. */
  waitMs?: number;
  /** The destination asks not to be tried again. */
  isFinal?: boolean;
}

/** Where an outbox delivers. `Memo` is what it must remember of earlier events, and is stored with the cursor. */
export interface Destination<Item, Memo = never> {
  filter: Filter;
  /** How many items one request carries. */
  itemsPerRequest: number;
  /** How many requests may leave before an alarm has to bring a fresh allowance of subrequests. */
  requestsPerAlarm: number;
  /**
   * Cloudflare ends a chain of Workers that call each other at 16, and only an alarm begins a new one. A destination that
   * may answer an event with a call to the relay sets this, and then each event waits for an alarm that rings at once.
   */
  waitsForAlarm?: boolean;
  /** An event that is this old is given up when it fails. */
  retryMs: number;
  /** Sees every batch once it is stored, whatever the filter, before any item is made of it. */
  observe?(entries: Entry[]): void;
  /** What to send for an entry that has passed the filter, if anything. Pure. */
  itemFor(entry: Entry, memo: Memo | undefined): { item: Item; memo?: Memo } | undefined;
  /** Never rejects. With `mayRepeat`, an earlier try may have arrived. */
  send(items: Item[], mayRepeat: boolean): Promise<DeliveryFailure | undefined>;
  /** Hears of events that will never be delivered. */
  onLoss?(message: string): void;
  /** What is still sent when the stream is erased, given the items that are pending and the memo after them. */
  lastItems?(pending: Item[], memo: Memo | undefined): Item[];
}
