import type { ComponentChildren, VNode } from "preact";
import type { Citation, Part, ReasoningPart, TextPart, ToolPart } from "../../client/index.ts";
import { Badge, Code, SafeLink } from "../widgets/basics.tsx";
import { words } from "../widgets/format.ts";
import { type Decorate, Markdown } from "../widgets/markdown.tsx";

export function PartView({ part }: { part: Part }): VNode {
  if (part.type === "text") return <Message {...part} />;
  return part.type === "tool" ? <Tool {...part} /> : <Reasoning {...part} />;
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
          {words(type)}: <SafeLink url={url}>{fileId ?? url?.slice(0, 200)}</SafeLink>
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

function Tool({ call, status }: ToolPart): VNode {
  const rows = { Input: call.arguments, Output: call.output, Details: call.details && JSON.stringify(call.details) };
  return (
    <details class="tool" open>
      <summary>
        <code>{call.name ?? call.type}</code>
        <span>{call.name && call.type}</span>
        <Badge status={status} />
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
    </details>
  );
}
