import { RelayError } from "../base/errors.ts";
import { settingsOf, type Vars } from "../base/settings.ts";
import { Follower } from "../feeds/follower.ts";
import type { Log } from "../log/log.ts";
import { upstreamFollowedBy } from "../upstream/config.ts";
import type { KeepAlive, Source } from "../upstream/journal.ts";
import { Recorder } from "../upstream/recorder.ts";
import { Runner } from "../upstream/runner.ts";
import { Supervisor } from "../upstream/supervisor.ts";
import { Upstream } from "../upstream/upstream.ts";
import { BatchedJournal, type JournalHooks } from "./batched-journal.ts";

export interface IntakeHooks extends JournalHooks {
  hasAudience(): boolean;
  keepAlive: KeepAlive;
}

/** All that writes to a stream. After a failed write or a deletion it is thrown away, and built anew from storage. */
export class Intake {
  readonly journal: BatchedJournal;
  readonly source: Source;
  /** The name of the upstream that this stream follows. */
  readonly followed: string | undefined;
  readonly #runner: Runner | undefined;

  constructor(stream: string, log: Log, vars: Vars, hooks: IntakeHooks) {
    const feed = upstreamFollowedBy(vars, stream);
    this.journal = new BatchedJournal(log, hooks);
    this.followed = feed?.name;
    const recorder = new Recorder(this.journal, feed !== undefined);
    if (feed) {
      const lingerMs = settingsOf(vars).FOLLOW_LINGER_SECONDS * 1000;
      this.source = new Follower(recorder, { ...hooks, stream, lingerMs, upstream: new Upstream(feed, vars) });
    } else {
      const supervisor = new Supervisor(recorder, vars, hooks.keepAlive);
      this.source = supervisor;
      this.#runner = new Runner(recorder, supervisor, vars);
    }
  }

  get runner(): Runner {
    if (this.#runner) return this.#runner;
    const message = `This stream follows the upstream "${this.followed}" and takes no commands. Use another stream id.`;
    throw new RelayError("stream_followed", message);
  }

  close(reason: RelayError): void {
    this.journal.close(reason);
    this.source.close();
  }
}
