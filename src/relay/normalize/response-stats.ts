import { isOfRun } from "../../events/kinds.ts";
import type { Draft, Failure } from "../../events/types.ts";

const MOST_FINISHED = 512;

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
  /** Content was left unread. */
  hasLoss = false;
  /** The ids of the latest runs that have ended or begun to wait, and of their responses. */
  readonly finished = new Set<string>();
  /** The upstream's own error, unless its run went on after it. */
  failure: { error: Failure; runId?: string } | undefined;

  note(draft: Draft): void {
    if (draft.kind === "stream.error") this.failure = { error: draft.data, runId: draft.runId };
    if (isOfRun(draft.kind)) this.noteContent();
    else if (draft.kind.startsWith("unknown.")) this.unknown++;
    else if (draft.kind !== "stream.done") this.others++;
  }

  noteFinished(id: string): void {
    this.finished.add(id);
    if (this.finished.size > MOST_FINISHED) this.finished.delete(this.finished.values().next().value ?? "");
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
