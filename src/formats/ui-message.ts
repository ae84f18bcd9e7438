// The AI SDK's UI message stream: one run as one assistant message.

import { compact } from "../events/compact.ts";
import { toEvent } from "../log/entry.ts";
import type { Format } from "./format.ts";
import { type Chunk, type UiState, UiWriter } from "./ui-writer.ts";

const frames = (chunks: Chunk[], ends: boolean): string =>
  chunks.map((chunk) => `data: ${JSON.stringify(chunk)}\n\n`).join("") + (ends ? "data: [DONE]\n\n" : "");

export const uiMessageFormat: Format = {
  parameter: "ai-sdk",
  transport: "sse",
  headers: { "x-vercel-ai-ui-message-stream": "v1" },

  encode(entries, { view, state }) {
    const writer = new UiWriter(view.filter, structuredClone(state as UiState | undefined));
    for (const event of compact(entries.map(toEvent))) writer.write(event);
    return { text: frames(writer.chunks, writer.ended), state: writer.state, ends: writer.ended };
  },

  notice({ kind, data }) {
    const chunk: Chunk = { type: `data-${kind.replace(".", "-")}`, data, transient: true };
    // To `useChat`, a stream that just closes has succeeded.
    return kind === "relay.end"
      ? frames([chunk, { type: "error", errorText: data.message }], true)
      : frames([chunk], false);
  },
};
