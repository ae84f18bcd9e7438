import { type Json, mayRound, obj, parseExact } from "../../base/json.ts";
import type { Draft, Failure } from "../../events/types.ts";
import type { RunProgress } from "./progress.ts";
import type { ResponseState } from "./response-state.ts";
import type { RunTracker } from "./tracker.ts";

export const DONE = "[DONE]";

/** One upstream SSE event, parsed. */
export interface Frame {
  /** The SSE event name; `message` if it has none. */
  name: string;
  /** Its SSE `id`, if it has one. */
  id?: string;
  /** As it came. */
  data: string;
  /** The parsed JSON, or the text if it is not JSON. */
  payload: unknown;
  /** The payload if it is an object, otherwise empty. */
  body: Json;
}

/** The frame with all digits of its large integers. That costs a scan, so it is only for JSON that is passed on. */
export function withExactIntegers(frame: Frame): Frame {
  const value = mayRound(frame.data) ? parseExact(frame.data).value : undefined;
  return value === undefined ? frame : { ...frame, payload: value, body: obj(value) };
}

/** Text that sets out as JSON is never passed on as text: it could be a run, instructions and all, with one flaw. */
export const looksLikeJson = (text: string): boolean => /^\s*(\{|\[\s*[{["])/.test(text);

/** What a decoder may read and write while it decodes. */
export interface DecodeContext {
  readonly runs: RunTracker;
  /** The responses under way, for dialects whose life cycle a `RunBuilder` builds. */
  readonly responses: ResponseState[];
  /** Whether frames of several runs can alternate, as in a followed feed. */
  readonly interleaved: boolean;
  readonly dialect: string | undefined;
  /** The decoder of the provider that the stream comes from, also if it was not asked to read the stream. */
  readonly provider: Decoder | undefined;
  /** The request that the current response answers, if the relay sent it. */
  readonly request: { url: URL; body: Json } | undefined;
  /** The waiting runs that the next response is expected to continue. */
  readonly expected: Set<string>;
  /** The error that the upstream has reported, if its run has not gone on since. */
  readonly failure: Failure | undefined;
  /** Whether a run has ended or begun to wait in the current upstream response; with an id, that run or response. */
  hasFinished(id?: string): boolean;
  emit(draft: Draft): void;
  failRun(runId: string, cause: string): void;
  cancelWaitingRuns(): void;
  /** Keeps these strings out of the error messages that follow. */
  hide(secrets: string[]): void;
  /** Tells the key holder of something that no event carries. It quotes no content. */
  warn(message: string): void;
  /** Warns of content that was not read. A run that then completes without any text says that it was not understood. */
  warnOfLoss(message: string): void;
}

/** Reads one provider's frames. It does no I/O, and never throws. */
export interface Decoder {
  /** Read only when it is named or with `auto`, since programs rely on getting its frames as `unknown.*` otherwise. */
  optIn?: true;
  recognises(frame: Frame): boolean;
  decode(frame: Frame, out: DecodeContext): void;
  /** For a stream that it recognises and was not asked to read: a frame's payload without what only `raw` may show. */
  conceal?(frame: Frame, out: DecodeContext): unknown;
  /** Whether a frame fails its run without saying why. It is then read after the next frame, which may say it. */
  failsWithoutReason?(frame: Frame): boolean;
  /** A frame was too large to read, but its name may still tell that something ended. */
  skipped?(name: string, out: DecodeContext): void;
  /** The upstream closed its response. */
  end?(out: DecodeContext): void;
  /** Whether the run may live on upstream after its response has failed. */
  canRecover?(run: RunProgress, out: DecodeContext): boolean;
}
