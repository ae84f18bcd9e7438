// What becomes of a run's text and reasoning, told once for every chat format.
//
// A transcript is folded from merged deltas, which no longer say whether a file or a citation came before the text or
// after it. So that both give the same message, a citation waits for its text to begin, and a file for it to end.

import type { Citation, FileRef, MessageData, MessageDelta, Subagent } from "../../../events/types.ts";

/** The text of one message, or the reasoning of one step. */
export interface Prose {
  type: "text" | "reasoning";
  id: string;
  subagent?: Subagent;
  /** A sub-agent's text so far. The agent's own is not kept. */
  text: string;
  hasBegun?: boolean;
  isOpen?: boolean;
  /** Those that are still to be told. */
  citations: Citation[];
  files: FileRef[];
  toldFiles: number;
}

export type ProseNews =
  | { is: "started" }
  | { is: "extended"; text: string }
  | { is: "ended" }
  | { is: "cited"; id: string; citation: Citation }
  | { is: "attached"; id: string; file: FileRef };

export interface ProseState {
  byId: Map<string, Prose>;
  /** Each source is cited once in a run. */
  sources: Set<string>;
}

export const noProse = (): ProseState => ({ byId: new Map(), sources: new Set() });

export function copyProse({ byId, sources }: ProseState): ProseState {
  const copy: ProseState = { byId: new Map(), sources: new Set(sources) };
  for (const [id, prose] of byId)
    copy.byId.set(id, { ...prose, citations: [...prose.citations], files: [...prose.files] });
  return copy;
}

export class ChatProse {
  readonly #state: ProseState;
  readonly #tell: (prose: Prose, news: ProseNews) => void;

  constructor(state: ProseState, tell: (prose: Prose, news: ProseNews) => void) {
    this.#state = state;
    this.#tell = tell;
  }

  find(type: Prose["type"], id: string, subagent: Subagent | undefined): Prose {
    const known = this.#state.byId.get(id);
    if (known) return known;
    const prose = { type, id, subagent, text: "", citations: [], files: [], toldFiles: 0 };
    this.#state.byId.set(id, prose);
    return prose;
  }

  extend(prose: Prose, { text, citations, files }: Omit<MessageDelta, "index">): void {
    if (text) this.#append(prose, text);
    if (citations) prose.citations = prose.citations.concat(citations);
    if (files) prose.files = prose.files.concat(files);
    if (prose.hasBegun) this.#cite(prose);
  }

  /** Takes from a message's closing event what its deltas have not given. */
  restate(prose: Prose, { text, citations, files = [] }: MessageData): void {
    const knownFiles = prose.toldFiles + prose.files.length;
    this.extend(prose, { text: prose.hasBegun ? undefined : text, citations, files: files.slice(knownFiles) });
  }

  close(id: string): void {
    const prose = this.#state.byId.get(id);
    if (!prose) return;
    this.#cite(prose);
    if (prose.isOpen) this.#tell(prose, { is: "ended" });
    prose.isOpen = false;
    for (const file of prose.files.splice(0)) {
      this.#tell(prose, { is: "attached", id: `${id}/file/${prose.toldFiles++}`, file });
    }
  }

  closeAll(): void {
    for (const id of this.#state.byId.keys()) this.close(id);
  }

  #append(prose: Prose, text: string): void {
    if (!prose.isOpen) this.#tell(prose, { is: "started" });
    prose.isOpen = true;
    prose.hasBegun = true;
    if (prose.subagent) prose.text += text;
    this.#tell(prose, { is: "extended", text });
  }

  #cite(prose: Prose): void {
    const { sources } = this.#state;
    for (const citation of prose.citations.splice(0)) {
      const id = citation.url ?? citation.fileId ?? citation.title;
      if (!id || sources.has(id)) continue;
      sources.add(id);
      this.#tell(prose, { is: "cited", id, citation });
    }
  }
}
