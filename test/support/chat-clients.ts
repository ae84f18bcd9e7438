// The stock clients of the chat formats, reading a response's text.

import { HttpAgent } from "@ag-ui/client";
import { DefaultChatTransport, readUIMessageStream } from "ai";

export const sseResponse = (text) => new Response(text, { headers: { "content-type": "text/event-stream" } });

/** As it would be after a trip over the wire: without keys that are undefined. */
export const plain = (value) => value && JSON.parse(JSON.stringify(value));

/** The message that the AI SDK builds, on top of `message` if one is given, and the errors that it reports. */
export async function readUi(text, message?) {
  const transport = new DefaultChatTransport({ fetch: async () => sseResponse(text) });
  const stream = await transport.reconnectToStream({ chatId: "chat" });
  const errors: string[] = [];
  let last = message;
  for await (last of readUIMessageStream({ stream, message, onError: (error) => errors.push(error.message) }));
  return { message: plain(last), errors };
}

/** Throws if the verifier of `HttpAgent` refuses the text. */
export async function readAgUi(text, initialMessages = []) {
  const agent = new HttpAgent({ url: "http://agent.test", initialMessages, fetch: async () => sseResponse(text) });
  const events: any[] = [];
  await agent.runAgent({}, { onEvent: ({ event }) => void events.push(event) });
  return { messages: plain(agent.messages), events };
}
