// Reads an interaction's events. Only the first and the last name it; those between belong to the newest one.

import { id, int, isObject, type Json, list, lookup, obj, str } from "../../../base/json.ts";
import type { Usage } from "../../../events/types.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { openResponse, SPLICED, streaming } from "../../normalize/open-responses.ts";
import {
  isError,
  passOnPart,
  plain,
  reportDone,
  reportError,
  reportNoObject,
  warnOfUnplaced,
} from "../../normalize/plain.ts";
import type { Ending } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { without } from "../../normalize/scrub.ts";
import { readFailure } from "../../normalize/shapes.ts";
import { positionOf } from "./position.ts";
import { gather, replyOf } from "./reply.ts";
import { interactionOf, isUnfinished, runsInBackground } from "./state.ts";
import { extendStep, startStep, stopStep } from "./steps.ts";

const READERS: Record<string, (frame: Frame, builder: RunBuilder) => void> = {
  "step.delta": readDelta,
  "step.start": readStart,
  "step.stop"({ body }, builder) {
    const step = positionOf(builder).stop(int(body.index) ?? 0);
    if (step) stopStep(step, builder);
    builder.usage = readUsage(body.usage) ?? builder.usage;
  },
  "interaction.status_update"({ body }, builder) {
    interactionOf(builder.response).status = id(body.status);
    if (body.status === "in_progress") leaveQueue(builder);
    builder.usage = readUsage(body.usage) ?? builder.usage;
  },
  "interaction.completed": (frame, builder) => complete(obj(withExactIntegers(frame).body.interaction), builder),
};

export const decoder: Decoder = {
  optIn: true,

  recognises: ({ body }) =>
    body.event_type === "error" ||
    body.event_type === "interaction.created" ||
    Boolean(lookup(READERS, body.event_type)),

  decode(frame, out) {
    const { body } = frame;
    const type = str(body.event_type) ?? frame.name;
    if (frame.payload === DONE) readDone(out);
    else if (type === "error" || isError(frame)) readError(frame, out);
    else if (type === "interaction.created") readCreated(body, out);
    else if (frame.payload === body) readEvent(type, frame, out);
    else if (lookup(READERS, type)) reportNoObject(frame, out);
    else plain.decode(frame, out);
  },

  conceal: ({ payload }) => conceal(payload),

  failsWithoutReason: ({ body }) =>
    body.event_type === "interaction.completed" &&
    obj(body.interaction).status === "failed" &&
    !obj(body.interaction).errors,

  end(out) {
    const builder = streaming(out);
    if (!builder || out.interleaved) return;
    const { status } = interactionOf(builder.response);
    if (runsInBackground(builder.response)) noteCut(builder);
    else if (status === "failed" || status === "cancelled") complete({ status }, builder);
  },

  canRecover: (run, out) => out.responses.some((response) => response.runId === run.id && runsInBackground(response)),
};

function readEvent(type: string, frame: Frame, out: DecodeContext): void {
  const read = lookup(READERS, type);
  const builder = read && (streaming(out) ?? joinLate(frame.body, out));
  if (builder) {
    read(frame, builder);
    advance(frame.body, builder);
    return;
  }
  passOnPart(type, conceal(withExactIntegers(frame).payload), out);
  // The API's first version had its text in `content.delta`.
  if (!read && frame.body.delta) warnOfUnplaced("event", type, out);
}

const CONFIGURATION = new Set(["agent_config", "environment", "webhook_config", "generation_config", "input"]);

/** A copy without the agent's configuration, and without the definitions that a search among tools has found. */
function conceal(payload: unknown): unknown {
  const isFound = (child: unknown): boolean => obj(child).type === "tool_search_result";
  return without(payload, (key, child) => CONFIGURATION.has(key) || isFound(child));
}

function advance({ event_id: eventId }: Json, builder: RunBuilder): void {
  const position = positionOf(builder);
  position.pass(str(eventId));
  builder.response.cursor = position.cursor;
}

function readCreated(event: Json, out: DecodeContext): void {
  const interaction = obj(event.interaction);
  const responseId = id(interaction.id);
  if (responseId && out.hasFinished(responseId)) return;
  let builder = streaming(out);
  if (builder && builder.response.responseId === responseId) positionOf(builder).doubt();
  else {
    if (builder) out.failRun(builder.response.runId, SPLICED);
    builder = open(interaction, out);
  }
  advance(event, builder);
}

function open(interaction: Json, out: DecodeContext): RunBuilder {
  const responseId = id(interaction.id);
  const { background, store } = out.request?.body ?? {};
  const isUnstored = !responseId || store === false;
  const builder = openResponse(out, {
    responseId,
    model: id(interaction.model ?? interaction.agent),
    own: (earlier) => ({
      background: background === true && !isUnstored,
      isUnstored,
      environmentId: id(interaction.environment_id) ?? earlier.environmentId,
    }),
  });
  if (interaction.status !== "queued") leaveQueue(builder);
  return builder;
}

function leaveQueue(builder: RunBuilder): void {
  if (builder.steps.run?.status === "queued") builder.announce("run.in_progress", "in_progress");
}

/** A stream that its sender has resumed lacks its first event. */
function joinLate(event: Json, out: DecodeContext): RunBuilder | undefined {
  if (out.hasFinished()) return undefined;
  return open({ id: event.interaction_id, ...obj(event.interaction) }, out);
}

function readStart(frame: Frame, builder: RunBuilder): void {
  const { index, step } = withExactIntegers(frame).body;
  if (interactionOf(builder.response).isUnstored) gather(frame, builder);
  start(int(index) ?? 0, obj(step), builder);
}

function start(index: number, content: Json, builder: RunBuilder): void {
  const position = positionOf(builder);
  position.checkReplay(index);
  // The input of a tool round is its results, whose outputs may not be shared.
  const isInput = content.type === "user_input" || (content.type === "function_result" && position.isAtStart);
  if (isInput) position.ignore(index);
  const step = isInput ? undefined : position.start(index);
  if (!step) return;
  leaveQueue(builder);
  startStep(content, step, builder);
}

function readDelta(frame: Frame, builder: RunBuilder): void {
  const delta = obj(frame.body.delta);
  const step = positionOf(builder).at(int(frame.body.index) ?? 0);
  if (!step) return;
  if (interactionOf(builder.response).isUnstored) gather(frame, builder);
  const holdsJson = isObject(delta.arguments) || delta.result !== undefined;
  extendStep(holdsJson ? obj(withExactIntegers(frame).body.delta) : delta, step, builder);
}

/** An interaction that is fetched whole has its steps. They are read as a replay, without the input before them. */
function readWhole(steps: Json[], builder: RunBuilder): void {
  const position = positionOf(builder);
  position.rewind();
  for (const content of steps.slice(steps.findLastIndex(({ type }) => type === "user_input") + 1)) {
    start(0, content, builder);
    const step = position.stop(0);
    if (step) stopStep(step, builder);
  }
}

/** An error without any words is sent by streams that then go on. */
function readError({ body, payload }: Frame, out: DecodeContext): void {
  const { code, message } = obj(body.error ?? body);
  if (!(code || message || str(body.error) || str(payload))) return;
  const error = reportError(payload, out);
  const builder = streaming(out);
  if (builder) interactionOf(builder.response).error = error;
}

function readDone(out: DecodeContext): void {
  const builder = streaming(out);
  if (builder && !runsInBackground(builder.response)) {
    const { status } = interactionOf(builder.response);
    if (status && !isUnfinished(status)) complete({ status }, builder);
    else if (out.failure) complete({ status: "failed" }, builder);
  }
  reportDone(out);
}

/** The stream of a background run has ended before the run. */
function noteCut(builder: RunBuilder): void {
  const position = positionOf(builder);
  const interaction = interactionOf(builder.response);
  const { amount } = position;
  interaction.emptyStreams = amount === interaction.amountAtCut ? (interaction.emptyStreams ?? 0) + 1 : 0;
  interaction.amountAtCut = amount;
  position.reconnect();
}

const ENDINGS: Record<string, Ending> = {
  completed: { status: "completed" },
  idle: { status: "completed" },
  cancelled: { status: "cancelled" },
  incomplete: { status: "incomplete", reason: "max_tokens" },
};

function endingOf(status: string, error: unknown): Ending {
  if (status === "failed") return { status, error: readFailure(error) };
  return lookup(ENDINGS, status) ?? { status: "incomplete", reason: status };
}

/** The event `interaction.completed` ends a response, whatever its status. */
function complete(interaction: Json, builder: RunBuilder): void {
  const { response } = builder;
  const own = interactionOf(response);
  const status = id(interaction.status) ?? "completed";
  if (isUnfinished(status) && own.background) return;
  if (list(interaction.steps).length) readWhole(list(interaction.steps), builder);
  builder.usage = readUsage(interaction.usage) ?? builder.usage;
  own.environmentId = id(interaction.environment_id) ?? own.environmentId;
  const waits = status === "requires_action" && response.calls.some((slot) => slot.waits);
  if (!waits) {
    for (const slot of response.calls) slot.waits = false;
    builder.endAs(endingOf(status, list(interaction.errors)[0] ?? own.error));
  }
  builder.finish(own.isUnstored ? { reply: () => replyOf(builder) } : { remembered: true });
}

function readUsage(usage: unknown): Usage | undefined {
  if (!isObject(usage)) return undefined;
  const count = (field: string): number => int(usage[`total_${field}_tokens`]) ?? 0;
  const inputTokens = count("input") + count("tool_use");
  const outputTokens = count("output") + count("thought");
  return { inputTokens, outputTokens, totalTokens: inputTokens + outputTokens };
}
