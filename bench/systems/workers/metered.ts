// The relay, with a count at /meter of what Cloudflare bills for its Hubs.

import { app, Hub as RelayHub } from "relay";
import { countRequests, countWrites, meter } from "./meter.ts";

export { Edge } from "relay";

countRequests(RelayHub.prototype);

export class Hub extends RelayHub {
  constructor(ctx: DurableObjectState, env: Cloudflare.Env) {
    countWrites(ctx);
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
