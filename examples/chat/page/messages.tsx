import type { UIMessage } from "@ai-sdk/react";

type Part = UIMessage["parts"][number];
type ToolPart = Extract<Part, { toolCallId: string }>;
type Decide = (decision: { id: string; approved: boolean }) => void;

interface Props {
  messages: UIMessage[];
  isBusy: boolean;
  error: Error | undefined;
  onDecide: Decide;
  onRetry(): void;
}

const LABELS: Record<ToolPart["state"], string> = {
  "input-streaming": "Running",
  "input-available": "Running",
  "approval-requested": "Needs approval",
  "approval-responded": "Answered",
  "output-available": "Done",
  "output-denied": "Denied",
  "output-error": "Failed",
};

export function Conversation({ messages, isBusy, error, onDecide, onRetry }: Props) {
  return (
    <div role="log" aria-busy={isBusy}>
      {messages.map(({ id, role, parts }) => (
        <article key={id} className={role}>
          {parts.map((part, index) => (
            // biome-ignore lint/suspicious/noArrayIndexKey: Parts have no id, and are only ever appended.
            <MessagePart key={index} part={part} onDecide={onDecide} />
          ))}
        </article>
      ))}
      {isBusy && <div className="typing" />}
      {error && (
        <div role="alert">
          {error.message}
          <button type="button" onClick={() => onRetry()}>
            Try again
          </button>
        </div>
      )}
    </div>
  );
}

function MessagePart({ part, onDecide }: { part: Part; onDecide: Decide }) {
  if (part.type === "text") return <p>{part.text}</p>;
  if ("toolCallId" in part) return <ToolCall part={part} onDecide={onDecide} />;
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
