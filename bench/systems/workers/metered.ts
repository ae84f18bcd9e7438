// The relay, with a count at /meter of what Cloudflare bills for its Hubs. Local objects all share this module.

import { app, Hub as RelayHub } from "relay";

export { Edge } from "relay";

/** Cloudflare bills twenty incoming WebSocket messages as one request. */
const REQUESTS_BY_METHOD: Record<string, number> = { constructor: 0, webSocketMessage: 1 / 20 };

const meter = { rows: 0, requests: 0, wakes: {} as Record<string, number> };

/** Calls `note` with the result of each call of a method. */
function watch<Result>(owner: object, name: string, note: (result: Result) => void): void {
  const method: unknown = Object.getOwnPropertyDescriptor(owner, name)?.value ?? Reflect.get(owner, name);
  if (typeof method !== "function") return;
  Reflect.set(owner, name, function (this: unknown, ...args: unknown[]) {
    const result = method.apply(this, args);
    note(result);
    return result;
  });
}

for (const name of Object.getOwnPropertyNames(RelayHub.prototype)) {
  const requests = REQUESTS_BY_METHOD[name] ?? 1;
  if (requests > 0) watch(RelayHub.prototype, name, () => (meter.requests += requests));
}

export class Hub extends RelayHub {
  constructor(ctx: DurableObjectState, env: Cloudflare.Env) {
    const { name = "" } = ctx.id;
    meter.wakes[name] = (meter.wakes[name] ?? 0) + 1;
    watch(ctx.storage.sql, "exec", ({ rowsWritten }: { rowsWritten: number }) => (meter.rows += rowsWritten));
    watch(ctx.storage, "setAlarm", () => meter.rows++);
    super(ctx, env);
  }
}

export default {
  fetch: (request, env, ctx) => (request.url.endsWith("/meter") ? Response.json(meter) : app.fetch(request, env, ctx)),
} satisfies ExportedHandler;
