import { Chat, useChat } from "@ai-sdk/react";
import { connectChat } from "agent-stream-relay/client";
import { useEffect, useMemo, useSyncExternalStore } from "react";
import { Composer, Header, Welcome } from "./frame.tsx";
import { Failure, Message, Older, Queued } from "./messages.tsx";

interface Props {
  id: string;
  title: string | undefined;
  /** Called when an answer begins or ends, which may have changed the list of conversations. */
  onActivity(): void;
  onMenu(): void;
}

export function ChatPane({ id, title, onActivity, onMenu }: Props) {
  const chat = useMemo(() => connectChat(Chat, { id, pageSize: 20 }), [id]);
  useEffect(() => () => void chat.dispose(), [chat]);
  const { messages, status, error, sendMessage, regenerate, stop, addToolApprovalResponse } = useChat({ chat });
  const { isLoading, isReconnecting, hasOlder, queued } = useSyncExternalStore(chat.subscribe, chat.getSnapshot);

  useEffect(() => {
    if (status !== "submitted") onActivity();
  }, [status, onActivity]);

  const isBusy = status === "submitted" || status === "streaming";
  const isEmpty = messages.length === 0 && queued.length === 0 && !error;
  function send(text: string) {
    // A reversed column has its end at 0.
    document.querySelector("main")?.scrollTo({ top: 0 });
    return sendMessage({ text });
  }
  return (
    <div className="pane">
      <Header title={title ?? (isEmpty && !isLoading ? "New chat" : "")} {...{ isReconnecting, onMenu }} />
      <main>
        {isEmpty && isLoading && <output className="loading">Loading the conversation</output>}
        {isEmpty && !isLoading && <Welcome onPick={send} />}
        {!isEmpty && (
          <div role="log" aria-busy={isBusy}>
            {hasOlder && <Older key={`before ${messages[0]?.id}`} onLoad={chat.loadOlder} />}
            {messages.map((message) => (
              <Message
                key={message.id}
                message={message}
                hasAlert={error !== undefined && message === messages.at(-1)}
                onDecide={addToolApprovalResponse}
              />
            ))}
            {isBusy && <div className="typing" />}
            {error && <Failure reason={error.message} onRetry={() => regenerate()} />}
            {queued.map((message) => (
              <Queued key={message.id} message={message} onResend={chat.resend} onDiscard={chat.discard} />
            ))}
          </div>
        )}
      </main>
      <Composer isBusy={isBusy} onSend={send} onStop={stop} />
    </div>
  );
}
