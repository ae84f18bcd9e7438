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

type Env = { HUB: DurableObjectNamespace<RelayHub> };

/** Makes the calls with which so many streams report so many runs each to the overview. */
async function report({ HUB }: Env, query: URLSearchParams): Promise<Response> {
  const reportRuns = async (_: unknown, stream: number): Promise<void> => {
    for (let left = Number(query.get("runs")); left > 0; left--) {
      const run = { stream: `bench-${stream}`, runId: crypto.randomUUID(), model: "model" };
      for (const status of ["in_progress", "completed"]) {
        await HUB.getByName("@overview").report([{ id: crypto.randomUUID(), run: { ...run, status } }], false);
      }
    }
  };
  await Promise.all(Array.from({ length: Number(query.get("streams")) }, reportRuns));
  return Response.json({});
}

export default {
  fetch(request, env, ctx) {
    const { pathname, searchParams } = new URL(request.url);
    if (pathname === "/report") return report(env, searchParams);
    return pathname === "/meter" ? Response.json(meter) : app.fetch(request, env, ctx);
  },
} satisfies ExportedHandler<Env>;
