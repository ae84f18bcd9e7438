// A user's conversations are the notes of a stream of the user's own: a title under each chat's id. Every message
// renews its conversation's note, so the note expires when the conversation does.

import type { ChatSummary } from "../../client/chat/types.ts";
import type { UserMessage } from "../../events/types.ts";
import type { Relay } from "../relay.ts";
import { digestOf } from "./digest.ts";
import type { Visitor } from "./types.ts";

const TITLE_CHARS = 80;

const listOf = async (userId: string): Promise<string> => `chats:${await digestOf(userId)}`;

export async function listChats(relay: Relay, userId: string): Promise<ChatSummary[]> {
  const { notes } = await relay.notes<string>(await listOf(userId));
  const chats = notes.map(({ key: id, value: title, updatedAt }) => ({ id, title, updatedAt }));
  return chats.reverse().sort((one, other) => other.updatedAt - one.updatedAt);
}

/** Moves a conversation to the top. One that is not listed yet gets its title from `message`. */
export async function touchChat(relay: Relay, { userId, chatId }: Visitor, message?: UserMessage): Promise<void> {
  const list = await listOf(userId);
  const { existed } = await relay.changeNote(list, { key: chatId });
  if (message && !existed) await relay.changeNote(list, { key: chatId, value: titleOf(message) });
}

export async function unlistChat(relay: Relay, { userId, chatId }: Visitor): Promise<void> {
  await relay.changeNote(await listOf(userId), { key: chatId, value: null });
}

function titleOf({ text, files }: UserMessage): string {
  const start = (text.trim() || files?.[0]?.filename || "A file").slice(0, 10 * TITLE_CHARS);
  const letters = [...start.replace(/\s+/g, " ")];
  return letters.length > TITLE_CHARS ? `${letters.slice(0, TITLE_CHARS - 1).join("")}…` : letters.join("");
}
