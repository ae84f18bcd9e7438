import type { Json } from "../../base/json.ts";
import type { DecodeContext } from "./decoder.ts";
import { newRunId, type ResponseState } from "./response-state.ts";
import { RunBuilder } from "./run-builder.ts";
import { sumUsage } from "./shapes.ts";

export interface ResponseStart {
  responseId?: string;
  threadId?: string;
  model?: string;
  /** Whether the response says that it follows this waiting one, or another. Absent if it does not say. */
  follows?(response: ResponseState): boolean | undefined;
  /** The response repeats the outputs of the calls that waited. */
  echoesOutputs?: boolean;
  /** The provider's own state for this response, from that of the response that it continues. Empty by default. */
  own?(earlier: Json): Json;
}

const builders = new WeakMap<ResponseState, RunBuilder>();

export function builderOf(out: DecodeContext, response: ResponseState): RunBuilder {
  const known = builders.get(response);
  if (known?.out === out) return known;
  const builder = new RunBuilder(out, response);
  builders.set(response, builder);
  return builder;
}

/** The newest response that is still streaming, among those that `match`. */
export function streaming(out: DecodeContext, match?: (response: ResponseState) => boolean): RunBuilder | undefined {
  for (let at = out.responses.length - 1; at >= 0; at--) {
    const response = out.responses[at];
    if (response && !response.waiting && (!match || match(response))) return builderOf(out, response);
  }
  return undefined;
}

export const allStreaming = (out: DecodeContext): RunBuilder[] =>
  out.responses.filter((response) => !response.waiting).map((response) => builderOf(out, response));

/** A response begins: it continues a waiting run, or starts one. */
export function openResponse(out: DecodeContext, start: ResponseStart): RunBuilder {
  const { responseId = newRunId(), threadId, model, follows, echoesOutputs = false } = start;
  const isContinued = (response: ResponseState): boolean =>
    response.answered || (follows?.(response) ?? out.expected.has(response.runId));
  const waiting = out.responses.findLast(
    (response) => response.waiting && response.dialect === out.dialect && isContinued(response),
  );
  const response: ResponseState = {
    runId: responseId,
    responseId,
    dialect: out.dialect,
    threadId,
    model,
    steps: [],
    calls: [],
    own: start.own?.(waiting?.own ?? {}) ?? {},
  };
  if (waiting) {
    builderOf(out, waiting).calls.carryOver(echoesOutputs);
    const { runId, steps, earlierCalls, subagents, earlierUsage, usage, remembered } = waiting;
    Object.assign(response, { runId, steps, earlierCalls, subagents, earlierUsage: sumUsage(earlierUsage, usage) });
    Object.assign(response, { threadId: waiting.threadId, model: model ?? waiting.model, remembered });
    out.responses.splice(out.responses.indexOf(waiting), 1);
    out.expected.delete(runId);
  } else if (!out.interleaved) out.cancelWaitingRuns();
  const builder = builderOf(out, response);
  builder.announce(waiting ? "run.queued" : "run.created", "queued");
  out.responses.push(response);
  return builder;
}

/** For upstreams that do not say when a response is in progress. */
export function startResponse(out: DecodeContext, start: ResponseStart): RunBuilder {
  const builder = openResponse(out, start);
  builder.announce("run.in_progress", "in_progress");
  return builder;
}

export const SPLICED = "The upstream began another generation before this one had ended.";

/** Ends a response in whose place another begins: with `finish` if it has said how it ends, or else as a failure. */
export function giveWay(builder: RunBuilder, finish: (builder: RunBuilder) => void): void {
  builder.flush();
  if (builder.hasEnding) finish(builder);
  else builder.out.failRun(builder.response.runId, SPLICED);
}
