// The AG-UI events that are not the run's own content: the application's, and those that the relay does not read.

import { id, type Json, str } from "../../../base/json.ts";
import type { Subagent } from "../../../events/types.ts";
import { appKind } from "../../../events/wire-names.ts";
import { type DecodeContext, type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { passOnPart } from "../../normalize/plain.ts";
import { isInstructing, isInstruction, withPrivateBlanked } from "../../normalize/private.ts";
import { without } from "../../normalize/scrub.ts";
import { defined } from "../../normalize/shapes.ts";
import { blankPatch, blankSnapshot } from "./shared-state.ts";

type AppEvent = { field: string; blanked(value: unknown, chars: number, out: DecodeContext): unknown };

/** The events that become `app.<name>`, each with its field that holds the application's JSON. */
const APP_EVENTS = new Map<unknown, AppEvent>([
  ["CUSTOM", { field: "value", blanked: (value) => withPrivateBlanked(withoutInstructions(value), false) }],
  ["STATE_SNAPSHOT", { field: "snapshot", blanked: blankSnapshot }],
  ["STATE_DELTA", { field: "delta", blanked: blankPatch }],
]);

const MOST_INSTRUCTIONS = 256;

/** In a stream that is not read: the ids of the latest messages that instruct the model, and the last chunk's id. */
const unreadStreams = new WeakMap<DecodeContext, { instructing: unknown[]; chunkId?: unknown }>();

const withoutInstructions = (value: unknown): unknown =>
  isInstruction(value) ? null : without(value, (_key, child) => isInstruction(child));

/** A `RAW` event is the framework's own and may quote its prompts, so only subscribers with `raw` get that. */
export function withoutPrompts(event: Json): Json {
  if (event.type === "RAW") return defined({ type: event.type, source: id(event.source) });
  return without(event, (key, child) => key === "input" || isInstruction(child));
}

export function passOn(frame: Frame, out: DecodeContext, subagent?: Subagent): void {
  const { body, payload } = withExactIntegers(frame);
  const type = str(body.type);
  const app = APP_EVENTS.get(type);
  if (type && app) {
    const data = app.blanked(body[app.field] ?? null, frame.data.length, out);
    out.emit({ kind: appKind(id(body.name) ?? type), subagent, data });
  } else passOnPart(type ?? frame.name, payload === body ? withoutPrompts(body) : payload, out, subagent);
}

/** The same rules, for a stream that is passed on as `unknown.*`. */
export function conceal({ body, payload, data }: Frame, out: DecodeContext): unknown {
  if (payload !== body) return payload;
  const app = APP_EVENTS.get(body.type);
  if (app) return { ...body, [app.field]: app.blanked(body[app.field], data.length, out) };
  if (!str(body.type)?.startsWith("TEXT_MESSAGE")) return withoutPrompts(body);
  const stream = unreadStreams.get(out) ?? { instructing: [] };
  unreadStreams.set(out, stream);
  const messageId = body.messageId ?? stream.chunkId;
  stream.chunkId = messageId;
  if (body.role)
    stream.instructing = stream.instructing.filter((known) => known !== messageId).slice(-MOST_INSTRUCTIONS);
  if (isInstructing(body.role)) stream.instructing.push(messageId);
  return body.delta && stream.instructing.includes(messageId) ? { ...body, delta: "" } : body;
}
