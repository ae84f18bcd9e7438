// Reads one upstream response into the log, and says how it ended.

import { RelayError } from "../../base/errors.ts";
import { settingsOf, type Vars } from "../../base/settings.ts";
import { type ReadResult, readBody } from "../upstream/read-body.ts";
import { describeRun, upstreamRunOf } from "./open-run.ts";
import type { RunLog, Tally } from "./run-log.ts";
import { WAITS } from "./schedule.ts";
import type { News } from "./states.ts";

/** Someone who gets the response's bytes as they are. */
export interface Watcher {
  write(chunk: Uint8Array): void;
  end(isWhole: boolean): void;
}

interface ResponseOptions {
  vars: Vars;
  signal: AbortSignal;
  /** The relay asked for this response, and does not wait long for its end once the upstream has said that it is done. */
  isPulled: boolean;
  watcher?: Watcher;
}

export interface ResponseResult extends ReadResult {
  /** Absent if the relay hung up. */
  closed?: Extract<News, { type: "closed" }>;
}

export async function readResponse(
  log: RunLog,
  body: ReadableStream<Uint8Array> | null,
  options: ResponseOptions,
): Promise<ResponseResult> {
  const { vars, signal, isPulled, watcher } = options;
  const { normalizer, tally } = log;
  const silenceMs = settingsOf(vars).UPSTREAM_SILENCE_SECONDS * 1000;
  const isDone = (): boolean => tally.lastKind === "stream.done";
  const hasSaidAll = (): boolean => isDone() || normalizer.awaitsReason;
  const place = (): string | undefined => normalizer.responses.at(-1)?.cursor;
  const startedAt = place();
  let result: ReadResult | undefined;
  try {
    result = await readBody(body, {
      sink: log,
      signal,
      patience: () => (isPulled && hasSaidAll() ? WAITS.closing : silenceMs),
      pace: () => log.writer.pace(),
      onChunk: watcher?.write,
    });
  } finally {
    watcher?.end(result !== undefined && (!result.cut || hasSaidAll()));
  }
  if (signal.aborted) return result;

  const { cut } = result;
  const run = describeRun(log, upstreamRunOf(log, vars));
  log.record((out) => out.end({ final: !("canRecover" in run && run.canRecover) }));
  const cause = isPulled ? causeOfPulled(result, tally) : causeOfIngested(result);
  // Where events are numbered, one without a new number may be the same one again.
  const hasMoved = tally.content > 0 && (startedAt === undefined || startedAt !== place());
  const isWhole = !normalizer.dialect && !cut && !tally.errors && tally.events > Number(isDone());
  return { ...result, closed: { type: "closed", cause, hasMoved, isWhole } };
}

function causeOfPulled({ cut, advice }: ReadResult, { events, firstError }: Tally): string {
  const early = events ? "closed its response before the run ended" : "closed its response without an event";
  const sentences = [`The upstream ${cut ?? early}.`, !events && advice, firstError && `It reported: ${firstError}`];
  return sentences.filter(Boolean).join(" ");
}

const causeOfIngested = ({ cut, torn }: ReadResult): string =>
  `The ingested stream ${cut ?? (torn ? "ended in the middle of an event" : "ended before its run")}.`;

export interface IngestResult {
  events: number;
  warnings: string[];
  /** The run was cancelled, interrupted or deleted before the body had ended. */
  cancelled?: true;
}

const NO_EVENTS =
  'The body holds no event. Send Server-Sent Events: "data:" lines, with a blank line after each event. With curl use --data-binary, as -d drops line breaks.';

const MALFORMED = "Bytes that are not valid UTF-8 were replaced with U+FFFD. Save the stream as UTF-8.";

/** What the caller of an ingest is told of its body. */
export function reviewIngest(
  log: RunLog,
  reading: ResponseResult,
  { cause, leavesRunOpen }: { cause: string; leavesRunOpen: boolean },
): IngestResult {
  const { cut, torn, malformed, advice = NO_EVENTS } = reading;
  const { events, ofRuns, skipped, firstError } = log.tally;
  const { dialect, warnings: doubts } = log.normalizer;
  if (cut && events && !leavesRunOpen) log.record((out) => out.report("upstream_cut", cause));
  if (cut) throw new RelayError("bad_stream", `${cause} ${events} events were relayed.`);
  if (!events) throw new RelayError("no_events", torn && !reading.advice ? `${cause} ${advice}` : advice);
  const warnings = [
    (torn || leavesRunOpen) && cause,
    skipped > 0 && `${skipped} of the events could not be read. The stream's first error: ${firstError}`,
    malformed && MALFORMED,
    ...(doubts.size || !dialect || ofRuns ? doubts : [`No event of a run was found in the dialect "${dialect}".`]),
  ];
  return { events, warnings: warnings.filter((warning) => warning !== false) };
}
