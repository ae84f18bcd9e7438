import type { Json } from "../../base/json.ts";
import type { Action, Answers } from "../../events/types.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import type { RunProgress } from "../normalize/progress.ts";
import type { ResponseState } from "../normalize/response-state.ts";
import type { Call, Upstream } from "../upstream/upstream.ts";

/** Where a run was started. It is stored with the run. */
export interface Origin {
  upstream: string;
  path: string;
  /** The version and beta headers of a caller of the proxy. */
  headers?: Record<string, string>;
}

/** An open run, with what is needed to talk to its upstream about it. */
export interface OpenRun {
  upstream: Upstream;
  /** Where the run was started. */
  url: URL;
  run: RunProgress;
  /** Its latest response, in a dialect that has no runs of its own. */
  response: ResponseState | undefined;
}

export interface RecoveryTry {
  /** Whether to ask for the run's state, even if its stream could be resumed. */
  polls: boolean;
  /** Whether the log still holds all of the run. */
  isWhole: boolean;
  signal: AbortSignal;
}

/** A stream that goes on from the cut, or the run's state as a function that emits what the log lacks. */
export type Recovered =
  { stream: ReadableStream<Uint8Array> | null } | { catchUp(out: Normalizer): void; expiresAt?: number };

/** What a provider's API offers beyond one streamed response. */
export interface Protocol {
  /** The answers that a request's body gives to the model's last turn, which waits for `action`. */
  answersIn(body: Json, action: Action): Answers;
  /** The request that continues a waiting run. `request` is the body of the one that led to the wait. */
  submit?(open: OpenRun, answers: Answers, request: Json): Call | undefined;
  /** Whether outputs are shown to subscribers without `share`. */
  sharesOutputs?: true;
  /** The request that cancels the run, unless closing the connection does. */
  cancel?(open: OpenRun): Call | undefined;
  /** Whether the open stream goes on to report a cancellation. */
  confirmsCancel?: true;
  /** The request that answers the calls of a run that is given up, where open calls would block its conversation. */
  closeCalls?(open: OpenRun): Call | undefined;
  recovery?: {
    isPossible(open: OpenRun): boolean;
    tryOnce(open: OpenRun, options: RecoveryTry): Promise<Recovered>;
  };
}
