// What the formats of chat libraries share: each sends one run, and can give a conversation as messages.

import type { Filter } from "../../../events/filter.ts";
import type { Notice, UserMessage } from "../../../events/types.ts";
import { exactEvent } from "../../log/entry.ts";
import type { Format } from "../format.ts";
import { isInScope } from "../select.ts";
import type { Chunk, RunWriter, WriterOptions } from "./run-writer.ts";
import { copyState, type WriterState } from "./writer-state.ts";

/** Does with one run's chunks what the library's client does. */
export interface MessageBuilder {
  messages: object[];
  add(chunk: Chunk): void;
}

export interface ChatProtocol extends Pick<Format, "parameter" | "headers"> {
  Writer: new (filter: Filter, options: WriterOptions, state?: WriterState) => RunWriter;
  Builder: new () => MessageBuilder;
  userMessage(message: UserMessage): object;
  notice(notice: Notice): string;
  /** The last frame of a response. */
  trailer?: string;
  /** Its client refuses anything before the start of a run. */
  startsWithRun?: boolean;
  /** When its client resumes, it replaces the run's message and does not add to it. */
  resumesByReplay?: boolean;
}

export const frames = (chunks: Chunk[]): string => chunks.map((chunk) => `data: ${JSON.stringify(chunk)}\n\n`).join("");

export function chatFormat(protocol: ChatProtocol): Format {
  const { parameter, headers, notice, Writer, trailer = "" } = protocol;
  return {
    parameter,
    transport: "sse",
    headers,
    chat: protocol,
    notice,
    encode(entries, { view, state }) {
      const { seen = 0, openedAt = 0, startsAfter = 0 } = view;
      const writer = new Writer(view.filter, view, state ? copyState(state as WriterState) : undefined);
      const inScope = entries.filter(
        (entry) => isInScope(entry, view) && (entry.seq > startsAfter || entry.kind === "user.message"),
      );
      // Of what the reader has seen, only the latest run matters.
      const start = inScope.findLastIndex(({ seq, kind }) => seq <= seen && kind === "run.created");
      for (const entry of inScope.slice(Math.max(start, 0))) if (!writer.ended) writer.write(exactEvent(entry));
      if ((entries.at(-1)?.seq ?? 0) >= openedAt) writer.endIfWaiting();
      return { text: frames(writer.chunks) + (writer.ended ? trailer : ""), state: writer.state, ends: writer.ended };
    },
  };
}
