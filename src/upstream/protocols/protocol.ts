import type { RunProgress } from "../../normalize/progress.ts";
import type { Answers } from "../answers.ts";
import type { Recorder } from "../recorder.ts";
import type { Call, Upstream } from "../upstream.ts";

/** An open run, with what is needed to talk to its upstream about it. */
export interface Conversation {
  upstream: Upstream;
  /** Where the run was started. */
  url: URL;
  run: RunProgress;
  recorder: Recorder;
}

/** What an upstream offers beyond one streamed response. */
export interface Protocol {
  /** The request that continues a waiting run. */
  submit(conversation: Conversation, answers: Answers): Call;
  /** The upstream has taken the answers. */
  submitted?(conversation: Conversation, answers: Answers): void;
  /** The request that cancels the run, unless closing the connection does. */
  cancel(conversation: Conversation): Call | undefined;
  /** Whether the open stream goes on to report a cancellation. */
  streamsCancellation: boolean;
  canRecover(conversation: Conversation): boolean;
  /** One try at catching up: records what is missing, or gives a stream that goes on from the cut. */
  recover(conversation: Conversation, signal: AbortSignal): Promise<ReadableStream<Uint8Array> | null>;
}
