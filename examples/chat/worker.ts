import { env } from "cloudflare:workers";
import { createChat, createRelay } from "agent-stream-relay/server";
import { getWeather } from "./weather.ts";

export { Edge, Hub } from "agent-stream-relay";

const chat = createChat(createRelay(env), {
  // Everyone is the same guest here. Return the id of the user who is signed in, or nothing to refuse the request.
  user: () => "guest",
  history: 20,
  run: ({ threadId, messages }) => ({
    upstream: "azure",
    path: threadId ? `/threads/${threadId}/runs` : "/threads/runs",
    body: threadId
      ? { assistant_id: env.AGENT_ID, additional_messages: messages.slice(-1) }
      : { assistant_id: env.AGENT_ID, thread: { messages } },
  }),
  tools: { get_weather: getWeather },
});

export default { fetch: chat.fetch };
