// The relay's own `Log` on Node's SQLite, in memory.

import { DatabaseSync } from "node:sqlite";
import { settingsOf } from "../../src/base/settings.ts";
import { Log } from "../../src/relay/log/log.ts";

/** Stands in for a Durable Object's storage. `rowsRead` counts the rows that queries have given. */
export function memoryStorage() {
  const db = new DatabaseSync(":memory:");
  const prepared = new Map();
  const toColumn = ([name, value]) => [name, value instanceof Uint8Array ? value.slice().buffer : value];
  const storage = {
    db,
    rowsRead: 0,
    sql: {
      exec(query, ...values) {
        if (query.includes(";")) return db.exec(query);
        if (!prepared.has(query)) prepared.set(query, db.prepare(query));
        const rows = prepared.get(query).all(...values);
        storage.rowsRead += rows.length;
        return { toArray: () => rows.map((row) => Object.fromEntries(Object.entries(row).map(toColumn))) };
      },
    },
    transactionSync(work) {
      db.exec("BEGIN");
      try {
        work();
        db.exec("COMMIT");
      } catch (error) {
        db.exec("ROLLBACK");
        throw error;
      }
    },
  };
  return storage;
}

export const openLog = (storage, vars = {}) => new Log(storage, settingsOf(vars));
