import { RelayError } from "../../base/errors.ts";
import { settingsOf } from "../../base/settings.ts";
import { earliest } from "../../base/time.ts";
import type { Publication } from "../../events/types.ts";
import { type Audience, Batcher } from "../fanout/batcher.ts";
import { FeedReader } from "../feeds/feed-reader.ts";
import type { Log } from "../log/log.ts";
import { LogWriter, type WriterHooks } from "../log/writer.ts";
import { OverviewLog } from "../outbox/overview-log.ts";
import { upstreamFollowedBy } from "../providers/upstreams.ts";
import type { Position } from "../reads/backlog.ts";
import { Commands } from "../runs/commands.ts";
import { RunDriver } from "../runs/driver.ts";
import { publish } from "../runs/messages.ts";
import { type IdempotencyKey, Receipts, type Taken } from "../runs/receipts.ts";
import { RunLog } from "../runs/run-log.ts";
import type { KeepAlive, Source } from "../runs/source.ts";
import { Upstream } from "../upstream/upstream.ts";
import type { RelayEnv } from "./env.ts";
import { Notebook } from "./notebook.ts";
import { Outboxes } from "./outboxes.ts";

export interface WriteSideHooks extends Omit<WriterHooks, "onPending"> {
  audience(): Audience;
  hasAudience(): boolean;
  keepAlive: KeepAlive;
}

/** All that writes to a stream. After a failed write or a deletion it is thrown away, and built anew from storage. */
export class WriteSide {
  readonly writer: LogWriter;
  readonly runLog: RunLog;
  readonly source: Source;
  readonly outboxes: Outboxes;
  readonly notebook: Notebook;
  /** In use on `@overview` only. */
  readonly overview: OverviewLog;
  /** The name of the upstream that this stream follows. */
  readonly followed: string | undefined;
  readonly #batcher: Batcher;
  readonly #commands: Commands | undefined;
  readonly #published: Receipts;

  constructor(stream: string, log: Log, vars: RelayEnv, hooks: WriteSideHooks) {
    const feed = upstreamFollowedBy(vars, stream);
    const { BATCH_MS, FOLLOW_LINGER_SECONDS, TRANSCRIPT_SECONDS } = settingsOf(vars);
    this.#batcher = new Batcher(() => this.writer.flush(), hooks.audience, BATCH_MS);
    this.writer = new LogWriter(log, { ...hooks, onPending: (entries) => this.#batcher.add(entries) });
    this.runLog = new RunLog(this.writer, feed !== undefined);
    this.outboxes = new Outboxes(stream, this.runLog, vars, hooks.keepAlive);
    this.notebook = new Notebook(this.runLog, TRANSCRIPT_SECONDS);
    this.overview = new OverviewLog(this.writer);
    this.followed = feed?.name;
    this.#published = new Receipts(this.writer, "published");
    if (feed) {
      const options = {
        ...hooks,
        stream,
        dialect: feed.dialect,
        lingerMs: FOLLOW_LINGER_SECONDS * 1000,
        upstream: new Upstream(feed, vars),
      };
      this.source = new FeedReader(this.runLog, options);
    } else {
      const driver = new RunDriver(this.runLog, vars, hooks.keepAlive);
      this.source = driver;
      this.#commands = new Commands(this.runLog, driver, vars);
    }
  }

  get commands(): Commands {
    if (this.#commands) return this.#commands;
    const message = `This stream follows the upstream "${this.followed}" and takes no commands. Use another stream id.`;
    throw new RelayError("stream_followed", message);
  }

  /** Where the stream stands, right after a write. Between runs, a user's message already marks the start of the next. */
  get position(): Position {
    const { latest, askedAfter } = this.runLog.notes;
    const isAsked = askedAfter !== undefined && !latest?.active;
    const run = isAsked
      ? { after: askedAfter, active: false }
      : latest && { after: latest.after, startsAfter: latest.startsAfter, active: latest.active };
    return { ...this.writer.log.bounds, run };
  }

  get dueAt(): number | undefined {
    return this.writer.log.hasBacklog ? Date.now() : earliest(this.source.dueAt, this.outboxes.dueAt);
  }

  /** Whether a run is under way, however silent it is. One that waits for answers is not. */
  get isBusy(): boolean {
    const { run, feed, notes } = this.runLog.state;
    if (this.followed) return feed.is === "following" && notes.openAfter !== undefined;
    return run.is !== "idle" && run.is !== "waiting";
  }

  /** An alarm has rung. */
  wake(): void {
    this.writer.compactBacklog();
    this.writer.assertOpen();
    this.outboxes.wake();
    this.source.wake();
  }

  publish(events: Publication[], once: IdempotencyKey): Promise<Taken> {
    return this.#published.once(once, ({ file }) => {
      const taken = { seq: this.writer.head };
      // The receipt is stored with the events, so that neither can outlast a crash alone.
      file(taken);
      publish(this.runLog, events);
      this.writer.commit();
      return taken;
    });
  }

  close(reason: RelayError): void {
    this.writer.close(reason);
    this.#batcher.stop();
    this.source.close();
  }
}
