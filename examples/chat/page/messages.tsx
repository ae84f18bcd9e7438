import type { UIMessage } from "@ai-sdk/react";
import type { WaitingMessage } from "agent-stream-relay/client";
import { memo, useEffect, useRef } from "react";

type Part = UIMessage["parts"][number];
type ToolPart = Extract<Part, { toolCallId: string }>;
type Decide = (decision: { id: string; approved: boolean }) => void;

const LABELS: Record<ToolPart["state"], string> = {
  "input-streaming": "Running",
  "input-available": "Running",
  "approval-requested": "Needs approval",
  "approval-responded": "Answered",
  "output-available": "Done",
  "output-denied": "Denied",
  "output-error": "Failed",
};

interface MessageProps {
  message: UIMessage;
  /** The chat's own error stands under this message, with a way to try again. */
  hasAlert: boolean;
  onDecide: Decide;
}

/** Only the message that is being written is rendered again with each delta. */
export const Message = memo(({ message, hasAlert, onDecide }: MessageProps) => {
  const { error } = (message.metadata ?? {}) as { error?: { message: string } };
  return (
    <article className={message.role}>
      {message.parts.map((part, index) => (
        // biome-ignore lint/suspicious/noArrayIndexKey: Parts have no id, and are only ever appended.
        <MessagePart key={index} part={part} onDecide={onDecide} />
      ))}
      {error && !hasAlert && <div className="failure">{error.message}</div>}
    </article>
  );
});

export function Failure({ reason, onRetry }: { reason: string; onRetry(): void }) {
  return (
    <div role="alert" className="failure">
      {reason}
      <button type="button" onClick={onRetry}>
        Try again
      </button>
    </div>
  );
}

interface QueuedProps {
  message: WaitingMessage;
  onResend(id: string): void;
  onDiscard(id: string): void;
}

export function Queued({ message: { id, text, error }, onResend, onDiscard }: QueuedProps) {
  return (
    <div className={error ? "queued unsent" : "queued"}>
      <p>{text}</p>
      <small>{error ? `Not sent. ${error.message}` : "Queued"}</small>
      {error && (
        <footer>
          <button type="button" onClick={() => onDiscard(id)}>
            Discard
          </button>
          <button type="button" onClick={() => onResend(id)}>
            Send again
          </button>
        </footer>
      )}
    </div>
  );
}

/** Stands above the first message, and loads the turns before it as soon as it is scrolled into view. */
export function Older({ onLoad }: { onLoad(): void }) {
  const marker = useRef<HTMLOutputElement>(null);
  useEffect(() => {
    const observer = new IntersectionObserver((entries) => entries.at(-1)?.isIntersecting && onLoad());
    if (marker.current) observer.observe(marker.current);
    return () => observer.disconnect();
  }, [onLoad]);
  return (
    <output ref={marker} className="loading">
      Loading earlier messages
    </output>
  );
}

function MessagePart({ part, onDecide }: { part: Part; onDecide: Decide }) {
  if (part.type === "text") return <p>{part.text}</p>;
  if ("toolCallId" in part) return <ToolCall part={part} onDecide={onDecide} />;
  if (part.type === "file" && part.mediaType.startsWith("image/")) return <img src={part.url} alt={part.filename} />;
  return part.type === "source-url" ? <a href={part.url}>{part.title ?? part.url}</a> : null;
}

function ToolCall({ part, onDecide }: { part: ToolPart; onDecide: Decide }) {
  const isApproved = part.state === "output-available" && part.approval;
  return (
    <section className={`tool ${part.state}`}>
      <h3>
        <code>{part.type.replace(/^tool-/, "")}</code>
        <span>{isApproved ? "Approved" : LABELS[part.state]}</span>
      </h3>
      <Fields value={part.input} />
      {part.state === "output-available" && <Fields value={part.output} />}
      {part.state === "output-error" && <Fields value={{ error: part.errorText }} />}
      {part.state === "approval-requested" && (
        <footer>
          <button type="button" onClick={() => onDecide({ id: part.approval.id, approved: false })}>
            Deny
          </button>
          <button type="button" className="primary" onClick={() => onDecide({ id: part.approval.id, approved: true })}>
            Approve
          </button>
        </footer>
      )}
    </section>
  );
}

function Fields({ value }: { value: unknown }) {
  if (value === undefined || value === null) return null;
  return (
    <dl>
      {Object.entries(typeof value === "object" ? value : { value }).map(([name, field]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd>{typeof field === "string" ? field : JSON.stringify(field)}</dd>
        </div>
      ))}
    </dl>
  );
}
