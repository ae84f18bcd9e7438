import type { ComponentChildren, VNode } from "preact";
import { clipped, words } from "./format.ts";

export type Tone = "good" | "busy" | "warn" | "bad" | "plain";

interface Children {
  children?: ComponentChildren;
}

const STATUSES_BY_TONE: [Tone, string[]][] = [
  ["good", ["completed", "approved"]],
  ["busy", ["created", "queued", "in_progress", "starting", "streaming", "following"]],
  ["warn", ["requires_action", "waiting", "recovering", "incomplete", "cancelling"]],
  ["bad", ["failed", "expired", "denied"]],
];

export const toneOf = (status: string): Tone =>
  STATUSES_BY_TONE.find(([, statuses]) => statuses.includes(status))?.[0] ?? "plain";

export function Badge({ status }: { status: string }): VNode {
  return <span class={`badge ${toneOf(status)}`}>{words(status)}</span>;
}

export function Alert({ tone = "bad", title, children }: { tone?: Tone; title?: string } & Children): VNode {
  return (
    <div class={`alert ${tone}`} role={tone === "bad" ? "alert" : "status"}>
      {title && <strong>{title}</strong>}
      {children}
    </div>
  );
}

export function Empty({ title, children }: { title: string } & Children): VNode {
  return (
    <div class="empty">
      <strong>{title}</strong>
      {children}
    </div>
  );
}

export function Panel({ name, aside, children }: { name: string; aside?: ComponentChildren } & Children): VNode {
  return (
    <section class={`panel ${name.toLowerCase()}`} aria-label={name}>
      <header>
        <h2>{name}</h2>
        {aside}
      </header>
      {children}
    </section>
  );
}

export function Field({ label, hint, children }: { label: string; hint?: ComponentChildren } & Children): VNode {
  return (
    // biome-ignore lint/a11y/noLabelWithoutControl: the control is the child.
    <label class="field">
      <span>{label}</span>
      {children}
      {hint && <small>{hint}</small>}
    </label>
  );
}

export function Checkbox({ name, checked, children }: { name: string; checked?: boolean } & Children): VNode {
  return (
    <label class="checkbox">
      <input type="checkbox" name={name} defaultChecked={checked} />
      {children}
    </label>
  );
}

/** The only place where an address from an agent becomes a link, and only if it is http or https. */
export function SafeLink({ url, fallback, children }: { url: unknown; fallback?: string } & Children): VNode {
  if (typeof url !== "string" || !/^https?:\/\//i.test(url) || !URL.canParse(url)) return <>{fallback ?? children}</>;
  return (
    <a href={url} title={url} target="_blank" rel="noopener noreferrer">
      {children}
    </a>
  );
}

const JSON_TOKEN = /("(?:[^"\\\n]|\\.)*"?:?)/;

/** JSON with its keys and strings coloured. Text that is no JSON, or only its beginning, is shown as it is. */
export function Code({ text }: { text: string }): VNode {
  const pieces = /^\s*[[{]/.test(text) ? clipped(text).split(JSON_TOKEN) : [clipped(text)];
  return (
    <pre class="code">
      {pieces.map((piece, at) =>
        at % 2 ? <span class={piece.endsWith(":") ? "key" : "string"}>{piece}</span> : piece,
      )}
    </pre>
  );
}

interface Option<T> {
  label: string;
  options: Record<T & string, ComponentChildren>;
  value: T;
  onChange(value: T): void;
}

/** Radio buttons underneath, so that the arrow keys work. */
export function Segments<T extends string>({ label, options, value, onChange }: Option<T>): VNode {
  return (
    <fieldset class={`segments ${label.toLowerCase()}`} aria-label={label}>
      {(Object.keys(options) as T[]).map((option) => (
        <label key={option}>
          <input type="radio" name={label} checked={option === value} onChange={() => onChange(option)} />
          {options[option]}
        </label>
      ))}
    </fieldset>
  );
}
