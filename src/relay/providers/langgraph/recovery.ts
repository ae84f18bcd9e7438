// A run goes on when its stream is closed, and the server replays it from any frame's id. It forgets the frames a
// while after the run's end, and then the thread's state has to stand in for them.

import { readBounded } from "../../../base/body.ts";
import { id, type Json, list, obj, parseJson, str } from "../../../base/json.ts";
import { LIMITS } from "../../../base/limits.ts";
import { toBytes, toText } from "../../../base/text.ts";
import type { DecodeContext } from "../../normalize/decoder.ts";
import { streaming } from "../../normalize/open-responses.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { readFailure } from "../../normalize/shapes.ts";
import { refusalOf } from "../../upstream/exchange.ts";
import { extend } from "../../upstream/urls.ts";
import type { EventStream, OpenRun, Recovered, RecoveryTry } from "../protocol.ts";
import { end } from "./decode.ts";
import { readState } from "./messages.ts";
import { ownOf } from "./state.ts";
import { threadUrl } from "./urls.ts";

const FROM_THE_START = "-1";
const UNCHANGED: Recovered = { catchUp: () => {} };

/** The stream with a `metadata` frame of the relay's own before it. */
export function withMetadata(metadata: Json, stream: EventStream): EventStream {
  if (!stream) return stream;
  const { readable, writable } = new IdentityTransformStream();
  const writer = writable.getWriter();
  const pipe = async (): Promise<void> => {
    await writer.write(toBytes(`event: metadata\ndata: ${JSON.stringify(metadata)}\n\n`));
    writer.releaseLock();
    await stream.pipeTo(writable);
  };
  // A failure reaches whoever reads, through the stream.
  pipe().catch(() => {});
  return readable;
}

export async function recover(open: OpenRun, { polls, signal }: RecoveryTry): Promise<Recovered> {
  const { upstream, response } = open;
  if (!response || response.waiting) return polls ? UNCHANGED : joinNextRun(open, signal);
  const run = await upstream.json({ method: "GET", url: threadUrl(open.url, "runs", response.responseId) }, signal);
  if (run.run_id !== response.responseId) throw upstream.unexpectedBody("the run");
  const rest = await join(open, response.responseId, response.cursor ?? FROM_THE_START, signal);
  if (run.status === "pending" || run.status === "running") return { stream: rest };

  const bytes = await readBounded(rest, LIMITS.transcriptBytes).catch(() => undefined);
  const replay = bytes ? toText(bytes) : "";
  // Not every server closes a stream with `end`.
  const last = `\n\nevent: end\ndata: ${JSON.stringify({ status: run.status })}\n\n`;
  if (/^id:/m.test(replay)) return { stream: new Response(replay + last).body };
  const state = await upstream.json({ method: "GET", url: threadUrl(open.url, "state") }, signal);
  return { catchUp: (out) => endFromState(run, state, out) };
}

const join = (open: OpenRun, runId: string, after: string, signal: AbortSignal): Promise<EventStream> =>
  open.upstream.stream(
    { method: "GET", url: threadUrl(open.url, "runs", runId, "stream"), headers: { "last-event-id": after } },
    signal,
  );

/** Answers were sent, and no word came back. If they arrived, the thread has a later run. */
async function joinNextRun(open: OpenRun, signal: AbortSignal): Promise<Recovered> {
  const { upstream, response } = open;
  const answer = await upstream.fetch(
    { method: "GET", url: extend(threadUrl(open.url, "runs"), "?limit=1000") },
    signal,
  );
  if (!answer.ok) throw await refusalOf(upstream, answer);
  const bytes = await readBounded(answer.body, LIMITS.transcriptBytes).catch(() => undefined);
  const createdAt = (run: Json): number => Date.parse(str(run.created_at) ?? "");
  const runs = list(parseJson(bytes ? toText(bytes) : "").value).sort(
    (one, other) => createdAt(one) - createdAt(other),
  );
  const waiting = runs.findIndex((run) => run.run_id === response?.responseId);
  const nextId = waiting < 0 ? undefined : id(runs[waiting + 1]?.run_id);
  if (!nextId) return UNCHANGED;
  const stream = await join(open, nextId, FROM_THE_START, signal);
  return { stream: withMetadata({ run_id: nextId, follows: response?.responseId }, stream) };
}

function endFromState(run: Json, state: Json, out: DecodeContext): void {
  const builder = streaming(out);
  if (!builder) return;
  const writtenBy = obj(state.metadata).run_id ?? run.run_id;
  if (writtenBy === run.run_id) readThread(state, builder);
  // A later run has changed the thread, so nothing tells what was missed.
  else if (!ownOf(builder.response).interrupts) builder.endAs({ status: "incomplete", reason: "upstream_cut" });
  const failed = run.status === "error" && list(state.tasks).find((task) => task.error);
  if (failed) builder.endAs({ status: "failed", error: readFailure(failed) });
  end(run.status, builder);
}

/** A thread's tasks are the nodes that have yet to finish, each with its interrupts. */
function readThread(state: Json, builder: RunBuilder): void {
  const own = ownOf(builder.response);
  const tasks = list(state.tasks);
  readState(state.values, "", builder);
  own.showsState = true;
  own.lacksState = undefined;
  if (tasks.length) own.interrupts = tasks.flatMap((task) => list(task.interrupts));
}
