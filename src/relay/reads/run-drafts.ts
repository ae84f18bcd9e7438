// One run of a transcript while it is being built. A draft changes in place, so an event costs the same in a run of any length.

import { isOfRun, isTerminal } from "../../events/kinds.ts";
import { changesOf, type Part, reduceRun, type TranscriptRun } from "../../events/transcript.ts";
import { isRunEvent, type RelayEvent, type UserMessage } from "../../events/types.ts";
import type { ChatProtocol } from "../formats/chat/chat-format.ts";
import type { View } from "../formats/view.ts";

export interface RunDraft {
  add(event: RelayEvent): void;
  /** What the run adds to the transcript's list. */
  items(input: UserMessage[]): object[];
}

/** Gives what `reduceTranscript` gives. */
export function relayDraft(start: TranscriptRun): RunDraft {
  let run = start;
  const parts = new Map<string, Part>();
  const keyOf = ({ type, id }: Part): string => `${type} ${id}`;
  return {
    add(event) {
      if (isRunEvent(event)) {
        run = reduceRun({ ...run, parts: isTerminal(event.kind) ? [...parts.values()] : [] }, event);
        for (const part of run.parts) parts.set(keyOf(part), part);
      } else if (isOfRun(event.kind)) {
        for (const { blank, apply } of changesOf(event))
          parts.set(keyOf(blank), apply(parts.get(keyOf(blank)) ?? blank));
      }
    },
    items: (input) => [{ ...run, input: input.length ? input : undefined, parts: [...parts.values()] }],
  };
}

/** Builds the messages from the very chunks that a subscriber gets, so that the two cannot differ. */
export function chatDraft({ Writer, Builder, userMessage }: ChatProtocol, { filter, untilAction }: View): RunDraft {
  const writer = new Writer(filter, { untilAction });
  const builder = new Builder();
  return {
    add(event) {
      writer.write(event);
      if (writer.chunks.length === 0) return;
      for (const chunk of writer.chunks.splice(0)) builder.add(chunk);
    },
    items: (input) => [...input.map(userMessage), ...builder.messages],
  };
}
