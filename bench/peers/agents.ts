// A chat app on Cloudflare's `agents`, with its defaults. `bench/systems/workers/chat.ts` is the same app on the relay.

import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { AIChatAgent } from "@cloudflare/ai-chat";
import { getAgentByName, routeAgentRequest } from "agents";
import { convertToModelMessages, streamText } from "ai";
import { countWrites, meter, storedIn } from "../systems/workers/meter.ts";

interface Env {
  CHAT: DurableObjectNamespace<Chat>;
  MODEL_URL: string;
  CONTEXT_TURNS: number;
}

export class Chat extends AIChatAgent<Env> {
  constructor(ctx: DurableObjectState, env: Env) {
    countWrites(ctx);
    super(ctx, env);
  }

  async onChatMessage(): Promise<Response> {
    const model = createOpenAICompatible({ name: "model", baseURL: this.env.MODEL_URL })("model");
    const messages = await convertToModelMessages(this.messages.slice(-2 * this.env.CONTEXT_TURNS - 1));
    return streamText({ model, messages }).toUIMessageStreamResponse();
  }

  storedBytes(): object {
    return storedIn(this.ctx);
  }
}

export default {
  async fetch(request, env) {
    const { pathname, searchParams } = new URL(request.url);
    if (pathname === "/meter") return Response.json(meter);
    if (pathname === "/size") {
      const chat = await getAgentByName(env.CHAT, searchParams.get("chat") ?? "");
      return Response.json(await chat.storedBytes());
    }
    return (await routeAgentRequest(request, env)) ?? new Response(null, { status: 404 });
  },
} satisfies ExportedHandler<Env>;
