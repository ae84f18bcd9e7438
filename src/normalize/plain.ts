import { id } from "../base/json.ts";
import type { Failure } from "../events/types.ts";
import { unknownKind } from "../events/wire-names.ts";
import { type Dialect, DONE, type Frame, type Output } from "./dialect.ts";
import { withoutConfiguration } from "./scrub.ts";
import { readFailure } from "./shapes.ts";

/** Reads a stream until its dialect is known, and whatever a dialect does not know. */
export const plain: Dialect = {
  recognises: () => true,
  decode(frame, out) {
    if (isError(frame)) reportError(frame, out);
    else if (frame.payload === DONE) out.emit({ kind: "stream.done", data: {} });
    else passOn(frame.name, frame, out);
  },
};

export function isError({ name, body }: Frame): boolean {
  return name === "error" || (name === "message" && (body.type === "error" || Boolean(body.error)));
}

export function reportError(frame: Frame, out: Output): Failure {
  const failure = readFailure(frame.payload);
  out.emit({ kind: "stream.error", data: failure });
  return failure;
}

export function reportNoObject({ name }: Frame, out: Output): void {
  const message = `The data of a ${name} event is not a JSON object; the event was skipped.`;
  out.emit({ kind: "stream.error", synthetic: true, data: { code: "bad_event", message } });
}

export function passOn(name: string, { payload, body }: Frame, out: Output): void {
  out.emit({
    kind: unknownKind(name),
    threadId: id(body.thread_id),
    runId: id(body.run_id),
    data: withoutConfiguration(payload),
  });
}
