import { DurableObject } from "cloudflare:workers";
import { attempt, RelayError } from "../../base/errors.ts";
import { logEvent } from "../../base/logger.ts";
import { settingsOf } from "../../base/settings.ts";
import { earliest } from "../../base/time.ts";
import { isTerminal } from "../../events/kinds.ts";
import type { StreamStatus } from "../../events/status.ts";
import type { EndReason } from "../../events/types.ts";
import { Connections } from "../fanout/connections.ts";
import { EdgeLinks } from "../fanout/edges/edge-links.ts";
import { NO_ROOM } from "../fanout/edges/wire.ts";
import type { Entry } from "../log/entry.ts";
import { Log } from "../log/log.ts";
import type { Report } from "../outbox/overview.ts";
import { NOWHERE, type Position } from "../reads/backlog.ts";
import { type ReadRequest, readOnce } from "../reads/read-once.ts";
import type { AuthorizedRead } from "../reads/subscription.ts";
import type { LastError } from "../runs/stored-state.ts";
import { Alarm } from "./alarm.ts";
import { fromRequest } from "./calls.ts";
import { type CommandBody, type CommandCall, type CommandResult, HubCommands } from "./commands.ts";
import type { RelayEnv } from "./env.ts";
import { HubProxy } from "./proxied.ts";
import { statusOf } from "./status.ts";
import { WriteSide } from "./write-side.ts";

/** After a failed write, the upstream side rests for this long before it tries again. */
const REST_MS = 5000;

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
  readonly #commands = new HubCommands({ writeSide: () => this.#writeSide, schedule: () => this.#schedule() });
  readonly #proxy = new HubProxy(() => this.#writeSide, this.env);
  readonly #counters = { batches: 0, joins: 0 };
  #hadAudience: boolean | undefined;
  #storageFailure: LastError | undefined;

  override async fetch(request: Request): Promise<Response> {
    const call = fromRequest(request);
    if (call.type === "link") return this.#edges.accept(call.slot, call.counts);
    if (call.type === "subscribe") return this.#subscribe(call.subscription, call.region);
    if (call.type === "collect") return this.#connections.collect(call.ticket);
    if (call.type === "proxy") return this.#proxy.fetch(call, request);
    return this.#commands.fetch(call, request);
  }

  command(call: CommandCall, body: CommandBody): Promise<CommandResult> {
    return this.#commands.perform(call, body);
  }

  cancel(): Promise<CommandResult> {
    return this.#commands.cancel();
  }

  // A Worker of an earlier release calls these four for some minutes after a deploy.

  start(...given: Parameters<HubCommands["start"]>): Promise<CommandResult> {
    return this.#commands.start(...given);
  }

  submit(...given: Parameters<HubCommands["submit"]>): Promise<CommandResult> {
    return this.#commands.submit(...given);
  }

  publish(...given: Parameters<HubCommands["publish"]>): Promise<CommandResult> {
    return this.#commands.publish(...given);
  }

  notePassedOn(...given: Parameters<HubCommands["notePassedOn"]>): Promise<void> {
    return this.#commands.notePassedOn(...given);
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
    return readOnce(this.#log, this.#connections.fanout.position, request, this.#writeSide.runLog.queue.messages);
  }

  status(): StreamStatus {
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
    this.#writeSide.writer.flush();
    if (this.#isExpired) await this.#expire();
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

  /** When the single events or the whole stream expire. Work that is under way puts that off. */
  get #expiresAt(): number | undefined {
    const { isBusy, outboxes } = this.#writeSide;
    if (isBusy || outboxes.dueAt || this.#log.hasBacklog) return undefined;
    return this.#log.eventsExpireAt ?? this.#log.expiresAt;
  }

  get #isExpired(): boolean {
    return Date.now() >= (this.#expiresAt ?? Infinity);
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

  async #expire(): Promise<void> {
    // A run that still waits gets its ending first. If that has to be delivered, a later alarm comes back here.
    await attempt(() => this.#log.withoutRenewing(() => this.#writeSide.source.expire()));
    if (!this.#isExpired) return;
    if (Date.now() >= (this.#log.expiresAt ?? Infinity)) await this.erase("stream_expired");
    else this.#expireEvents();
  }

  /** The transcript stays, and so do the subscribers: the log goes on under the same cursors. */
  #expireEvents(): void {
    this.#log.expireEvents();
    this.#writeSide.close(new RelayError("unavailable", "The stream's events expired just now. Try again."));
    this.#writeSide = this.#newWriteSide();
    this.#send(this.#writeSide.position, []);
    // A feed that has an audience is opened again.
    this.#hadAudience = false;
    this.#audienceChanged();
    logEvent("info", "events_expired", { stream: this.#stream });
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
