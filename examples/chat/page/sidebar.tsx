import { type ChatSummary, deleteChat, listChats } from "agent-stream-relay/client";
import { type MouseEvent, useCallback, useEffect, useRef, useState } from "react";
import { addressOf } from "./address.ts";
import { Icon } from "./frame.tsx";

/** The user's conversations. They are read again when the tab gets the focus, as another tab may have changed them. */
export function useChatList() {
  const [chats, setChats] = useState<ChatSummary[]>();
  const [problem, setProblem] = useState<string>();
  const latestRead = useRef(0);

  const refresh = useCallback(async () => {
    const read = ++latestRead.current;
    const listed = await listChats().catch(() => undefined);
    if (read !== latestRead.current) return;
    if (listed) setChats(listed);
    setProblem(listed ? undefined : "The list could not be loaded.");
  }, []);

  useEffect(() => {
    addEventListener("focus", refresh);
    return () => removeEventListener("focus", refresh);
  }, [refresh]);

  /** Resolves with whether the conversation is gone. */
  async function remove(id: string): Promise<boolean> {
    try {
      await deleteChat({ id });
    } catch (error) {
      setProblem(`It was not deleted. ${(error as Error).message}`);
      return false;
    }
    await refresh();
    return true;
  }
  return { chats, problem, refresh, remove };
}

interface Props {
  list: ReturnType<typeof useChatList>;
  openId: string;
  /** Matters on a narrow screen, where the sidebar lies over the conversation. */
  isShown: boolean;
  onOpen(id?: string): void;
  onHide(): void;
}

export function Sidebar({ list, openId, isShown, onOpen, onHide }: Props) {
  function open(id?: string) {
    onOpen(id);
    onHide();
  }
  function follow(event: MouseEvent, id: string) {
    if (event.metaKey || event.ctrlKey || event.shiftKey) return;
    event.preventDefault();
    open(id);
  }
  async function remove({ id, title }: ChatSummary) {
    if (!confirm(`Delete “${title}”?`)) return;
    if ((await list.remove(id)) && id === openId) onOpen();
  }
  return (
    <>
      {isShown && <button type="button" className="backdrop" aria-label="Close the list" onClick={onHide} />}
      <nav aria-label="Conversations" className={isShown ? "shown" : undefined}>
        <h1>Relay chat</h1>
        <button type="button" className="new" onClick={() => open()}>
          <Icon name="plus" /> New chat
        </button>
        {list.problem && <p className="problem">{list.problem}</p>}
        {list.chats?.length === 0 && <p>Your conversations will be listed here.</p>}
        <ul>
          {list.chats?.map((chat) => (
            <li key={chat.id} aria-current={chat.id === openId ? "page" : undefined}>
              <a href={addressOf(chat.id)} onClick={(event) => follow(event, chat.id)}>
                <span>{chat.title}</span>
                <time>{when(chat.updatedAt)}</time>
              </a>
              <button type="button" className="icon" aria-label={`Delete ${chat.title}`} onClick={() => remove(chat)}>
                <Icon name="bin" />
              </button>
            </li>
          ))}
        </ul>
      </nav>
    </>
  );
}

function when(time: number): string {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString(undefined, isToday ? { timeStyle: "short" } : { dateStyle: "medium" });
}
