// Where a turn begins and ends. Events name neither their session nor their turn, so a run is what lies between the
// session's start and the idle event that is no wait. Input that the relay posts may have to queue behind an earlier
// turn, whose events the run then leaves out.

import { id, type Json, lookup, obj } from "../../../base/json.ts";
import type { DecodeContext } from "../../normalize/decoder.ts";
import { builderOf, giveWay, openResponse, startResponse } from "../../normalize/open-responses.ts";
import { reportDone } from "../../normalize/plain.ts";
import type { Ending } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { hasRead, isRepeat } from "../session.ts";
import { isAnswered, moveOn, readIdleList } from "./calls.ts";
import { abandonPreviews, breakPreviews } from "./messages.ts";
import { turnOf } from "./state.ts";

export type SessionEventReader = (event: Json, builder: RunBuilder) => void;

/** What the session says of itself and of its input. These events count even before the run's own turn has begun. */
export const STATUS: Record<string, SessionEventReader> = {
  "session.status_running": readRunning,
  "session.status_rescheduled"(_event, { response }) {
    turnOf(response).isRunning = undefined;
  },
  "session.thread_status_running"({ session_thread_id: thread }, { response }) {
    if (!response.subagents) turnOf(response).mainThread ??= id(thread);
  },
  "user.message": readInput,
  "user.define_outcome": readInput,
  "user.interrupt"({ session_thread_id: thread }, { response }) {
    const turn = turnOf(response);
    if (!thread || thread === turn.mainThread) turn.isInterrupted = true;
  },
  "session.status_idle": readIdle,
  "session.status_terminated": (_event, builder) => fail("session_terminated", "The session was terminated.", builder),
  "session.deleted": (_event, builder) => fail("session_deleted", "The session was deleted.", builder),
};

const STARTS = new Set<unknown>(["session.status_running", "user.message", "user.define_outcome"]);

/** Input that is only queued comes again under its id when it is processed. */
const isQueued = (event: Json): boolean => event.processed_at === null;

export const startsTurn = (event: Json): boolean => STARTS.has(event.type) && !isQueued(event);

export function currentTurn(out: DecodeContext): RunBuilder | undefined {
  const response = out.responses.at(-1);
  return response && response.dialect === out.dialect ? builderOf(out, response) : undefined;
}

/** The turn that has ended last in the current response. */
const lastFinished = new WeakMap<DecodeContext, RunBuilder>();

/** Whether this event was read before, by the current turn or by one that has just ended. */
export function isOld(event: Json, out: DecodeContext): boolean {
  const eventId = id(event.id);
  if (!eventId || isQueued(event)) return false;
  const finished = lastFinished.get(out);
  if (finished && hasRead(finished, eventId)) return true;
  const builder = currentTurn(out);
  if (!builder) return false;
  if (isRepeat(builder, eventId)) return true;
  turnOf(builder.response).last = { id: eventId, at: id(event.processed_at) };
  return false;
}

export function endResponse(out: DecodeContext): void {
  lastFinished.delete(out);
  const builder = currentTurn(out);
  if (builder) breakPreviews(builder);
}

export function openPosted({ session_id: session, event_id: input }: Json, out: DecodeContext): void {
  lastFinished.delete(out);
  const own = (): Json => ({ isPosted: true, inputId: id(input), awaits: "start" });
  openResponse(out, { responseId: id(input), threadId: id(session), follows: () => false, own });
}

export function openTurn(event: Json, out: DecodeContext, responseId = id(event.id)): RunBuilder {
  const builder = startResponse(out, { responseId, follows: () => false });
  isRepeat(builder, id(event.id) ?? "");
  return builder;
}

function begin(builder: RunBuilder): void {
  turnOf(builder.response).awaits = undefined;
  builder.announce("run.in_progress", "in_progress");
}

function readRunning(event: Json, builder: RunBuilder): void {
  const { response, out } = builder;
  const turn = turnOf(response);
  if (turn.isRunning && !turn.isPosted) {
    // The end of the turn before is missing from the stream.
    giveWay(builder, finish);
    readRunning(event, openTurn(event, out));
  } else if (response.waiting && !isAnswered(builder)) {
    // Only what follows tells whether the waiting turn goes on or another begins.
    turn.nextRunId = id(event.id);
  } else {
    if (turn.awaits === "start") begin(builder);
    moveOn(builder);
    turn.isRunning = true;
  }
}

/** Looks for the echo of the input that the relay has posted, which is a message or an answer. */
export function noteEcho(event: Json, builder: RunBuilder): void {
  const turn = turnOf(builder.response);
  if (turn.inputId === undefined || id(event.id) !== turn.inputId) return;
  if (isQueued(event)) turn.awaits &&= "echo";
  else {
    turn.inputId = undefined;
    if (turn.awaits) begin(builder);
  }
}

function readInput(event: Json, builder: RunBuilder): void {
  const { response, out } = builder;
  const turn = turnOf(response);
  if (isQueued(event)) return;
  if (response.waiting && !isAnswered(builder)) {
    out.cancelWaitingRuns();
    openTurn(event, out, turn.nextRunId);
    return;
  }
  if (turn.awaits === "start") begin(builder);
  turn.isInterrupted = undefined;
}

const ENDINGS: Record<string, Ending> = {
  end_turn: { status: "completed" },
  refusal: { status: "incomplete", reason: "content_filter" },
  retries_exhausted: {
    status: "failed",
    error: { code: "retries_exhausted", message: "The session gave up after repeated errors." },
  },
};

function readIdle(event: Json, builder: RunBuilder): void {
  const { response } = builder;
  const turn = turnOf(response);
  const { type, event_ids: eventIds } = obj(event.stop_reason);
  const reason = id(type) ?? "end_turn";
  turn.isRunning = undefined;
  if (reason === "requires_action") {
    if (!turn.awaits) readIdleList(eventIds, builder);
  } else if (reason === "end_turn" && endsEarlierTurn(builder)) {
    Object.assign(turn, { awaits: turn.awaits ?? "start", isInterrupted: undefined });
  } else {
    const ending = lookup(ENDINGS, reason) ?? { status: "incomplete", reason };
    builder.endAs(turn.isInterrupted && reason === "end_turn" ? { status: "cancelled" } : ending);
    finish(builder);
  }
}

/** Input that is posted while the session still works, or winds down after an interrupt, waits for that turn's end. */
function endsEarlierTurn({ response, steps }: RunBuilder): boolean {
  const { awaits, inputId, isInterrupted } = turnOf(response);
  const hasWorked = response.usage !== undefined || Boolean(steps.run?.steps.size);
  return awaits !== undefined || (inputId !== undefined && (isInterrupted === true || !hasWorked));
}

export function fail(code: string, message: string, builder: RunBuilder): void {
  builder.endAs({ status: "failed", error: { code, message } });
  finish(builder);
}

/** The turn is over, whatever calls it leaves open. */
function finish(builder: RunBuilder): void {
  for (const slot of builder.response.calls) slot.waits = false;
  if (builder.response.ending?.status === "completed") abandonPreviews(builder);
  lastFinished.set(builder.out, builder);
  builder.finish();
  reportDone(builder.out);
}
