// Reads a session's events. Frames can all be named `message`, so only the JSON's `type` counts.

import { id, int, type Json, lookup, obj, str } from "../../../base/json.ts";
import { type DecodeContext, type Decoder, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { passOnPart, plain, reportError, warnOfUnplaced } from "../../normalize/plain.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { sumUsage } from "../../normalize/shapes.ts";
import { callIdIn, moveOn, readAnswer, readResult, startCall, waitIfReady } from "./calls.ts";
import { conceal } from "./conceal.ts";
import { abandonPreviews, extendPreview, readMessage, startPreview } from "./messages.ts";
import { INPUT_POSTED, turnOf } from "./state.ts";
import {
  currentTurn,
  endResponse,
  fail,
  isOld,
  noteEcho,
  openPosted,
  openTurn,
  type SessionEventReader,
  STATUS,
  startsTurn,
} from "./turns.ts";

/** What the agent does. These events begin a run, and move one that waits. */
const WORK: Record<string, SessionEventReader> = {
  "span.model_request_start"(_event, builder) {
    turnOf(builder.response).isWriting = true;
    builder.calls.forgetFinished(0);
  },
  event_start: startPreview,
  "agent.message": readMessage,
  "agent.thinking": () => {},
  "agent.tool_use": startCall,
  "agent.mcp_tool_use": startCall,
  "agent.custom_tool_use": startCall,
};

/** What only a run that is under way can use. */
const PROGRESS: Record<string, SessionEventReader> = {
  "span.model_request_end": endModelRequest,
  "agent.tool_result": readToolResult,
  "agent.mcp_tool_result": readToolResult,
  "user.tool_confirmation": readAnswer,
  "user.custom_tool_result": readAnswer,
  "user.tool_result": readAnswer,
  "agent.thread_message_received": readReport,
  "session.thread_created"({ session_thread_id: thread, agent_name: name }, builder) {
    builder.choiceOf({ id: id(thread) ?? "", name: id(name) });
  },
  "session.thread_status_idle": (_event, builder) => waitIfReady(builder),
};

/** These tell nothing that a run lacks. Any other event that is not read is passed on. */
const DROPPED = /^session\.(usage|thread_status_)/;

const OWN_TYPES =
  /^(session\.(status_|thread_|error$|updated$|deleted$)|span\.model_request_|agent\.(message|thinking|(\w+_)?tool_(use|result))$)/;

export const decoder: Decoder = {
  optIn: true,

  recognises({ body }) {
    const type = str(body.type) ?? "";
    if (type === INPUT_POSTED || OWN_TYPES.test(type)) return true;
    return type === "event_start"
      ? obj(body.event).type === "agent.message"
      : /^(user|system)\./.test(type) && "processed_at" in body;
  },

  decode(frame, out) {
    const { body } = frame;
    const builder = currentTurn(out);
    if (body.type === "event_delta") {
      if (builder) extendPreview(body, builder);
    } else if (body.type === INPUT_POSTED) openPosted(body, out);
    else if (typeof body.type !== "string" || body.type === "error" || frame.name === "error") plain.decode(frame, out);
    else if (!isOld(body, out)) readEvent(body.type, frame, out);
  },

  conceal: ({ payload }) => conceal(payload),

  end: endResponse,

  canRecover: (run, out) => out.responses.some((response) => response.runId === run.id && turnOf(response).isPosted),
};

function readEvent(type: string, frame: Frame, out: DecodeContext): void {
  const event = type.includes("tool_") ? withExactIntegers(frame).body : frame.body;
  const [status, work, progress] = [lookup(STATUS, type), lookup(WORK, type), lookup(PROGRESS, type)];
  // A stream can begin in the middle of a turn, but work that comes after a turn's end is late.
  const mayBegin = startsTurn(event) || (work && !out.hasFinished());
  const builder = currentTurn(out) ?? (mayBegin ? openTurn(event, out) : undefined);
  const isKnown = status || progress || (work && builder) || DROPPED.test(type);
  if (type === "session.error") readError(obj(conceal(event)), builder, out);
  else if (!isKnown) passOnUnread(type, frame, out);
  if (!builder) return;
  noteEcho(event, builder);
  status?.(event, builder);
  if (turnOf(builder.response).awaits) return;
  if (work) moveOn(builder);
  (work ?? progress)?.(event, builder);
}

function passOnUnread(type: string, frame: Frame, out: DecodeContext): void {
  const event = obj(conceal(withExactIntegers(frame).body));
  passOnPart(type, event, out);
  if (event.content) warnOfUnplaced("event", type, out);
}

function endModelRequest({ model_usage: usage }: Json, builder: RunBuilder): void {
  const { response } = builder;
  const count = (field: string): number => int(obj(usage)[field]) ?? 0;
  const inputTokens = count("input_tokens") + count("cache_creation_input_tokens") + count("cache_read_input_tokens");
  const outputTokens = count("output_tokens");
  response.usage = sumUsage(response.usage, { inputTokens, outputTokens, totalTokens: inputTokens + outputTokens });
  turnOf(response).isWriting = undefined;
  abandonPreviews(builder);
  waitIfReady(builder);
}

function readToolResult(event: Json, builder: RunBuilder): void {
  const slot = builder.calls.withId(callIdIn(event));
  if (!slot) {
    passOnPart(str(event.type) ?? "", event, builder.out);
    return;
  }
  moveOn(builder);
  builder.calls.resolve(slot, readResult(event));
  waitIfReady(builder);
}

/** What a sub-agent tells the agent. */
function readReport(event: Json, builder: RunBuilder): void {
  const subagent = { id: id(event.from_session_thread_id) ?? "", name: id(event.from_agent_name) };
  moveOn(builder);
  readMessage(event, builder, builder.choiceOf(subagent));
}

function readError(event: Json, builder: RunBuilder | undefined, out: DecodeContext): void {
  if (obj(obj(event.error).retry_status).type === "retrying") {
    passOnPart("session.error", event, out);
    return;
  }
  const { code, message } = reportError(event, out);
  // With asynchronous tools, no idle event has to follow.
  if (builder) fail(code, message, builder);
}
