import { RelayError } from "../base/errors.ts";
import type { Recorder } from "./recorder.ts";
import type { Supervisor } from "./supervisor.ts";

export interface Ingested {
  events: number;
  warnings: string[];
}

const NO_EVENTS =
  'The body holds no event. Send Server-Sent Events: "data:" lines, with a blank line after each event. With curl use --data-binary, as -d drops line breaks.';

const MALFORMED = "Bytes that are not valid UTF-8 were replaced with U+FFFD. Save the stream as UTF-8.";

/** Relays a body that the caller sends, and tells the caller what was wrong with it. */
export async function ingest(
  body: ReadableStream<Uint8Array> | null,
  signal: AbortSignal,
  recorder: Recorder,
  supervisor: Supervisor,
): Promise<Ingested> {
  const { dialect } = recorder.normalizer;
  const { cut, torn, malformed } = await supervisor.read(body, signal, false);
  const { events, ofRuns, skipped, firstError } = recorder.tally;
  if (recorder.state.cancelled) {
    supervisor.conclude();
    return { events, warnings: ["The run was cancelled, and the rest of the body was not read."] };
  }

  const cause = `The ingested stream ${cut ?? (torn ? "ended in the middle of an event" : "ended before its run")}.`;
  const leavesRunOpen = supervisor.isOwed;
  if (cut && events && !leavesRunOpen) recorder.record((out) => out.report("upstream_cut", cause));
  supervisor.conclude(cause);
  if (cut) throw new RelayError("bad_stream", `${cause} ${events} events were relayed.`);
  if (!events) throw new RelayError("no_events", torn ? `${cause} ${NO_EVENTS}` : NO_EVENTS);

  const warnings = [
    (torn || leavesRunOpen) && cause,
    skipped > 0 && `${skipped} of the events could not be read. The stream's first error: ${firstError}`,
    malformed && MALFORMED,
    dialect !== undefined && ofRuns === 0 && `No event of a run was found in the dialect "${dialect}".`,
  ];
  return { events, warnings: warnings.filter((warning) => warning !== false) };
}
