// APIs that keep a session. Input is posted to it, and what the agent does comes on a stream of its own, which never
// replays. Two rules keep such a stream whole:
//
// - It is opened before anything is posted, so no event of the answer precedes it.
// - After a gap it is opened first and the session's events are listed second, so the two overlap. The listed ones
//   are read before the live ones, and the decoder drops what it meets twice, with `isRepeat`.
//
// `session-stream.ts` keeps the stream open from one tool round to the next.

import { type Json, obj, parseJson } from "../../base/json.ts";
import { toBytes } from "../../base/text.ts";
import type { RawFrame } from "../../events/types.ts";
import { FrameReader } from "../normalize/frame-reader.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import { perResponse, type RunBuilder } from "../normalize/run-builder.ts";
import type { Call, Upstream } from "../upstream/upstream.ts";
import type { EventStream, JsonCall, OpenRun, Protocol, Recovered, RecoveryTry, SendContext } from "./protocol.ts";
import { SessionConnection } from "./session-stream.ts";

/** How one provider's sessions are spoken to. */
export interface SessionApi {
  /** The request that opens the stream of the session whose input goes to `url`. */
  streamCall(url: URL, upstream: Upstream): Call;
  /** Posts input. Gives the event with which the decoder opens a run for it, if it starts one. */
  post(call: JsonCall, context: SendContext): Promise<Json>;
  /** The session's events after the last that the run has read, oldest first. */
  missed(open: OpenRun, signal: AbortSignal): Promise<Json[]>;
  /** Whether the session rests after this event. It is asked only of a stream that no dialect reads. */
  endsTurn(event: Json): boolean;
}

/** The parts of a `Protocol` that send to a session and recover its runs. */
export const throughSession = (api: SessionApi): Required<Pick<Protocol, "send" | "recovery">> => ({
  send: (call, context) => send(api, call, context),
  recovery: { isPossible: () => true, tryOnce: (open, options) => recover(api, open, options) },
});

async function send(api: SessionApi, call: JsonCall, context: SendContext): Promise<EventStream> {
  const { upstream, signal, continues, session } = context;
  const held = continues && session.take();
  const connection = held ?? (await connect(api, upstream, call.url, signal));
  try {
    if (continues && !held)
      for (const event of await api.missed(continues, signal)) connection.backlog.push(toChunk(event));
    const opening = await api.post(call, context);
    if (!continues) connection.backlog.push(toChunk(opening));
  } catch (error) {
    if (held && !signal.aborted) session.hold(held);
    else connection.close();
    throw error;
  }
  return session.respond(connection, signal);
}

async function recover(api: SessionApi, open: OpenRun, { session, signal }: RecoveryTry): Promise<Recovered> {
  const connection = await connect(api, open.upstream, open.url, signal);
  const missed = await api.missed(open, signal).catch((error) => {
    connection.close();
    throw error;
  });
  // A run that may well be still waiting would get nothing from a stream, and the try would never end.
  if (open.response?.waiting && !open.response.answered && !signal.aborted) {
    session.hold(connection);
    return { catchUp: (out) => readUntilOver(missed, open.run.id, out) };
  }
  session.take()?.close();
  for (const event of missed) connection.backlog.push(toChunk(event));
  return { stream: session.respond(connection, signal) };
}

/** The connection outlives `signal`, which only ends the wait for it. */
async function connect(api: SessionApi, upstream: Upstream, url: URL, signal: AbortSignal): Promise<SessionConnection> {
  const controller = new AbortController();
  const giveUp = (): void => controller.abort();
  signal.addEventListener("abort", giveUp);
  if (signal.aborted) giveUp();
  try {
    const body = await upstream.stream(api.streamCall(url, upstream), controller.signal);
    const { secrets, silenceMs: holdMs } = upstream;
    return new SessionConnection(body, controller, { secrets, holdMs, endsTurn: turnEndFinder(api) });
  } finally {
    signal.removeEventListener("abort", giveUp);
  }
}

function turnEndFinder(api: SessionApi): (chunk: Uint8Array) => boolean {
  let isFound = false;
  const frame = ({ data }: RawFrame): void => {
    isFound ||= api.endsTurn(obj(parseJson(data).value));
  };
  const frames = new FrameReader({ frame, skip: () => {}, stray: () => {} });
  return (chunk) => {
    frames.feed(chunk);
    return isFound;
  };
}

const toChunk = (event: Json): Uint8Array => toBytes(`data: ${JSON.stringify(event)}\n\n`);

/** The list can go on into turns that someone else began. */
function readUntilOver(events: Json[], runId: string, out: Normalizer): void {
  for (const event of events) {
    if (out.runs.open.has(runId)) out.read({ event: "message", data: JSON.stringify(event) });
  }
}

/** An overlap holds what a session did while it was being listed, which is far less than this. */
const MOST_REMEMBERED = 4096;

const idsOf = perResponse(() => new Set<string>());

export const hasRead = (builder: RunBuilder, eventId: string): boolean => idsOf(builder).has(eventId);

/** Whether the run has met this event before. From now on it has. */
export function isRepeat(builder: RunBuilder, eventId: string): boolean {
  const ids = idsOf(builder);
  if (ids.has(eventId)) return true;
  ids.add(eventId);
  if (ids.size > MOST_REMEMBERED) ids.delete(ids.values().next().value ?? "");
  return false;
}
