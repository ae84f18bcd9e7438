import { useState } from "react";

const SUGGESTIONS = [
  ["What is the weather in Lisbon?", "Calls a tool on the backend"],
  ["Book a table for two tonight", "Asks for your approval"],
  ["Tell me a long story", "Gives you time to reload or stop"],
] as const;

export function Header() {
  const startOver = () => location.assign(`?chat=${Math.random().toString(36).slice(2)}`);
  return (
    <header>
      <h1>Relay chat</h1>
      <a className="button" href={location.href} target="_blank" rel="noreferrer">
        Second tab
      </a>
      <button type="button" onClick={startOver}>
        New chat
      </button>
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
        if (isBusy || !text.trim()) return;
        onSend(text.trim());
        setText("");
      }}
    >
      <input
        aria-label="Message"
        placeholder="Ask the agent"
        value={text}
        onChange={(event) => setText(event.target.value)}
      />
      {isBusy ? (
        <button key="stop" type="button" className="primary" onClick={onStop}>
          Stop
        </button>
      ) : (
        <button key="send" type="submit" className="primary" disabled={!text.trim()}>
          Send
        </button>
      )}
    </form>
  );
}
