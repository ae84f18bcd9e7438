// A request that may cost money happens once for each Idempotency-Key, also across a crash. Its receipt is stored
// before the request leaves, and gets the outcome afterwards, which a repeat is then given.

import { attempt, type Outcome, RelayError, unwrap } from "../../base/errors.ts";
import type { LogWriter } from "../log/writer.ts";
import { mayHaveActed } from "../upstream/exchange.ts";

export interface IdempotencyKey {
  key: string;
  /** A hash of the request. */
  fingerprint: string;
  /** The caller says that this is no repeat, whatever came under the key before. */
  isFirst?: boolean;
}

export async function fingerprintOf(bytes: Uint8Array): Promise<string> {
  return btoa(String.fromCharCode(...new Uint8Array(await crypto.subtle.digest("SHA-256", bytes), 0, 12)));
}

/** A command was taken. Its events come after `seq`. */
export interface Taken {
  seq: number;
  /** The waiting run that it continues. */
  continues?: string;
}

interface Receipt extends IdempotencyKey {
  /** Absent while the request is on its way to the upstream. Storage format 1 has only the `seq`. */
  outcome?: Outcome<Taken | number>;
  /** The upstream refused it, so the key may be used again. */
  isFree?: true;
}

export interface Filing {
  /** Has the receipt stored with the next write. A repeat after a crash gets `taken`, or else `outcome_unknown`. */
  file(taken?: Taken): void;
  /** The same request was sent under this key before, and refused. */
  isRetry: boolean;
}

type Work = (filing: Filing) => Taken | Promise<Taken>;

const UNKNOWN =
  "The relay restarted while it sent this request, which is never repeated. The stream tells how the run ended; use a new Idempotency-Key to try again.";

export class Receipts {
  readonly #writer: LogWriter;
  readonly #book: ReceiptBook;
  readonly #pending = new Map<string, { fingerprint: string; result: Promise<Taken> }>();

  constructor(writer: LogWriter, document: string) {
    this.#writer = writer;
    this.#book = new ReceiptBook(writer, document);
  }

  /** Whether `once` would answer this from an earlier request, and do nothing. */
  knows({ key, isFirst }: IdempotencyKey): boolean {
    const receipt = this.#book.receipts.findLast((receipt) => receipt.key === key);
    return !isFirst && (this.#pending.has(key) || (receipt !== undefined && !receipt.isFree));
  }

  async once({ key, fingerprint, isFirst }: IdempotencyKey, work: Work): Promise<Taken> {
    const receipts = this.#book.receipts;
    const receipt = receipts.findLast((receipt) => receipt.key === key);
    const earlier = this.#pending.get(key) ?? (receipt?.isFree ? undefined : receipt);
    if (earlier && !isFirst) {
      if (earlier.fingerprint === fingerprint) return "result" in earlier ? earlier.result : takenIn(earlier);
      throw new RelayError("idempotency_mismatch", "This Idempotency-Key was used for another request. Use a new key.");
    }
    // Many programs retry without saying so. It shows in that nothing else has come since the refusal.
    const wasRefused = receipt?.isFree === true && receipt.fingerprint === fingerprint;
    const isRetry = wasRefused && (!isFirst || receipt === receipts.at(-1));
    const result = this.#run({ key, fingerprint }, isRetry, work).finally(() => this.#pending.delete(key));
    this.#pending.set(key, { fingerprint, result });
    return result;
  }

  async #run(request: IdempotencyKey, isRetry: boolean, work: Work): Promise<Taken> {
    let filed: Receipt | undefined;
    const file = (taken?: Taken): void => {
      filed = { ...request, outcome: taken && { value: taken } };
      this.#book.add(filed);
    };
    const outcome = await attempt(() => work({ file, isRetry }));
    if (filed && JSON.stringify(filed.outcome) !== JSON.stringify(outcome)) {
      const counts = "value" in outcome || mayHaveActed(outcome.problem);
      this.#book.add(counts ? { ...request, outcome } : { ...request, isFree: true });
      this.#writer.commit();
    }
    return unwrap(outcome);
  }
}

function takenIn({ outcome }: Receipt): Taken {
  if (!outcome) throw new RelayError("outcome_unknown", UNKNOWN);
  const taken = unwrap(outcome);
  return typeof taken === "number" ? { seq: taken } : taken;
}

const PAGE_RECEIPTS = 16;
const FULL_PAGES = 16;

interface FullPage {
  number: number;
  receipts: Receipt[];
}

/**
 * At least the last 256 receipts. A new one rewrites only the open page, which is the document `name`. A full page
 * moves to one of the documents `name:0` to `name:15`, in place of the oldest.
 */
class ReceiptBook {
  readonly #writer: LogWriter;
  readonly #name: string;
  #loaded: { full: FullPage[]; open: Receipt[] } | undefined;

  constructor(writer: LogWriter, name: string) {
    this.#writer = writer;
    this.#name = name;
  }

  /** Oldest first. Of those with one key, the last counts. */
  get receipts(): Receipt[] {
    const { full, open } = this.#pages;
    return [...full.flatMap((page) => page.receipts), ...open];
  }

  add(receipt: Receipt): void {
    const pages = this.#pages;
    pages.open = pages.open.filter(({ key }) => key !== receipt.key);
    if (pages.open.length >= PAGE_RECEIPTS) {
      const page = { number: (pages.full.at(-1)?.number ?? -1) + 1, receipts: pages.open };
      this.#writer.stage(`${this.#name}:${page.number % FULL_PAGES}`, JSON.stringify(page));
      pages.full = [...pages.full, page].slice(-FULL_PAGES);
      pages.open = [];
    }
    pages.open.push(receipt);
    this.#writer.stage(this.#name, JSON.stringify(pages.open));
  }

  get #pages(): { full: FullPage[]; open: Receipt[] } {
    if (this.#loaded) return this.#loaded;
    const { log } = this.#writer;
    const full: FullPage[] = [];
    while (full.length < FULL_PAGES) {
      const page = log.document<FullPage>(`${this.#name}:${full.length}`);
      if (!page) break;
      full.push(page);
    }
    full.sort((one, other) => one.number - other.number);
    this.#loaded = { full, open: log.document<Receipt[]>(this.#name) ?? [] };
    return this.#loaded;
  }
}
