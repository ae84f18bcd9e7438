import { Chat, useChat } from "@ai-sdk/react";
import { connectChat } from "agent-stream-relay/client";
import { createRoot } from "react-dom/client";
import { Composer, Header, Welcome } from "./frame.tsx";
import { Conversation } from "./messages.tsx";
import "./style.css";

const chat = connectChat(Chat, { id: new URLSearchParams(location.search).get("chat") ?? "first" });

function App() {
  const { messages, status, error, sendMessage, regenerate, stop, addToolApprovalResponse } = useChat({ chat });
  const isBusy = status === "submitted" || status === "streaming";
  const send = (text: string) => sendMessage({ text });
  return (
    <>
      <Header />
      <main>
        {messages.length === 0 && !error ? (
          <Welcome onPick={send} />
        ) : (
          <Conversation {...{ messages, isBusy, error }} onDecide={addToolApprovalResponse} onRetry={regenerate} />
        )}
      </main>
      <Composer isBusy={isBusy} onSend={send} onStop={stop} />
    </>
  );
}

createRoot(document.body).render(<App />);
