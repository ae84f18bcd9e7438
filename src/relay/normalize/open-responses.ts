import type { Output } from "./dialect.ts";
import { newRunId, type Turn } from "./response-state.ts";
import { Composer } from "./run-builder.ts";
import { sumUsage } from "./shapes.ts";

export interface Opening {
  responseId?: string;
  threadId?: string;
  model?: string;
  /** Whether the response says that it follows this waiting turn, or another. Absent if it does not say. */
  follows?(turn: Turn): boolean | undefined;
  /** The response repeats the outputs of the calls that waited. */
  echoesOutputs?: boolean;
}

const composers = new WeakMap<Turn, Composer>();

export function composerOf(out: Output, turn: Turn): Composer {
  const known = composers.get(turn);
  if (known?.out === out) return known;
  const composer = new Composer(out, turn);
  composers.set(turn, composer);
  return composer;
}

/** The newest response that is still streaming, among those that `match`. */
export function streaming(out: Output, match?: (turn: Turn) => boolean): Composer | undefined {
  for (let at = out.turns.length - 1; at >= 0; at--) {
    const turn = out.turns[at];
    if (turn && !turn.waiting && (!match || match(turn))) return composerOf(out, turn);
  }
  return undefined;
}

export const allStreaming = (out: Output): Composer[] =>
  out.turns.filter((turn) => !turn.waiting).map((turn) => composerOf(out, turn));

/** A response begins: it continues a waiting run, or starts one. */
export function openResponse(out: Output, opening: Opening): Composer {
  const { responseId = newRunId(), threadId, model, follows, echoesOutputs = false } = opening;
  const isContinued = (turn: Turn): boolean => turn.answered || (follows?.(turn) ?? out.expected.has(turn.runId));
  const waiting = out.turns.findLast((turn) => turn.waiting && dialectOf(turn) === out.dialect && isContinued(turn));
  const turn: Turn = { runId: responseId, responseId, dialect: out.dialect, threadId, model, steps: [], calls: [] };
  if (waiting) {
    composerOf(out, waiting).calls.carryOver(echoesOutputs);
    const { runId, steps, earlierCalls, container, earlierUsage, usage } = waiting;
    Object.assign(turn, { runId, steps, earlierCalls, container, earlierUsage: sumUsage(earlierUsage, usage) });
    Object.assign(turn, { threadId: waiting.threadId, model: model ?? waiting.model });
    out.turns.splice(out.turns.indexOf(waiting), 1);
    out.expected.delete(runId);
  } else if (!out.interleaved) out.cancelWaitingRuns();
  const composer = composerOf(out, turn);
  composer.announce(waiting ? "run.queued" : "run.created", "queued");
  out.turns.push(turn);
  return composer;
}

/** For upstreams that do not say when a response is in progress. */
export function startResponse(out: Output, opening: Opening): Composer {
  const composer = openResponse(out, opening);
  composer.announce("run.in_progress", "in_progress");
  return composer;
}

export const SPLICED = "The upstream began another generation before this one had ended.";

/** Ends a response in whose place another begins: with `finish` if it has said how it ends, or else as a failure. */
export function giveWay(composer: Composer, finish: (composer: Composer) => void): void {
  composer.flush();
  if (composer.hasEnding) finish(composer);
  else composer.out.failRun(composer.turn.runId, SPLICED);
}

/** A turn in storage format 1 names no dialect, but each of its three dialects leaves its own fields. */
function dialectOf({ dialect, background, openLanes }: Turn): string {
  if (dialect) return dialect;
  if (background !== undefined) return "responses";
  return openLanes ? "chat-completions" : "anthropic";
}
