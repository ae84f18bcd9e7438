import { id } from "../../base/json.ts";
import { quote } from "../../base/text.ts";
import type { Failure, Subagent } from "../../events/types.ts";
import { unknownKind } from "../../events/wire-names.ts";
import { type DecodeContext, type Decoder, DONE, type Frame, withExactIntegers } from "./decoder.ts";
import { withoutConfiguration, withoutSignatures } from "./scrub.ts";
import { readFailure } from "./shapes.ts";

/** Reads a stream until its dialect is known, and whatever a dialect does not know. */
export const plain: Decoder = {
  recognises: () => true,
  decode(frame, out) {
    if (isError(frame)) reportError(frame.payload, out);
    else if (frame.payload === DONE) reportDone(out);
    else passOn(frame.name, frame, out);
  },
};

export function isError({ name, body }: Frame): boolean {
  return name === "error" || (name === "message" && (body.type === "error" || Boolean(body.error)));
}

export function reportError(error: unknown, out: DecodeContext): Failure {
  const failure = readFailure(error);
  out.emit({ kind: "stream.error", data: failure });
  return failure;
}

export const reportDone = (out: DecodeContext): void => out.emit({ kind: "stream.done", data: {} });

export function reportNoObject({ name }: Frame, out: DecodeContext): void {
  const message = `The data of a ${name} event is not a JSON object; the event was skipped.`;
  out.emit({ kind: "stream.error", synthetic: true, data: { code: "bad_event", message } });
}

/** Passes a frame on as `unknown.<name>`. In a provider's stream, any field that is named like a signature is one. */
export function passOn(name: string, frame: Frame, out: DecodeContext): void {
  const exact = withExactIntegers(frame);
  const { provider } = out;
  const concealed = provider?.conceal && !out.dialect ? provider.conceal(exact, out) : exact.payload;
  out.emit({
    kind: unknownKind(name),
    threadId: id(frame.body.thread_id),
    runId: id(frame.body.run_id),
    data: withoutConfiguration(provider ? withoutSignatures(concealed) : concealed),
  });
}

/** Passes on a piece of a model's turn that no event stands for. Such a piece may be signed. */
export function passOnPart(name: string, part: unknown, out: DecodeContext, subagent?: Subagent): void {
  out.emit({ kind: unknownKind(name), subagent, data: withoutConfiguration(withoutSignatures(part)) });
}

/** Warns of content that is in no message, reasoning or call. `name` is its type or field, never the content. */
export function warnOfUnplaced(sort: string, name: unknown, out: DecodeContext): void {
  out.warnOfLoss(
    `The dialect "${out.dialect}" has no place for the ${sort} ${quote(id(name) ?? "")}, so its content is in no message. To see the upstream's own frames, subscribe with raw=true.`,
  );
}
