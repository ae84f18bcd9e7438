// A chat app on the relay, as the guide builds it. `bench/peers/agents.ts` is the same app on Cloudflare's `agents`.

import { env } from "cloudflare:workers";
import { app, Hub as RelayHub } from "../../../src/index.ts";
import type { RelayEnv } from "../../../src/relay/objects/env.ts";
import { createChat, createRelay } from "../../../src/server/workerd.ts";
import { countWrites, meter, storedIn } from "./meter.ts";

export { Edge } from "../../../src/index.ts";

type Env = RelayEnv & { CONTEXT_TURNS: number };

export class Hub extends RelayHub {
  constructor(ctx: DurableObjectState, env: Env) {
    countWrites(ctx);
    super(ctx, env);
  }

  storedBytes(): object {
    return storedIn(this.ctx);
  }
}

const chat = createChat(createRelay(env as Env), {
  user: () => "user",
  history: (env as Env).CONTEXT_TURNS,
  run: ({ messages }) => ({ upstream: "model", path: "/chat/completions", body: { model: "model", messages } }),
  tools: { store: () => "Stored. ".repeat(25) },
});

export default {
  async fetch(request, env, ctx) {
    const { pathname, searchParams } = new URL(request.url);
    if (pathname === "/meter") return Response.json(meter);
    if (pathname === "/size") {
      const hubs = env.HUB as unknown as DurableObjectNamespace<Hub>;
      return Response.json(await hubs.getByName(searchParams.get("stream") ?? "").storedBytes());
    }
    return pathname.startsWith("/api/chat") ? chat.fetch(request) : app.fetch(request, env, ctx);
  },
} satisfies ExportedHandler<Env>;
