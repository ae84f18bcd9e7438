// What the relay asks of a provider's folder. Outside `providers/`, this is all that is known of any provider.

import type { Json } from "../../base/json.ts";
import type { Action, Answers } from "../../events/types.ts";
import type { Decoder } from "../normalize/decoder.ts";
import type { Normalizer } from "../normalize/normalizer.ts";
import type { RunProgress } from "../normalize/progress.ts";
import type { ResponseState } from "../normalize/response-state.ts";
import type { Call, Upstream } from "../upstream/upstream.ts";
import type { Sdk } from "./sdk.ts";
import type { HeldSession } from "./session-stream.ts";

/** A request whose body the relay can read. */
export type JsonCall = Call & {
  body: Json;
  /** What the next `submit` gets as the request, if not this body. */
  kept?: Json;
};

export type EventStream = ReadableStream<Uint8Array> | null;

/** An open run, with what is needed to talk to its upstream about it. */
export interface OpenRun {
  upstream: Upstream;
  /** Where the run was started. */
  url: URL;
  run: RunProgress;
  /** Its latest response, in a dialect that has no runs of its own. */
  response: ResponseState | undefined;
}

export interface SendContext {
  upstream: Upstream;
  signal: AbortSignal;
  /** Keeps a session's stream open between responses. Such an API gets its `send` and `recovery` from `session.ts`. */
  session: HeldSession;
  /** The waiting run that the request answers. Absent if the request starts a run. */
  continues?: OpenRun;
  /** The stream's run before a new one. */
  lastRunId?: string;
}

export interface RecoveryTry {
  /** Whether to ask for the run's state, even if its stream could be resumed. */
  polls: boolean;
  /** Whether the log still holds all of the run. */
  isWhole: boolean;
  session: HeldSession;
  signal: AbortSignal;
}

/** A stream that goes on from the cut, or the run's state as a function that emits what the log lacks. */
export type Recovered = { stream: EventStream } | { catchUp(out: Normalizer): void; expiresAt?: number };

export interface Protocol {
  decoder: Decoder;
  /** What its vendor's SDK needs of the proxy. */
  sdk?: Sdk;

  // Reading a caller's request

  /** Whether a request can only be for this API. It is asked when the upstream's `dialect` is `auto` or absent. */
  recognises?(call: JsonCall, dialect: string | undefined): boolean;
  /** Whether a request that it recognises asks for a stream. By default, `stream: true` in its body does. */
  isStreamed?(call: JsonCall): boolean;
  /** The conversation in a body, oldest entry first, each with a `role` and its `content` or `parts`. */
  messagesIn(body: Json): Json[];
  /** The answers that a body gives to the model's last turn, which waits for `action`. */
  answersIn(body: Json, action: Action, runId?: string): Answers;

  // Sending it

  /** The same request with streaming switched on. */
  streamed(call: JsonCall): JsonCall;
  /** Sends a request and gives its events, where that takes more than reading the response. */
  send?(call: JsonCall, context: SendContext): Promise<EventStream>;
  /** Whether `submit` may need this request after a restart in mid-response. It is then stored at once. */
  keepsRequest?(body: Json): boolean;

  // Acting on an open run

  /** The request that continues a waiting run. `request` is the body of the one that led to the wait. */
  submit?(open: OpenRun, answers: Answers, request: Json): JsonCall | undefined;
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
