// Markdown is only tokenized here. The tokens become elements and text nodes, so no HTML is ever parsed.
import { Lexer, type MarkedToken, type Token, type Tokens } from "marked";
import { type ComponentChildren, h, type VNode } from "preact";
import { SafeLink } from "./basics.tsx";

/** Gives plain text its final form, for example with citations in the place of their markers. */
export type Decorate = (text: string) => ComponentChildren;

/** A growing message is tokenized anew for each frame. Past this length it is shown as plain text. */
const MARKDOWN_CHARS = 30_000;
const DEEPEST = 24;

/** Plain text comes in blocks, so that the browser lays out only the one that grows. */
const PLAIN_BLOCK_CHARS = 4000;

type Inner = (tokens: Token[]) => ComponentChildren;
type Renderers = {
  [T in MarkedToken as T["type"]]?: (token: T, inner: Inner, decorate: Decorate) => ComponentChildren;
};

const cells = (tag: "th" | "td", row: Tokens.TableCell[], inner: Inner): VNode => (
  <tr>{row.map(({ align, tokens }) => h(tag, { style: { textAlign: align } }, inner(tokens)))}</tr>
);

/** A token without an entry, HTML above all, is shown as it was written. */
const RENDERERS: Renderers = {
  space: () => null,
  br: () => <br />,
  hr: () => <hr />,
  escape: ({ text }) => text,
  checkbox: ({ checked }) => (checked ? "☑ " : "☐ "),
  text: ({ tokens, text }, inner, decorate) => (tokens ? inner(tokens) : decorate(text)),
  paragraph: ({ tokens }, inner) => <p>{inner(tokens)}</p>,
  heading: ({ tokens, depth }, inner) => h(depth < 3 ? "h3" : "h4", {}, inner(tokens)),
  blockquote: ({ tokens }, inner) => <blockquote>{inner(tokens)}</blockquote>,
  strong: ({ tokens }, inner) => <strong>{inner(tokens)}</strong>,
  em: ({ tokens }, inner) => <em>{inner(tokens)}</em>,
  del: ({ tokens }, inner) => <del>{inner(tokens)}</del>,
  codespan: ({ text }) => <code>{text}</code>,
  code: ({ text }) => <pre class="code">{text}</pre>,
  list: ({ ordered, start, items }, inner) =>
    ordered ? <ol start={Number(start)}>{inner(items)}</ol> : <ul>{inner(items)}</ul>,
  list_item: ({ tokens }, inner) => <li>{inner(tokens)}</li>,
  link: ({ href, raw, tokens }, inner) => (
    <SafeLink url={href} fallback={raw}>
      {inner(tokens)}
    </SafeLink>
  ),
  // Loading an image would tell its host who is watching, and whatever the agent put in its address.
  image: ({ href, raw, text }) => (
    <SafeLink url={href} fallback={raw}>
      Image: {text || href}
    </SafeLink>
  ),
  table: ({ header, rows }, inner) => (
    <table>
      <thead>{cells("th", header, inner)}</thead>
      <tbody>{rows.map((row) => cells("td", row, inner))}</tbody>
    </table>
  ),
};

function renderTokens(tokens: Token[], decorate: Decorate, depth: number): ComponentChildren {
  const inner: Inner = (children) => renderTokens(children, decorate, depth + 1);
  return tokens.map((token) => {
    const render = depth < DEEPEST && RENDERERS[token.type as keyof Renderers];
    return render ? render(token as never, inner, decorate) : token.raw;
  });
}

function tokenize(text: string): Token[] | undefined {
  try {
    return text.length > MARKDOWN_CHARS ? undefined : Lexer.lex(text);
  } catch {
    // Thousands of nested quotes overflow the tokenizer's stack.
    return undefined;
  }
}

/** Cuts after a line if it can, else after a word. */
function plainBlocks(text: string): string[] {
  const blocks: string[] = [];
  for (let start = 0; start < text.length; start += blocks.at(-1)?.length ?? 0) {
    const block = text.slice(start, start + PLAIN_BLOCK_CHARS);
    const isLast = block.length < PLAIN_BLOCK_CHARS;
    blocks.push(
      isLast ? block : block.slice(0, block.lastIndexOf("\n") + 1 || block.lastIndexOf(" ") + 1 || undefined),
    );
  }
  return blocks;
}

export function Markdown({ text, decorate = (plain) => plain }: { text: string; decorate?: Decorate }): VNode {
  const tokens = tokenize(text);
  return (
    <div class="prose" dir="auto">
      {tokens
        ? renderTokens(tokens, decorate, 0)
        : plainBlocks(text).map((block) => <div class="block">{decorate(block)}</div>)}
    </div>
  );
}
