import { StrictMode, useState } from "react";
import { createRoot } from "react-dom/client";
import { useChatId } from "./address.ts";
import { ChatPane } from "./chat.tsx";
import { Sidebar, useChatList } from "./sidebar.tsx";
import "./style.css";

function App() {
  const [id, open] = useChatId();
  const list = useChatList();
  const [isMenuOpen, setMenuOpen] = useState(false);
  const title = list.chats?.find((chat) => chat.id === id)?.title;
  return (
    <>
      <Sidebar list={list} openId={id} onOpen={open} isShown={isMenuOpen} onHide={() => setMenuOpen(false)} />
      <ChatPane key={id} id={id} title={title} onActivity={list.refresh} onMenu={() => setMenuOpen(true)} />
    </>
  );
}

createRoot(document.body).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
