import { id, int, isObject, type Json, list, lookup, obj, str } from "../base/json.ts";
import { Composer, type Ending, streamingTurn, type Turn } from "../normalize/composer.ts";
import { type Dialect, DONE, type Output } from "../normalize/dialect.ts";
import { isError, passOn, reportError } from "../normalize/plain.ts";
import { joinContent, nonEmpty, readCitation, readContent, readToolCall, readUsage } from "../normalize/shapes.ts";

const ENDING_BY_FINISH_REASON: Record<string, Ending> = {
  length: { status: "incomplete", reason: "max_tokens" },
  content_filter: { status: "incomplete", reason: "content_filter" },
  error: { status: "failed", error: { code: "upstream_error", message: "The model stopped with an error." } },
};

export const chatCompletions: Dialect = {
  recognises: ({ name, body }) => name === "message" && Array.isArray(body.choices),

  decode(frame, out) {
    if (frame.payload === DONE) {
      // In a feed of several completions, [DONE] can only mean those that have finished.
      finish(out, !out.interleaved);
      out.emit({ kind: "stream.done", data: {} });
      return;
    }
    const isChunk = chatCompletions.recognises(frame);
    const composer = isChunk ? readChunk(frame.body, out) : streamingTurn(out);
    if (isError(frame)) {
      const error = reportError(frame, out);
      if (composer) composer.turn.ending = { status: "failed", error };
    } else if (!isChunk) passOn(frame.name, frame, out);
  },

  end: (out) => finish(out, false),
};

const isFinished = ({ ending, openLanes = [] }: Turn): boolean =>
  ending !== undefined && (ending.status === "failed" || openLanes.length === 0);

/** Usage follows the finish reason, so a completion ends only at [DONE] or with the response. */
function finish(out: Output, evenUnfinished: boolean): void {
  for (const turn of out.turns.filter((turn) => !turn.waiting && (evenUnfinished || isFinished(turn)))) {
    new Composer(out, turn).finish({ continuable: false });
  }
}

function readChunk(chunk: Json, out: Output): Composer | undefined {
  const responseId = id(chunk.id);
  const choices = list(chunk.choices);
  let composer = streamingTurn(out, (turn) => !out.interleaved || !responseId || turn.responseId === responseId);
  if (!composer) {
    // Azure sends content-filter results in chunks that belong to no completion.
    if (!choices.some((choice) => choice.delta)) return undefined;
    composer = Composer.startRun(out, { responseId, model: id(chunk.model) });
    composer.announce("run.in_progress", "in_progress");
  }
  for (const choice of choices) readChoice(choice, composer);
  composer.turn.usage = readUsage(chunk.usage) ?? composer.turn.usage;
  return composer;
}

function readChoice(choice: Json, composer: Composer): void {
  const lane = int(choice.index) ?? 0;
  const delta = obj(choice.delta);
  composer.reason(lane, 0, str(delta.reasoning_content) || str(delta.reasoning));
  composer.write(lane, {
    index: 0,
    text: str(delta.content) || joinContent(readContent(delta.content)).text || str(delta.refusal),
    citations: nonEmpty(list(delta.annotations).map(readCitation)),
  });
  const calls = isObject(delta.function_call) ? [{ function: delta.function_call }] : list(delta.tool_calls);
  for (const [position, entry] of calls.entries()) {
    const call = readToolCall(entry, position);
    const key = `${lane}/${call.index}`;
    const slot = composer.slot((slot) => slot.key === key);
    // Some providers number every call 0, and only a new id tells them apart.
    const isNew = !slot || (call.name && call.id && slot.id && call.id !== slot.id);
    if (isNew) composer.startCall(lane, key, call, true);
    else composer.extendCall(slot, call);
  }
  const { turn } = composer;
  const isUnderWay =
    !str(choice.finish_reason) && (turn.openLanes?.includes(lane) || Object.values(delta).some(Boolean));
  turn.openLanes = [...(turn.openLanes ?? []).filter((other) => other !== lane), ...(isUnderWay ? [lane] : [])];
  if (!str(choice.finish_reason)) return;
  const ending = lookup(ENDING_BY_FINISH_REASON, choice.finish_reason);
  composer.closeLane(lane, ending);
  turn.ending = ending ?? turn.ending ?? { status: "completed" };
}
