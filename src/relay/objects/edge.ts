import { DurableObject } from "cloudflare:workers";
import { settingsOf } from "../../base/settings.ts";
import { earliest, WATCHDOG_MS } from "../../base/time.ts";
import { parseCursor } from "../../events/cursor.ts";
import { Connections } from "../fanout/connections.ts";
import { Mirror } from "../fanout/edges/mirror.ts";
import { NO_ROOM } from "../fanout/edges/wire.ts";
import { NOWHERE } from "../reads/backlog.ts";
import type { AuthorizedRead } from "../reads/subscription.ts";
import { Alarm } from "./alarm.ts";
import { fromRequest, parseEdgeName, toRequest } from "./calls.ts";
import { hubOf, type RelayEnv } from "./env.ts";
import { passOnUnread } from "./proxy-pass.ts";

/** An empty Edge keeps its link this long, for a subscriber who reloads a page. */
const LINGER_MS = 1000;

/**
 * Takes work off one stream's Hub, and stores nothing. Most Edges serve further subscribers, fed by one link to the Hub.
 * One passes on the proxy's calls that cannot be runs.
 */
export class Edge extends DurableObject<RelayEnv> {
  readonly #alarm = new Alarm(this.ctx.storage, () => this.alarm());
  readonly #connections: Connections = new Connections(this.ctx, {
    position: NOWHERE,
    read: (after, pageBytes) => this.#mirror.read(after, pageBytes),
    stallMs: settingsOf(this.env).SUBSCRIBER_STALL_SECONDS * 1000,
    onChange: () => this.#schedule(),
  });
  readonly #mirror: Mirror = new Mirror(this.#connections.fanout, (counts) => {
    const { stream, slot } = parseEdgeName(this.ctx.id.name ?? "");
    return hubOf(this.env, stream).fetch(toRequest({ type: "link", slot, counts }));
  });
  #joining = 0;

  constructor(ctx: DurableObjectState, env: RelayEnv) {
    super(ctx, env);
    // Sockets that outlived an eviction have missed an unknown amount. Their clients know from where to resume.
    this.#connections.fanout.endAll("unavailable");
  }

  override async fetch(request: Request): Promise<Response> {
    const call = fromRequest(request);
    if (call.type === "proxy") return passOnUnread(call, request, this.env);
    if (call.type !== "subscribe") throw new Error(`An Edge takes no ${call.type} call.`);
    this.#joining++;
    try {
      return await this.#subscribe(call.subscription);
    } finally {
      this.#joining--;
      this.#schedule();
    }
  }

  override async alarm(): Promise<void> {
    this.#alarm.forget();
    this.#connections.fanout.endExpired();
    if (this.#connections.size + this.#joining > 0) return this.#schedule();
    await this.#mirror.disconnect();
    if (this.#connections.size + this.#joining > 0) return;
    this.#alarm.forget();
    await this.ctx.storage.deleteAll();
  }

  override webSocketMessage(socket: WebSocket, message: string | ArrayBuffer): void {
    this.#connections.receive(socket, message);
  }

  override webSocketClose(socket: WebSocket): void {
    this.#connections.closed(socket);
  }

  override webSocketError(socket: WebSocket): void {
    this.#connections.closed(socket);
  }

  async #subscribe(subscription: AuthorizedRead): Promise<Response> {
    const noRoom = (): Response => new Response(null, { status: NO_ROOM });
    if (!(await this.#mirror.connect())) return noRoom();
    if (this.#mayBeAhead(subscription)) await this.#mirror.sync();
    if (await this.#connections.hasNothingFor(subscription)) return new Response(null, { status: 204 });
    if (!(await this.#mirror.connect()) || this.#connections.size >= this.#mirror.capacity) return noRoom();
    return this.#connections.open(subscription);
  }

  /** An Edge trails its Hub a little, and a request may refer to what has not arrived yet. */
  #mayBeAhead({ after }: AuthorizedRead): boolean {
    if (after === undefined) return false;
    const cursor = parseCursor(after);
    const { epoch, head } = this.#connections.fanout.position;
    return cursor?.epoch !== epoch || cursor.seq > head;
  }

  /** The alarm keeps an Edge from being evicted, and wakes it if it was. */
  #schedule(): void {
    const wait = this.#connections.size > 0 ? WATCHDOG_MS : LINGER_MS;
    this.#alarm.ringBy(earliest(Date.now() + wait, this.#connections.fanout.nextExpiry), { durable: true });
  }
}
