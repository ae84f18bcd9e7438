import { useSignal } from "@preact/signals";
import type { ComponentChildren, VNode } from "preact";
import type { Citation, ReasoningPart, RelayEvent, TextPart, UserMessage } from "../../../client/index.ts";
import type { AppEvents, Row, SubagentRows, ToolRow } from "../../model/shown-runs.ts";
import { Badge, Code, SafeLink } from "../../widgets/basics.tsx";
import { clipped, words } from "../../widgets/format.ts";
import { Latest } from "../../widgets/lists.tsx";
import { type Decorate, Markdown } from "../../widgets/markdown.tsx";

const PREVIEW_CHARS = 200;

export function Rows({ rows, noun }: { rows: Row[]; noun: string }): VNode {
  return (
    <Latest items={rows} page={50} noun={noun}>
      {(row) => <RowView row={row} />}
    </Latest>
  );
}

function RowView({ row }: { row: Row }): VNode {
  if (!("type" in row)) return <Asked {...row} />;
  if (row.type === "app") return <Published {...row} />;
  if (row.type === "subagent") return <SubagentWork {...row} />;
  if (row.type === "text") return <Message {...row} />;
  return row.type === "tool" ? <Tool {...row} /> : <Reasoning {...row} />;
}

/** What a user typed is no Markdown, so it is shown as it was written. */
export function Asked({ text, userId, files = [], isQueued }: UserMessage & { isQueued?: boolean }): VNode {
  return (
    <div class={`message user ${isQueued ? "queued" : ""}`}>
      <small>
        {userId ?? "User"}
        {isQueued && " · queued"}
      </small>
      <p dir="auto">{clipped(text)}</p>
      {files.map(({ filename, fileId, url, mediaType }) => (
        <p class="file">
          File: <SafeLink url={url}>{(filename ?? fileId ?? url ?? mediaType)?.slice(0, PREVIEW_CHARS)}</SafeLink>
        </p>
      ))}
    </div>
  );
}

function Published({ events }: AppEvents): VNode {
  return (
    <div class="published">
      <Latest items={events} page={5} noun="app events">
        {(event) => <AppEvent event={event} />}
      </Latest>
    </div>
  );
}

function AppEvent({ event: { kind, data } }: { event: RelayEvent }): VNode {
  const isOpen = useSignal(false);
  return (
    <details class="kind-app" onToggle={(toggle) => (isOpen.value = toggle.currentTarget.open)}>
      <summary>
        <code>{kind}</code> <code>{JSON.stringify(data)?.slice(0, PREVIEW_CHARS)}</code>
      </summary>
      {isOpen.value && <Code text={JSON.stringify(data, null, 2)} />}
    </details>
  );
}

function Message({ role, text, status, citations, files }: TextPart): VNode {
  const sources = [...new Map(citations.map((citation) => [sourceOf(citation), citation])).values()];
  return (
    <div class={`message ${role === "user" ? "user" : ""}`} aria-busy={status === "in_progress"}>
      <Markdown text={text} decorate={numberMarkers(citations, sources)} />
      {sources.length > 0 && (
        <ol class="sources" aria-label="Sources">
          {sources.map(({ url, title, fileId, quote }) => (
            <li title={quote}>
              <SafeLink url={url} fallback={[title, url ?? fileId].filter(Boolean).join(" · ")}>
                {title || url}
              </SafeLink>
            </li>
          ))}
        </ol>
      )}
      {files.map(({ type, url, fileId }) => (
        <p class="file">
          {words(type)}: <SafeLink url={url}>{fileId ?? url?.slice(0, PREVIEW_CHARS)}</SafeLink>
        </p>
      ))}
    </div>
  );
}

const sourceOf = ({ url, fileId, title }: Citation): string | undefined => url ?? fileId ?? title;

const MARKER = /(【[^【】]*】)/;

/** Puts the number of its source in the place of each marker, such as `【3:0†source】`. */
function numberMarkers(citations: Citation[], sources: Citation[]): Decorate {
  const footnote = (marker: string): ComponentChildren => {
    const citation = citations.find(({ text }) => text === marker);
    if (!citation) return marker;
    const number = sources.findIndex((source) => sourceOf(source) === sourceOf(citation)) + 1;
    return (
      <sup>
        <SafeLink url={citation.url}>{number}</SafeLink>
      </sup>
    );
  };
  return (text) =>
    citations.length ? text.split(MARKER).map((piece, at) => (at % 2 ? footnote(piece) : piece)) : text;
}

function Reasoning({ text }: ReasoningPart): VNode {
  return (
    <details class="reasoning" open>
      <summary>Reasoning</summary>
      <Markdown text={text} />
    </details>
  );
}

function SubagentWork({ subagent: { id, name = id }, rows }: SubagentRows): VNode {
  return (
    <details class="subagent" open>
      <summary>Sub-agent {name}</summary>
      <div class="work">
        <Rows rows={rows} noun="parts" />
      </div>
    </details>
  );
}

function Tool({ call, status, subagents = [] }: ToolRow): VNode {
  const { isError, ...details } = call.details ?? {};
  const rows = {
    Input: call.arguments,
    [isError ? "Error" : "Output"]: call.output,
    Details: Object.keys(details).length > 0 ? JSON.stringify(details) : undefined,
  };
  return (
    <details class="tool" open>
      <summary>
        <code>{call.name ?? call.type}</code>
        <span>{call.name && call.type}</span>
        {call.approved !== undefined && <Badge status={call.approved ? "approved" : "denied"} />}
        <Badge status={isError ? "failed" : status} />
      </summary>
      <dl>
        {Object.entries(rows).map(
          ([label, text]) =>
            text && (
              <div key={label}>
                <dt>{label}</dt>
                <dd>
                  <Code text={text} />
                </dd>
              </div>
            ),
        )}
      </dl>
      {subagents.map((work) => (
        <SubagentWork key={work.id} {...work} />
      ))}
    </details>
  );
}
