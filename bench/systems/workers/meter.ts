// Counts what Cloudflare bills for a Worker's objects. Local objects all share this module.

/** Cloudflare bills twenty incoming WebSocket messages as one request. */
const REQUESTS_BY_METHOD: Record<string, number> = { constructor: 0, webSocketMessage: 1 / 20 };

export const meter = { rows: 0, bytes: 0, requests: 0, wakes: {} as Record<string, number> };

/** Calls `note` with the result and the arguments of each call of a method. */
function watch<Result>(owner: object, name: string, note: (result: Result, args: unknown[]) => void): void {
  const method: unknown = Object.getOwnPropertyDescriptor(owner, name)?.value ?? Reflect.get(owner, name);
  if (typeof method !== "function") return;
  Reflect.set(owner, name, function (this: unknown, ...args: unknown[]) {
    const result = method.apply(this, args);
    note(result, args);
    return result;
  });
}

const bytesOf = (value: unknown): number => (value as ArrayBuffer | null)?.byteLength ?? String(value ?? "").length;

export function countRequests(prototype: object): void {
  for (const name of Object.getOwnPropertyNames(prototype)) {
    const requests = REQUESTS_BY_METHOD[name] ?? 1;
    if (requests > 0) watch(prototype, name, () => (meter.requests += requests));
  }
}

export function countWrites({ id: { name = "" }, storage }: DurableObjectState): void {
  meter.wakes[name] = (meter.wakes[name] ?? 0) + 1;
  watch(storage.sql, "exec", ({ rowsWritten }: { rowsWritten: number }, [, ...values]) => {
    meter.rows += rowsWritten;
    if (rowsWritten > 0) for (const value of values) meter.bytes += bytesOf(value);
  });
  watch(storage, "setAlarm", () => meter.rows++);
  for (const keyValues of [storage, storage.kv]) watch(keyValues, "put", () => meter.rows++);
}

/** The bytes of an object's database, and of the values in its tables. */
export function storedIn({ storage: { sql } }: DurableObjectState): { database: number; values: number } {
  const tables = sql.exec("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB '_cf_*'").toArray();
  const values = tables.flatMap(({ name }) => [...sql.exec(`SELECT * FROM "${name}"`).raw()].flat());
  return { database: sql.databaseSize, values: values.reduce<number>((sum, value) => sum + bytesOf(value), 0) };
}
