import { DurableObject } from "cloudflare:workers";
import { attempt, type Outcome, RelayError } from "../../base/errors.ts";
import { fromPortable, type Json, type Portable } from "../../base/json.ts";
import { logEvent } from "../../base/logger.ts";
import { settingsOf } from "../../base/settings.ts";
import { atMost, earliest } from "../../base/time.ts";
import { bookmark } from "../../events/cursor.ts";
import { isTerminal } from "../../events/kinds.ts";
import type { EndReason, Publication } from "../../events/types.ts";
import { Connections } from "../fanout/connections.ts";
import { EdgeLinks } from "../fanout/edges/edge-links.ts";
import { NO_ROOM } from "../fanout/edges/wire.ts";
import type { Entry } from "../log/entry.ts";
import { Log } from "../log/log.ts";
import type { Report } from "../outbox/overview.ts";
import { cursorAt, NOWHERE, type Position } from "../reads/backlog.ts";
import { type ReadRequest, readOnce } from "../reads/read-once.ts";
import type { AuthorizedRead } from "../reads/subscription.ts";
import type { IdempotencyKey, Taken } from "../runs/receipts.ts";
import type { StartRequest, SubmittedAnswers } from "../runs/requests.ts";
import type { LastError } from "../runs/stored-state.ts";
import { Alarm } from "./alarm.ts";
import { fromRequest } from "./calls.ts";
import type { RelayEnv } from "./env.ts";
import { relayProxied } from "./proxied.ts";
import { type Status, statusOf } from "./status.ts";
import { WriteSide } from "./write-side.ts";

/** After a failed write, the upstream side rests for this long before it tries again. */
const REST_MS = 5000;
const DRAIN_MS = 3000;

/** The cursor after which a command's events come, and the waiting run that the command continues. */
export type CommandResult = Outcome<string> & { continues?: string };

/** One stream: its upstream, its log, its first subscribers and the links to its Edges. */
export class Hub extends DurableObject<RelayEnv> {
  readonly #stream = this.ctx.id.name ?? "";
  readonly #settings = settingsOf(this.env);
  readonly #log = new Log(this.ctx.storage, this.#settings);
  readonly #alarm = new Alarm(this.ctx.storage, () => this.alarm());
  #writeSide = this.#newWriteSide();
  readonly #connections = new Connections(this.ctx, {
    position: this.#writeSide.position,
    read: (after, pageBytes) => this.#log.read(after, pageBytes),
    stallMs: this.#settings.SUBSCRIBER_STALL_SECONDS * 1000,
    onChange: () => this.#audienceChanged(),
  });
  readonly #edges = new EdgeLinks(this.ctx, this.#settings, {
    position: () => this.#connections.fanout.position,
    read: (after, pageBytes) => this.#log.read(after, pageBytes),
    onChange: () => this.#audienceChanged(),
  });
  readonly #counters = { batches: 0, joins: 0 };
  #hadAudience: boolean | undefined;
  #storageFailure: LastError | undefined;

  override async fetch(request: Request): Promise<Response> {
    const call = fromRequest(request);
    if (call.type === "link") return this.#edges.accept(call.slot, call.counts);
    if (call.type === "subscribe") return this.#subscribe(call.subscription, call.region);
    if (call.type === "collect") return this.#connections.collect(call.ticket);
    if (call.type === "proxy") return relayProxied(() => this.#writeSide.commands, call, await request.bytes());
    const ingest = async (): Promise<object> => {
      const result = await this.#writeSide.commands.ingest(request.body, call.dialect);
      const { position } = this.#connections.fanout;
      return { cursor: cursorAt(position, position.head), ...result };
    };
    const outcome = await attempt(ingest);
    // A caller that is still sending would see a broken connection instead of the refusal.
    if (request.body?.locked === false) await atMost(DRAIN_MS, request.body.pipeTo(new WritableStream()));
    return Response.json(outcome);
  }

  start(run: Portable<StartRequest>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#command(({ commands }) => commands.start(fromPortable(run), once));
  }

  submit(outputs: Portable<SubmittedAnswers>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#command(({ commands }) => commands.submit(fromPortable(outputs), once));
  }

  cancel(): Promise<CommandResult> {
    return this.#command(({ commands }) => commands.cancel());
  }

  publish(events: Portable<Publication[]>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#command((writeSide) => writeSide.publish(fromPortable(events), once));
  }

  async notePassedOn(pathname: string, body: Portable<Json>): Promise<void> {
    await attempt(() => this.#writeSide.commands.notePassedOn(pathname, fromPortable(body)));
  }

  /** Other Hubs call this on `@overview`. */
  report(reports: Report[], mayRepeat: boolean): Promise<void> {
    return this.#writeSide.overview.add(reports, mayRepeat);
  }

  /** A Worker of the release before can call this for some minutes after a deploy. */
  history(subscription: AuthorizedRead, limit: number): string {
    return this.read({ type: "history", subscription, limit });
  }

  read(request: ReadRequest): string {
    this.#writeSide.writer.flush();
    this.#schedule();
    return readOnce(this.#log, this.#connections.fanout.position, request);
  }

  status(): Status {
    this.#schedule();
    const { fanout } = this.#connections;
    const parts = { log: this.#log, writeSide: this.#writeSide, fanout, edges: this.#edges };
    return statusOf(this.#stream, parts, this.#counters, this.#storageFailure);
  }

  async erase(reason: EndReason = "stream_deleted"): Promise<void> {
    // Whatever keeps the upstream from being told must not keep the stream from being deleted.
    await this.#writeSide.source.abandon?.().catch(() => {});
    this.#writeSide.outboxes.finish();
    this.#writeSide.close(new RelayError("stream_deleted", "The stream was deleted while this request was under way."));
    const erased = this.#log.erase();
    this.#alarm.forget();
    this.#restart(reason);
    this.#connections.fanout.advance(NOWHERE, []);
    await erased;
    logEvent("info", reason, { stream: this.#stream });
  }

  override async alarm(): Promise<void> {
    this.#alarm.forget();
    this.#connections.fanout.endExpired();
    if (Date.now() >= (this.#expiresAt ?? Infinity)) await this.erase("stream_expired");
    else if (Date.now() >= this.#restsUntil) await attempt(() => this.#writeSide.wake());
    this.#schedule();
  }

  override webSocketMessage(socket: WebSocket, message: string | ArrayBuffer): void {
    if (!this.#edges.receive(socket, message)) this.#connections.receive(socket, message);
  }

  override webSocketClose(socket: WebSocket): void {
    this.#edges.closed(socket);
    this.#connections.closed(socket);
  }

  override webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket);
  }

  get #hasAudience(): boolean {
    return this.#connections.size + this.#edges.size > 0;
  }

  /** A stream outlives its time for as long as deliveries are being tried. */
  get #expiresAt(): number | undefined {
    return this.#writeSide.outboxes.dueAt ? undefined : this.#log.expiresAt;
  }

  get #restsUntil(): number {
    return this.#storageFailure ? this.#storageFailure.ts + REST_MS : 0;
  }

  async #subscribe(subscription: AuthorizedRead, region: string): Promise<Response> {
    this.#counters.joins++;
    if (await this.#connections.hasNothingFor(subscription)) return new Response(null, { status: 204 });
    if (this.#connections.size < this.#edges.ownCapacity) return this.#connections.open(subscription);
    return Response.json(this.#edges.directions(region), { status: NO_ROOM });
  }

  async #command(give: (writeSide: WriteSide) => Promise<Taken>): Promise<CommandResult> {
    const writeSide = this.#writeSide;
    this.#schedule();
    const outcome = await attempt(() => give(writeSide));
    if ("problem" in outcome) return outcome;
    return { value: bookmark(writeSide.writer.epoch, outcome.value.seq), continues: outcome.value.continues };
  }

  #newWriteSide(): WriteSide {
    return new WriteSide(this.#stream, this.#log, this.env, {
      audience: () => this.#edges.total(this.#connections.fanout.counts),
      drained: () => this.#connections.drained(),
      hasAudience: () => this.#hasAudience,
      keepAlive: (work) => this.#keepAlive(work),
      onStored: (entries) => this.#send(this.#writeSide.position, entries),
      onFailure: (error) => {
        this.#storageFailure = { ...error.problem, ts: Date.now() };
        this.#writeSide.close(error);
        this.#restart("storage_failed");
      },
    });
  }

  #restart(reason: EndReason): void {
    // Subscribers who are on their way out must not look like a new audience, which would open a feed.
    this.#hadAudience = this.#hasAudience;
    this.#writeSide = this.#newWriteSide();
    this.#edges.endAll(reason);
    this.#connections.fanout.endAll(reason);
    this.#audienceChanged();
  }

  #send(position: Position, entries: Entry[]): void {
    if (entries.length) this.#counters.batches++;
    this.#connections.fanout.advance(position, entries);
    this.#edges.broadcast(entries);
    this.#writeSide.outboxes.onStored(entries);
    this.#schedule();
    for (const { kind, seq } of entries) {
      if (isTerminal(kind) || kind === "stream.error") logEvent("info", kind, { stream: this.#stream, seq });
    }
  }

  #audienceChanged(): void {
    const hasChanged = this.#hadAudience !== this.#hasAudience;
    this.#hadAudience = this.#hasAudience;
    if (hasChanged && this.#writeSide.followed) this.#keepAlive(attempt(() => this.#writeSide.source.wake()));
    this.#schedule();
  }

  /** A `RelayError` has been reported where it arose; anything else is a fault of the relay's own. */
  #keepAlive(work: Promise<unknown>): void {
    const report = (error: unknown): void => {
      if (!(error instanceof RelayError))
        logEvent("error", "task_failed", { stream: this.#stream, cause: String(error) });
    };
    this.ctx.waitUntil(work.catch(report).then(() => this.#schedule()));
  }

  #schedule(): void {
    const { dueAt } = this.#writeSide;
    const next = earliest(
      dueAt && Math.max(dueAt, this.#restsUntil),
      this.#expiresAt,
      this.#connections.fanout.nextExpiry,
    );
    this.#alarm.ringBy(next, { durable: this.#log.exists });
  }
}
