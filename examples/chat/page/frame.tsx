import { useState } from "react";

const SUGGESTIONS = [
  ["What is the weather in Lisbon?", "Calls a tool on the backend"],
  ["Book a table for two tonight", "Asks for your approval"],
  ["Tell me a long story", "Gives you time to reload or stop"],
] as const;

const ICONS = {
  menu: "M4 7h16M4 12h16M4 17h16",
  plus: "M12 5v14M5 12h14",
  bin: "M5 7h14M10 7V4h4v3M7 7l1 13h8l1-13",
};

export function Icon({ name }: { name: keyof typeof ICONS }) {
  return (
    <svg viewBox="0 0 24 24" aria-hidden="true">
      <path d={ICONS[name]} />
    </svg>
  );
}

export function Header({ title, isReconnecting, onMenu }: { title: string; isReconnecting: boolean; onMenu(): void }) {
  return (
    <header>
      <button type="button" className="icon menu" aria-label="Conversations" onClick={onMenu}>
        <Icon name="menu" />
      </button>
      <h2>{title}</h2>
      {isReconnecting ? (
        <output className="reconnecting">Reconnecting</output>
      ) : (
        <a className="button" href={location.href} target="_blank" rel="noreferrer">
          Second tab
        </a>
      )}
    </header>
  );
}

export function Welcome({ onPick }: { onPick(text: string): void }) {
  return (
    <section className="welcome">
      <h2>One conversation, in every tab</h2>
      <p>Ask something, then reload in mid-answer or open a second tab. Nothing is lost, and nothing comes twice.</p>
      {SUGGESTIONS.map(([text, hint]) => (
        <button type="button" className="suggestion" key={text} onClick={() => onPick(text)}>
          {text}
          <small>{hint}</small>
        </button>
      ))}
    </section>
  );
}

export function Composer({ isBusy, onSend, onStop }: { isBusy: boolean; onSend(text: string): void; onStop(): void }) {
  const [text, setText] = useState("");
  return (
    <form
      onSubmit={(event) => {
        event.preventDefault();
        if (!text.trim()) return;
        onSend(text.trim());
        setText("");
      }}
    >
      <input
        aria-label="Message"
        placeholder={isBusy ? "Add a message" : "Ask the agent"}
        value={text}
        onChange={(event) => setText(event.target.value)}
      />
      {isBusy && (
        <button type="button" onClick={onStop}>
          Stop
        </button>
      )}
      <button type="submit" className="primary" disabled={!text.trim()}>
        {isBusy ? "Queue" : "Send"}
      </button>
    </form>
  );
}
