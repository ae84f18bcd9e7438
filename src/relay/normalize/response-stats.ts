import { isOfRun } from "../../events/kinds.ts";
import type { Draft, Failure } from "../../events/types.ts";

/** What the current upstream response has shown so far, to judge it by when it ends. */
export class ResponseStats {
  /** Not counting signs of life, [DONE] and the caller's own notes. */
  frames = 0;
  /** Events of a run, its steps or its messages. */
  ofRuns = 0;
  unknown = 0;
  /** Errors, threads and the application's own events. */
  others = 0;
  /** Whether an error came in the shape that providers use. */
  hasProviderError = false;
  /** The dialect that the frames look like, if they are not read in it. */
  resembles: string | undefined;
  /** The upstream's own error, unless its run went on after it. */
  failure: { error: Failure; runId?: string } | undefined;

  note(draft: Draft): void {
    if (draft.kind === "stream.error") this.failure = { error: draft.data, runId: draft.runId };
    if (isOfRun(draft.kind)) this.noteContent();
    else if (draft.kind.startsWith("unknown.")) this.unknown++;
    else if (draft.kind !== "stream.done") this.others++;
  }

  noteContent(): void {
    this.ofRuns++;
    this.failure = undefined;
  }

  get isOnlyAnError(): boolean {
    return this.hasProviderError && this.others === 1 && this.ofRuns + this.unknown === 0;
  }

  get hasNothingKnown(): boolean {
    return this.frames > 0 && this.ofRuns + this.others === 0;
  }
}
