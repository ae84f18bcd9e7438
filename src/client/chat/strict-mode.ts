// In development, React's StrictMode does two things that a connection has to survive. It runs each effect's cleanup
// and then the effect again, so a chat is disposed although it stays in use. And it calls a hook's factory twice and
// drops one result, which nothing ever disposes. `useChat` registers with its chat whenever it is mounted, and that
// tells both: this chat is in use, and its twin is not.

import type { UiChat } from "./types.ts";

interface Switch {
  connect(): void;
  disconnect(): void;
}

/** The chats that this task has made and that are not mounted, by their conversation. */
const justMade = new Map<string, Set<Switch>>();

/** Connects the chat whenever `useChat` mounts it, and disconnects the unused ones that were made along with it. */
export function followMounts(chat: UiChat, conversation: string, own: Switch): void {
  const register = chat["~registerMessagesCallback"];
  if (!register) return;
  const twins = justMade.get(conversation) ?? new Set();
  justMade.set(conversation, twins.add(own));
  queueMicrotask(() => justMade.delete(conversation));

  chat["~registerMessagesCallback"] = (...args) => {
    twins.delete(own);
    for (const twin of twins) twin.disconnect();
    twins.clear();
    own.connect();
    return register.apply(chat, args);
  };
}
