import { withRevisions } from "../../events/revisions.ts";
import type { TranscriptRun } from "../../events/transcript.ts";
import type { UserMessage } from "../../events/types.ts";
import type { Turn } from "./types.ts";

type HistoryItem = { id: string; run: TranscriptRun; message?: UserMessage };

/** The conversation that a message continues. If its id has come before, that is the conversation up to there. */
export function historyOf(all: TranscriptRun[], message: UserMessage): Pick<Turn, "messages" | "runs" | "threadId"> {
  // The browser chooses a message's id, which must not pass for a run's.
  const entryOf = (run: TranscriptRun, message: UserMessage): HistoryItem => ({
    id: `user ${message.id}`,
    run,
    message,
  });
  const logged = all.flatMap((run, index): HistoryItem[] => [
    ...(run.input ?? []).map((message) => entryOf(run, message)),
    { id: `run ${index}`, run },
  ]);
  const entries = withRevisions([...logged, entryOf({ id: "", status: "pending", parts: [] }, message)]);
  const runs = entries.flatMap(({ run, message }) => (message ? [] : [run]));
  const messages = entries.map(({ run, message }) =>
    message ? { role: "user" as const, content: message.text } : { role: "assistant" as const, content: textOf(run) },
  );
  const isUncut = runs.at(-1) === all.at(-1);
  return {
    // Providers refuse an empty turn, which is what a run leaves that failed or was stopped at once.
    messages: messages.filter(({ content }, index) => content || index === messages.length - 1),
    runs,
    threadId: isUncut ? runs.at(-1)?.threadId : undefined,
  };
}

const textOf = ({ parts }: TranscriptRun): string =>
  parts.flatMap((part) => (part.type === "text" && part.text) || []).join("\n\n");
