import { attempt, type Outcome, RelayError, unwrap } from "../base/errors.ts";
import { mayHaveActed } from "./exchange.ts";
import type { Journal } from "./journal.ts";

export interface Attempt {
  key: string;
  /** A hash of the request. */
  fingerprint: string;
}

interface Receipt<T> extends Attempt {
  /** Absent while the request is on its way to the upstream. */
  outcome?: Outcome<T>;
}

const RECEIPTS_KEPT = 256;

/** Makes a request that may cost money happen once per key, also across a crash. */
export class Idempotency<T> {
  readonly #journal: Journal;
  readonly #pending = new Map<string, { fingerprint: string; result: Promise<T> }>();

  constructor(journal: Journal) {
    this.#journal = journal;
  }

  /** `work` calls `commit` just before it sends. A request that is refused, here or upstream, leaves the key free. */
  async once({ key, fingerprint }: Attempt, work: (commit: () => void) => Promise<T>): Promise<T> {
    const earlier = this.#pending.get(key) ?? this.#receipts.find((receipt) => receipt.key === key);
    if (earlier && earlier.fingerprint !== fingerprint) {
      throw new RelayError("idempotency_mismatch", "This Idempotency-Key was used for another request. Use a new key.");
    }
    if (earlier && "result" in earlier) return earlier.result;
    if (earlier?.outcome) return unwrap(earlier.outcome);
    if (earlier) {
      const message =
        "The relay restarted while it sent this request, which is never repeated. The stream tells how the run ended; use a new Idempotency-Key to try again.";
      throw new RelayError("outcome_unknown", message);
    }
    const result = this.#run({ key, fingerprint }, work).finally(() => this.#pending.delete(key));
    this.#pending.set(key, { fingerprint, result });
    return result;
  }

  async #run(request: Attempt, work: (commit: () => void) => Promise<T>): Promise<T> {
    let committed = false;
    const outcome = await attempt(() =>
      work(() => {
        committed = true;
        this.#file(request.key, [request]);
      }),
    );
    const counts = "value" in outcome || mayHaveActed(outcome.problem);
    if (committed) this.#file(request.key, counts ? [{ ...request, outcome }] : []);
    return unwrap(outcome);
  }

  get #receipts(): Receipt<T>[] {
    return (this.#journal.load("receipts") as Receipt<T>[] | undefined) ?? [];
  }

  #file(key: string, receipts: Receipt<T>[]): void {
    const others = this.#receipts.filter((receipt) => receipt.key !== key);
    this.#journal.save("receipts", [...others, ...receipts].slice(-RECEIPTS_KEPT));
  }
}
