// Every SQL statement of the storage format.

import { MiB } from "../../base/limits.ts";
import { joinBytes, splitBytes } from "../../base/text.ts";

/** Raised with every change to the tables, to `Header`, to a document or to the packing of entries. */
export const FORMAT_VERSION = 2;

// Rows written are what storage costs, and an index or AUTOINCREMENT would double them.
const SCHEMA = `
  CREATE TABLE IF NOT EXISTS batches (
    last_seq INTEGER PRIMARY KEY, first_seq INTEGER NOT NULL,
    start_byte INTEGER NOT NULL, end_byte INTEGER NOT NULL, stored_at INTEGER NOT NULL, body BLOB
  );
  CREATE TABLE IF NOT EXISTS documents (
    name TEXT NOT NULL, part INTEGER NOT NULL, body BLOB NOT NULL, PRIMARY KEY (name, part)
  ) WITHOUT ROWID;`;

/** A row holds 2 MB. A larger batch is stored as a document, in parts. */
const PART_BYTES = MiB;

/** Bytes count on from the start of the stream, so a size is a subtraction. */
export type Span = { firstSeq: number; lastSeq: number; startByte: number; endByte: number; storedAt: number };

const SPAN =
  "first_seq AS firstSeq, last_seq AS lastSeq, start_byte AS startByte, end_byte AS endByte, stored_at AS storedAt";

const batchDocument = (lastSeq: number): string => `batch:${lastSeq}`;

export class Tables {
  readonly #sql: SqlStorage;

  constructor(sql: SqlStorage) {
    this.#sql = sql;
  }

  get exist(): boolean {
    return this.#sql.exec("SELECT 1 FROM sqlite_master WHERE name = 'documents'").toArray().length > 0;
  }

  create(): void {
    this.#sql.exec(SCHEMA);
  }

  getDocument(name: string): Uint8Array {
    const parts = this.#sql.exec<{ body: ArrayBuffer }>(
      "SELECT body FROM documents WHERE name = ? ORDER BY part",
      name,
    );
    return joinBytes(parts.toArray().map(({ body }) => new Uint8Array(body)));
  }

  putDocument(name: string, bytes: Uint8Array): void {
    const parts = splitBytes(bytes, PART_BYTES);
    for (const [part, body] of parts.entries()) {
      this.#sql.exec("INSERT OR REPLACE INTO documents VALUES (?, ?, ?)", name, part, body);
    }
    this.#sql.exec("DELETE FROM documents WHERE name = ? AND part >= ?", name, parts.length);
  }

  putBatch({ firstSeq, lastSeq, startByte, endByte, storedAt }: Span, bytes: Uint8Array): void {
    const fits = bytes.length <= PART_BYTES;
    if (!fits) this.putDocument(batchDocument(lastSeq), bytes);
    const values = [lastSeq, firstSeq, startByte, endByte, storedAt, fits ? bytes : null];
    this.#sql.exec("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)", ...values);
  }

  /** The batches that end after `after` and no later than `through`. */
  getBatches(after: number, through: number): { firstSeq: number; bytes: Uint8Array }[] {
    const query = `SELECT ${SPAN}, body FROM batches WHERE last_seq > ? AND last_seq <= ? ORDER BY last_seq`;
    return this.#sql
      .exec<Span & { body: ArrayBuffer | null }>(query, after, through)
      .toArray()
      .map(({ firstSeq, lastSeq, body }) => ({
        firstSeq,
        bytes: body ? new Uint8Array(body) : this.getDocument(batchDocument(lastSeq)),
      }));
  }

  /** The batch that holds `seq`, and then those before it, a few at a time. */
  *batchesBackFrom(seq: number): Generator<{ firstSeq: number; bytes: Uint8Array }> {
    const query = `SELECT ${SPAN} FROM batches WHERE last_seq <= ? ORDER BY last_seq DESC LIMIT 32`;
    for (let through = this.findSpan(seq - 1)?.lastSeq ?? seq; ; ) {
      const spans = this.#sql.exec<Span>(query, through).toArray();
      const after = spans.findLast((span) => (spans[0]?.startByte ?? 0) - span.startByte < PART_BYTES)?.firstSeq;
      if (after === undefined) return;
      yield* this.getBatches(after - 1, through).reverse();
      through = after - 1;
    }
  }

  /** The first batch that ends after `after` and reaches `byte`. */
  findSpan(after: number, byte = 0): Span | undefined {
    const query = `SELECT ${SPAN} FROM batches WHERE last_seq > ? AND end_byte >= ? ORDER BY last_seq LIMIT 1`;
    return this.#sql.exec<Span>(query, after, byte).toArray()[0];
  }

  lastSpan(): Span | undefined {
    return this.#sql.exec<Span>(`SELECT ${SPAN} FROM batches ORDER BY last_seq DESC LIMIT 1`).toArray()[0];
  }

  deleteBatches(through: number): void {
    const query = "SELECT last_seq AS lastSeq FROM batches WHERE last_seq <= ? AND body IS NULL";
    for (const { lastSeq } of this.#sql.exec<{ lastSeq: number }>(query, through).toArray()) {
      this.#sql.exec("DELETE FROM documents WHERE name = ?", batchDocument(lastSeq));
    }
    this.#sql.exec("DELETE FROM batches WHERE last_seq <= ?", through);
  }
}
