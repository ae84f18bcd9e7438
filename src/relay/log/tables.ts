// Every SQL statement of the storage format.

import { MiB } from "../../base/limits.ts";
import { joinBytes, splitBytes, toBytes, toText } from "../../base/text.ts";

/** Raised with every change to the tables, to `Header`, to a document or to the packing of entries. */
export const FORMAT_VERSION = 3;

// Rows written are what storage costs, and an index or AUTOINCREMENT would double them.
const SCHEMA = `
  CREATE TABLE IF NOT EXISTS batches (
    last_seq INTEGER PRIMARY KEY, first_seq INTEGER NOT NULL,
    start_byte INTEGER NOT NULL, end_byte INTEGER NOT NULL, stored_at INTEGER NOT NULL, body BLOB
  );
  CREATE TABLE IF NOT EXISTS segments (
    last_seq INTEGER PRIMARY KEY, first_seq INTEGER NOT NULL, start_byte INTEGER NOT NULL, end_byte INTEGER NOT NULL,
    runs_before INTEGER NOT NULL, runs_through INTEGER NOT NULL, is_asked INTEGER NOT NULL,
    outline TEXT NOT NULL, body TEXT
  );
  CREATE TABLE IF NOT EXISTS documents (
    name TEXT NOT NULL, part INTEGER NOT NULL, body BLOB NOT NULL, PRIMARY KEY (name, part)
  ) WITHOUT ROWID;`;

/** A row holds 2 MB. A larger batch or segment is stored as a document, in parts. */
const PART_BYTES = MiB;

/** Bytes count on from the start of the stream, so a size is a subtraction. */
export type Span = { firstSeq: number; lastSeq: number; startByte: number; endByte: number; storedAt: number };

const SPAN =
  "first_seq AS firstSeq, last_seq AS lastSeq, start_byte AS startByte, end_byte AS endByte, stored_at AS storedAt";

export type SegmentSpan = Omit<Span, "storedAt"> & {
  /** How many runs have started before it, and by its end. */
  runsBefore: number;
  runsThrough: number;
  /** 1 if a user's message before its end belongs to a run after it. */
  isAsked: 0 | 1;
};

const SEGMENT_SPAN = `first_seq AS firstSeq, last_seq AS lastSeq, start_byte AS startByte, end_byte AS endByte,
  runs_before AS runsBefore, runs_through AS runsThrough, is_asked AS isAsked`;

type OutlineRow = { firstSeq: number; lastSeq: number; bytes: number; outline: string };

const batchDocument = (lastSeq: number): string => `batch:${lastSeq}`;
const segmentDocument = (lastSeq: number): string => `segment:${lastSeq}`;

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

  /** No bytes delete the document. */
  putDocument(name: string, bytes: Uint8Array): void {
    const parts = bytes.length ? splitBytes(bytes, PART_BYTES) : [];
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

  /** The batches from the one that ends at `lastSeq` back to the one that holds `after + 1`, a few at a time. */
  *batchesBackFrom(lastSeq: number, after: number): Generator<{ firstSeq: number; bytes: Uint8Array }> {
    const query = `SELECT ${SPAN} FROM batches WHERE last_seq <= ? AND last_seq > ? ORDER BY last_seq DESC LIMIT 32`;
    for (let through = lastSeq; through > after; ) {
      const spans = this.#sql.exec<Span>(query, through, after).toArray();
      const oldest = spans.findLast((span) => (spans[0]?.startByte ?? 0) - span.startByte < PART_BYTES);
      if (!oldest) return;
      yield* this.getBatches(oldest.firstSeq - 1, through).reverse();
      through = oldest.firstSeq - 1;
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
    this.#deleteRows("batches", through, batchDocument);
  }

  /** Deletes all batches, and the documents that are not `kept`. Dropping a table counts as no row written. */
  dropBatchesAndDocuments(kept: string[]): void {
    this.#sql.exec("DROP TABLE batches");
    const others = `name NOT IN (${kept.map(() => "?")}) AND name NOT LIKE 'segment:%'`;
    this.#sql.exec(`DELETE FROM documents WHERE ${others}`, ...kept);
  }

  putSegment(span: SegmentSpan, outline: string, body: string): void {
    const { lastSeq, firstSeq, startByte, endByte, runsBefore, runsThrough, isAsked } = span;
    const fits = endByte - startByte <= PART_BYTES;
    if (!fits) this.putDocument(segmentDocument(lastSeq), toBytes(body));
    const values = [lastSeq, firstSeq, startByte, endByte, runsBefore, runsThrough, isAsked, outline];
    this.#sql.exec("INSERT INTO segments VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", ...values, fits ? body : null);
  }

  /** The bodies of the segments that end after `after` and begin no later than `through`, 1 MiB at a time. */
  *segmentBodies(after: number, through: number): Generator<string> {
    const query =
      "SELECT last_seq AS lastSeq, body FROM segments WHERE last_seq > ? AND last_seq <= ? ORDER BY last_seq";
    for (let next = this.findSegment(after); next && next.firstSeq <= through; ) {
      const clauses = "WHERE last_seq >= ? AND (last_seq >= ? OR end_byte >= ?) ORDER BY last_seq";
      const end =
        this.#segment(clauses, next.lastSeq, through, next.startByte + PART_BYTES) ?? this.lastSegment() ?? next;
      const rows = this.#sql.exec<{ lastSeq: number; body: string | null }>(query, next.firstSeq - 1, end.lastSeq);
      for (const { lastSeq, body } of rows.toArray()) {
        yield body ?? toText(this.getDocument(segmentDocument(lastSeq)));
      }
      next = this.findSegment(end.lastSeq);
    }
  }

  /** Newest first: a few at first, as most readers want only the latest runs, and then more at a time. */
  *outlinesBackFrom(lastSeq: number): Generator<OutlineRow> {
    const query = `SELECT first_seq AS firstSeq, last_seq AS lastSeq, end_byte - start_byte AS bytes, outline
      FROM segments WHERE last_seq <= ? ORDER BY last_seq DESC LIMIT ?`;
    for (let through = lastSeq, count = 24; through > 0; count = Math.min(8 * count, 1000)) {
      const rows = this.#sql.exec<OutlineRow>(query, through, count).toArray();
      yield* rows;
      through = (rows.at(-1)?.firstSeq ?? 0) - 1;
    }
  }

  /** Whether a segment's outline holds this text. The newest are tried first. */
  mentions(text: string): boolean {
    const query = "SELECT 1 FROM segments WHERE instr(outline, ?) ORDER BY last_seq DESC LIMIT 1";
    return this.#sql.exec(query, text).toArray().length > 0;
  }

  /** The first segment that ends after `after`. */
  findSegment(after: number): SegmentSpan | undefined {
    return this.#segment("WHERE last_seq > ? ORDER BY last_seq", after);
  }

  lastSegment(): SegmentSpan | undefined {
    return this.#segment("ORDER BY last_seq DESC");
  }

  /** The segment in which the stream's `number`th run starts. */
  findSegmentOfRun(number: number): SegmentSpan | undefined {
    return this.#segment("WHERE runs_before < ? ORDER BY last_seq DESC", number);
  }

  /**
   * The `seq` through which segments have to go so that those before `byte` are gone, though none from `keptFrom` on.
   * Where it can, the cut does not part a user's message from its run.
   */
  findCut(byte: number, keptFrom: number): number | undefined {
    const cut =
      this.#segment("WHERE last_seq < ? AND end_byte >= ? AND NOT is_asked ORDER BY last_seq", keptFrom, byte) ??
      this.#segment("WHERE last_seq < ? AND end_byte >= ? ORDER BY last_seq", keptFrom, byte) ??
      this.#segment("WHERE last_seq < ? ORDER BY last_seq DESC", keptFrom);
    return cut?.lastSeq;
  }

  deleteSegments(through: number): void {
    this.#deleteRows("segments", through, segmentDocument);
  }

  #segment(clauses: string, ...values: number[]): SegmentSpan | undefined {
    return this.#sql
      .exec<SegmentSpan>(`SELECT ${SEGMENT_SPAN} FROM segments ${clauses} LIMIT 1`, ...values)
      .toArray()[0];
  }

  #deleteRows(table: "batches" | "segments", through: number, documentOf: (lastSeq: number) => string): void {
    const query = `SELECT last_seq AS lastSeq FROM ${table} WHERE last_seq <= ? AND body IS NULL`;
    for (const { lastSeq } of this.#sql.exec<{ lastSeq: number }>(query, through).toArray()) {
      this.#sql.exec("DELETE FROM documents WHERE name = ?", documentOf(lastSeq));
    }
    this.#sql.exec(`DELETE FROM ${table} WHERE last_seq <= ?`, through);
  }
}
