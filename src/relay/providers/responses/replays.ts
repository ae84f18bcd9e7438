import { int, type Json, obj, str } from "../../../base/json.ts";
import { digest } from "../../normalize/digest.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { sequenceOf } from "./state.ts";

/** At least this many of the latest events are remembered. */
const WINDOW = 4096;

const stateOf = perResponse(({ response }) => ({
  recent: [] as number[],
  older: [] as number[],
  /** Events up to this number are forgotten, and so taken for replays. `older` reaches up to `nextFloor`. */
  floor: sequenceOf(response),
  nextFloor: sequenceOf(response),
  first: undefined as number | undefined,
}));

/**
 * A resumed stream can overlap what came before the cut. Gateways also give one number to several events, so a
 * replay has to match an earlier event as well. A followed feed drops repeats by id instead.
 */
export function isReplay(type: string, event: Json, builder: RunBuilder): boolean {
  const { response, out } = builder;
  const sequence = int(event.sequence_number);
  if (sequence === undefined) return false;
  if (out.interleaved) {
    response.cursor = `${sequence}`;
    return false;
  }
  const state = stateOf(builder);
  if (response.cursor === undefined) state.first = sequence;
  const mark = markOf(type, event, sequence);
  if (sequence > sequenceOf(response)) response.cursor = `${sequence}`;
  // A delta with the opening event's number has no number of its own, and may well repeat a word.
  else if (sequence === state.first && event.delta !== undefined) return false;
  else if (sequence <= state.floor || state.recent.includes(mark) || state.older.includes(mark)) return true;
  if (state.recent.push(mark) === WINDOW) {
    Object.assign(state, { recent: [], older: state.recent, floor: state.nextFloor, nextFloor: sequenceOf(response) });
  }
  return false;
}

/** A replay may order its keys differently and pad itself anew, so only the fields that matter count. */
function markOf(type: string, event: Json, sequence: number): number {
  const place = (sequence * 61 + (int(event.output_index) ?? 0)) * 61 + type.length;
  const seed = Math.imul(place, 0x9e3779b1) >>> 2;
  if (typeof event.delta === "string") return digest(event.delta, seed);
  const { content_index: part, summary_index: summary, annotation_index: annotation } = event;
  const item = obj(event.item);
  return digest([type, int(part), int(summary), int(annotation), str(item.type), str(item.call_id)].join(), seed);
}
