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
  /** Has the receipt stored with the next write: just before a request leaves, or with the result of work that is done. */
  file(taken?: Taken): void;
  /** The same request was sent under this key before, and refused. */
  isRetry: boolean;
}

const RECEIPTS_KEPT = 256;

/** Makes a request that may cost money happen once for each key, also across a crash. */
export class Receipts {
  readonly #writer: LogWriter;
  readonly #document: string;
  readonly #pending = new Map<string, { fingerprint: string; result: Promise<Taken> }>();
  #loaded: Receipt[] | undefined;

  constructor(writer: LogWriter, document: string) {
    this.#writer = writer;
    this.#document = document;
  }

  async once(request: IdempotencyKey, work: (filing: Filing) => Taken | Promise<Taken>): Promise<Taken> {
    const { key, fingerprint, isFirst } = request;
    const receipt = isFirst ? undefined : this.#receipts.find((receipt) => receipt.key === key);
    const earlier = isFirst ? undefined : (this.#pending.get(key) ?? (receipt?.isFree ? undefined : receipt));
    if (earlier && earlier.fingerprint !== fingerprint) {
      throw new RelayError("idempotency_mismatch", "This Idempotency-Key was used for another request. Use a new key.");
    }
    if (earlier && "result" in earlier) return earlier.result;
    if (earlier?.outcome) {
      const taken = unwrap(earlier.outcome);
      return typeof taken === "number" ? { seq: taken } : taken;
    }
    if (earlier) {
      const message =
        "The relay restarted while it sent this request, which is never repeated. The stream tells how the run ended; use a new Idempotency-Key to try again.";
      throw new RelayError("outcome_unknown", message);
    }
    const isRetry = receipt?.fingerprint === fingerprint;
    const result = this.#run({ key, fingerprint }, isRetry, work).finally(() => this.#pending.delete(key));
    this.#pending.set(key, { fingerprint, result });
    return result;
  }

  async #run(
    request: IdempotencyKey,
    isRetry: boolean,
    work: (filing: Filing) => Taken | Promise<Taken>,
  ): Promise<Taken> {
    let isOpen = false;
    const file = (taken?: Taken): void => {
      isOpen = !taken;
      this.#file({ ...request, outcome: taken && { value: taken } });
    };
    const outcome = await attempt(() => work({ file, isRetry }));
    if (isOpen) {
      const counts = "value" in outcome || mayHaveActed(outcome.problem);
      this.#file(counts ? { ...request, outcome } : { ...request, isFree: true });
      this.#writer.commit();
    }
    return unwrap(outcome);
  }

  get #receipts(): Receipt[] {
    this.#loaded ??= this.#writer.log.document<Receipt[]>(this.#document) ?? [];
    return this.#loaded;
  }

  #file(receipt: Receipt): void {
    this.#loaded = [...this.#receipts.filter(({ key }) => key !== receipt.key), receipt].slice(-RECEIPTS_KEPT);
    this.#writer.stage(this.#document, JSON.stringify(this.#loaded));
  }
}
