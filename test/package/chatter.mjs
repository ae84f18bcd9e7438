// One turn with a tool through the installed `createChat`, read back with the installed client.

import { listChats, subscribe, transcript } from "agent-stream-relay/client";
import { createChat, createRelay } from "agent-stream-relay/server";

const [url, key, assistant_id] = process.argv.slice(2);
const api = "http://backend.test/api/chat";
const chat = createChat(createRelay({ url, key }), {
  user: () => "ada",
  run: (turn) => ({
    upstream: "azure",
    path: "/threads/runs",
    body: { assistant_id, thread: { messages: turn.messages } },
  }),
  tools: { double: ({ number }) => ({ twice: number * 2 }) },
});
const fetch = (address, init) => chat.fetch(new Request(address, init));

const messages = [{ id: "u1", role: "user", parts: [{ type: "text", text: "Double 21" }] }];
const body = JSON.stringify({ id: "sums", messages });
const response = await fetch(api, { method: "POST", headers: { "content-type": "application/json" }, body });
const streamed = await response.text();

const { stream, token } = await (await fetch(`${api}/sums/access`)).json();
const kinds = [];
for await (const { kind } of subscribe({ url, stream, token, until: "run" })) kinds.push(kind);
const { runs } = await transcript({ url, stream, token });
const chats = await listChats({ api, fetch });
console.log(JSON.stringify({ version: process.version, streamed, lastKind: kinds.at(-1), runs, chats }));
