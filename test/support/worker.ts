// The relay, with routes under /_test that reach inside its objects.

import { app, Edge as RelayEdge, Hub as RelayHub } from "../../src/index.ts";

const inspectable = (Base) =>
  class extends Base {
    crash() {
      this.ctx.abort("Aborted by a test.");
    }
    sql(query, ...values) {
      return this.ctx.storage.sql.exec(query, ...values).toArray();
    }
    alarmTime() {
      return this.ctx.storage.getAlarm();
    }
    dump() {
      const hex = (value) => (value instanceof ArrayBuffer ? { hex: new Uint8Array(value).toHex() } : value);
      const tables = this.sql("SELECT name, sql FROM sqlite_master WHERE type = 'table' AND substr(name, 1, 1) != '_'");
      return tables.map(({ name, sql }) => ({
        name,
        sql,
        rows: this.sql(`SELECT * FROM ${name}`).map((row) => Object.values(row).map(hex)),
      }));
    }
    restore(tables) {
      for (const { name, sql, rows } of tables) {
        this.sql(sql);
        for (const row of rows) {
          this.sql(
            `INSERT INTO ${name} VALUES (${row.map(() => "?")})`,
            ...row.map((value) => (value?.hex ? Uint8Array.fromHex(value.hex) : value)),
          );
        }
      }
    }
    cutLinks() {
      for (const socket of this.ctx.getWebSockets("edge")) socket.close(1011);
    }
  };

export class Hub extends inspectable(RelayHub) {}
export class Edge extends inspectable(RelayEdge) {}

export default {
  async fetch(request, env, ctx) {
    if (new URL(request.url).pathname !== "/_test") return app.fetch(request, env, ctx);
    const { binding, name, method, args } = await request.json();
    const object = env[binding].getByName(name);
    const result = await object[method](...args).catch((error) => {
      if (method !== "crash") throw error;
    });
    return Response.json(result ?? null);
  },
};
