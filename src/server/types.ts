import type { Accepted, ChatFormat } from "../client/calls.ts";
import type { Fetch, Selection } from "../client/types.ts";
import type { Dialect } from "../events/status.ts";
import type { Answers, NewMessage } from "../events/types.ts";

/** A relay that is reached over HTTP. */
export interface RelayOptions {
  /** Where the relay is, with its prefix if it is mounted under one. */
  url: string | URL;
  /** The relay's `RELAY_API_KEY`. */
  key: string;
  /** Takes the place of the global `fetch`, such as a service binding's. */
  fetch?: Fetch;
}

/** The `env` of a Worker that exports `Hub` and `Edge`, and has the relay's variables and secrets. */
export interface RelayBindings {
  HUB: object;
  EDGE: object;
}

export interface RunRequest {
  /** A name in `UPSTREAMS`. */
  upstream: string;
  /** Under the upstream's URL, such as `/threads/runs`. */
  path?: string;
  /** The provider's own request. */
  body: object;
  /** Logged as `user.message`. `true` takes the user's last message in `body`. */
  message?: NewMessage | boolean;
  /** For an upstream that is configured without one. `auto` by default. */
  dialect?: Dialect;
  ifBusy?: IfBusy;
  /** The `version` that `round` gave. If a run has begun, moved or ended since, the request gets `run_active`. */
  ifVersion?: string;
}

/** What happens to a run that is active. `"reject"`, the default, lets it go on, and `"interrupt"` cancels it. */
export type IfBusy = "reject" | "interrupt";

export interface Claim {
  /** The id of the waiting round. */
  round: string;
  toolCallIds: string[];
  /** Any random text. A claim that is repeated with it is renewed. */
  claimant: string;
}

export interface ToolOutputs extends Partial<Answers> {
  /** The id of the round that these answers are for. With it, they need not answer every call. */
  round?: string;
  /** The ids of calls that are to wait for an approval first. It needs `round`. */
  ask?: string[];
  /** Show the outputs to subscribers, also where the upstream does not report them. */
  share?: boolean;
}

export interface CallOptions {
  /** Stops waiting for the relay. It cancels no run. */
  signal?: AbortSignal;
}

export interface CommandOptions extends CallOptions {
  /** A command under a key that was used before has no effect. By default each call makes its own. */
  idempotencyKey?: string;
}

/** How to send a run as a response. */
export interface RunView extends Pick<Selection, "kinds"> {
  format: "events" | ChatFormat;
  /** `"action"` ends the response when the run waits, and leaves all waiting calls to its reader. */
  until?: "run" | "action";
  /** In a chat format: the tools whose calls the reader answers. The response ends when one of them waits. */
  tools?: readonly string[];
}

/** A command gives its run as a response if it is asked for a `format`. */
export interface Command<Body> {
  (stream: string, body: Body, options: CommandOptions & RunView): Promise<Response>;
  (stream: string, body: Body, options?: CommandOptions): Promise<Accepted>;
}

/** An event stream's text or bytes, or its events as objects. */
export type Ingestible = Response | string | Uint8Array | ReadableStream<unknown> | AsyncIterable<unknown>;

/** A function gets a signal, which aborts when the relay takes no more: after a cancel, or a failure. */
export type IngestSource = Ingestible | ((signal: AbortSignal) => Ingestible | PromiseLike<Ingestible>);

export interface IngestOptions extends CallOptions {
  /** `auto` by default. */
  dialect?: Dialect;
  ifBusy?: IfBusy;
}

export interface Ingested extends Accepted {
  /** The run was cancelled, interrupted or deleted before the source had ended. */
  cancelled?: true;
  events: number;
  warnings: string[];
}

export interface Grant {
  /** The most that the token may read. By default, every kind. */
  kinds?: readonly string[];
  can?: readonly ("cancel" | "approve")[];
  /** Whether it may read the upstream's frames. */
  raw?: boolean;
  /** Seconds. An hour by default. */
  ttl?: number;
}
