// What must hold of a conversation after the second storm. Each check comes with a forgery that it has to notice.

import { isDeepStrictEqual } from "node:util";
import { isTerminal } from "../../src/events/kinds.ts";
import { callsOf, textsOf, transcriptOf } from "../support/events.ts";
import type { Verdict } from "./check.ts";
import { answerTo } from "./model.ts";

export interface ConversationRecord {
  stream: string;
  /** The questions that the relay accepted. */
  asked: string[];
  /** The task of each tool as it ran, and those whose output the relay took. */
  toolRuns: string[];
  accepted: string[];
  /** The single events and notices that a subscriber got. */
  seen: any[];
  /** The transcript, read whole and read in pages. */
  runs: any[];
  paged: any[];
  gap: boolean;
}

/** Without what a subscriber does not get: the tools' outputs, and a question from before a gap. */
const asSeen = ({ input: _input, ...run }) =>
  JSON.parse(JSON.stringify(run, (key, value) => (key === "output" ? undefined : value)));

/** The runs that the subscriber saw from their start to their end, without a gap in between. */
function witnessedRuns(seen: any[]): any[] {
  const stretches: any[][] = [[]];
  for (const event of seen) {
    if (event.kind === "relay.gap") stretches.push([]);
    else stretches.at(-1).push(event);
  }
  return stretches.flatMap((events) => {
    const begun = new Set(events.filter(({ kind }) => kind === "run.created").map(({ runId }) => runId));
    return transcriptOf(events).filter(({ id, status }) => begun.has(id) && isTerminal(`run.${status}`));
  });
}

const withRuns = (change) => (record: ConversationRecord) => ({ runs: change(record.runs) });
const withoutParts = withRuns((runs) => runs.map((run) => ({ ...run, parts: [] })));

const CHECKS: {
  name: string;
  problems(record: ConversationRecord): string[];
  forge(record: ConversationRecord): Partial<ConversationRecord>;
}[] = [
  {
    name: "a transcript has every accepted question, in order, and no gap",
    problems({ asked, runs, gap }) {
      const kept = new Set(runs.flatMap(({ input = [] }) => input.map(({ text }) => text)));
      const found = [...kept].filter((text) => asked.includes(text));
      return isDeepStrictEqual(found, asked) && !gap ? [] : [`${found.length} of ${asked.length}, and gap is ${gap}`];
    },
    forge: withRuns((runs) => runs.slice(2)),
  },
  {
    name: "every run in it has ended, and a completed one has its answer once",
    problems: ({ runs }) =>
      runs.flatMap((run) => {
        if (!isTerminal(`run.${run.status}`)) return `${run.id} is ${run.status}`;
        const text = textsOf(run).join("");
        const isRight = run.status !== "completed" || text === answerTo(run.input.at(-1).text).join("");
        return isRight ? [] : `${run.id} says ${JSON.stringify(text)}`;
      }),
    forge: withoutParts,
  },
  {
    name: "a compacted run equals the single events that a subscriber saw of it",
    problems: ({ seen, runs }) =>
      witnessedRuns(seen).flatMap((live) => {
        const kept = runs.filter(({ id }) => id === live.id).map(asSeen);
        return isDeepStrictEqual(kept, [asSeen(live)]) ? [] : `${JSON.stringify(kept)} is not ${JSON.stringify(live)}`;
      }),
    forge: withoutParts,
  },
  {
    name: "its pages joined equal the whole",
    problems: ({ runs, paged }) => (isDeepStrictEqual(runs, paged) ? [] : [`${paged.length} runs for ${runs.length}`]),
    forge: withRuns((runs) => runs.toReversed()),
  },
  {
    name: "no tool runs twice",
    problems: ({ toolRuns }) => toolRuns.filter((task, at) => toolRuns.indexOf(task) !== at),
    forge: ({ toolRuns }) => ({ toolRuns: [...toolRuns, ...toolRuns] }),
  },
  {
    name: "no output that was accepted is lost",
    problems({ accepted, runs }) {
      const calls = runs.flatMap(callsOf);
      const isKept = (task) =>
        calls.some((call) => call.arguments === JSON.stringify({ task }) && call.output === `Done: ${task}`);
      return accepted.filter((task) => !isKept(task));
    },
    forge: withoutParts,
  },
];

export function checkTranscripts(records: ConversationRecord[]): Verdict[] {
  return CHECKS.map(({ name, problems, forge }) => {
    const found = records.flatMap((record) => problems(record).map((problem) => `${record.stream}: ${problem}`));
    const noticesForgery = records.some((record) => problems({ ...record, ...forge(record) }).length > 0);
    return { name, problems: noticesForgery ? found : [...found, "the check passes on forged evidence"] };
  });
}
