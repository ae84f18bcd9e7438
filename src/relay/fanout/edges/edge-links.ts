import { MiB } from "../../../base/limits.ts";
import type { Settings } from "../../../base/settings.ts";
import type { EndReason } from "../../../events/types.ts";
import type { Entry } from "../../log/entry.ts";
import { PAGE_BYTES } from "../../log/log.ts";
import type { Position } from "../../reads/backlog.ts";
import type { Counts } from "../fanout.ts";
import { acceptSocket, closeSocket, sendOn, unsentOn } from "../transports/socket.ts";
import { type Directions, type Downward, NO_ROOM, toFrames, type Upward } from "./wire.ts";

const TAG = "edge";
const MOST_DIRECTIONS = 128;

/** A link this far behind is closed. Its Edge opens a new one and reads what it missed. */
const LINK_BACKLOG_BYTES = 16 * MiB;

interface EdgeLink {
  /** `<region>/<number>`. */
  slot: string;
  seats: number;
  counts: Counts;
}

export interface HubSide {
  position(): Position;
  read(after: number, pageBytes: number): Entry[];
  onChange(): void;
}

const occupied = ({ counts }: EdgeLink): number => counts.sse + counts.ws;

/** A Hub's links to its Edges. It hands out capacity, so the Edges together never pass the stream's ceiling. */
export class EdgeLinks {
  writes = 0;
  readonly #state: DurableObjectState;
  readonly #settings: Settings;
  readonly #hub: HubSide;
  readonly #links = new Map<WebSocket, EdgeLink>();
  #droppedByPastEdges = 0;

  constructor(state: DurableObjectState, settings: Settings, hub: HubSide) {
    this.#state = state;
    this.#settings = settings;
    this.#hub = hub;
    for (const socket of state.getWebSockets(TAG)) {
      const link: EdgeLink | null = socket.deserializeAttachment();
      if (link) this.#links.set(socket, link);
    }
  }

  get size(): number {
    return this.#links.size;
  }

  /** How many subscribers the Hub itself takes. */
  get ownCapacity(): number {
    return Math.min(this.#settings.SUBSCRIBERS_PER_OBJECT, this.#settings.MAX_SUBSCRIBERS);
  }

  /** `own` with the subscribers of every Edge added. */
  total(own: Counts): Counts {
    const sum = { ...own, dropped: own.dropped + this.#droppedByPastEdges };
    for (const { counts } of this.#links.values()) {
      for (const name of ["sse", "ws", "paused", "dropped"] as const) sum[name] += counts[name];
    }
    return sum;
  }

  directions(region: string): Directions {
    const links = [...this.#links.values()];
    const open = links.filter((link) => occupied(link) < link.seats).map((link) => link.slot);
    const isNear = (slot: string): boolean => slot.startsWith(`${region}/`);
    const taken = new Set(links.map((link) => link.slot));
    const wanted = Math.min(MOST_DIRECTIONS, Math.ceil(this.#freeCapacity / this.#settings.SUBSCRIBERS_PER_OBJECT));
    const fresh: string[] = [];
    for (let number = 0; fresh.length < wanted; number++) {
      if (!taken.has(`${region}/${number}`)) fresh.push(`${region}/${number}`);
    }
    const slots = [...open.filter(isNear), ...fresh, ...open.filter((slot) => !isNear(slot))];
    return { slots: slots.slice(0, MOST_DIRECTIONS), spread: 1 + Math.floor([...taken].filter(isNear).length / 4) };
  }

  /** An Edge that already has subscribers is always taken back. */
  accept(slot: string, counts: Counts): Response {
    for (const [socket, link] of this.#links) if (link.slot === slot) this.#unlink(socket);
    const link = { slot, counts, seats: Math.min(this.#settings.SUBSCRIBERS_PER_OBJECT, this.#freeCapacity) };
    link.seats = Math.max(link.seats, occupied(link));
    if (link.seats <= 0) return new Response(null, { status: NO_ROOM });
    const { socket, response } = acceptSocket(this.#state, TAG);
    socket.serializeAttachment(link);
    this.#links.set(socket, link);
    this.#send([socket], { entries: [], seats: link.seats });
    this.#hub.onChange();
    return response;
  }

  broadcast(entries: Entry[]): void {
    for (const socket of this.#links.keys()) if (unsentOn(socket) > LINK_BACKLOG_BYTES) this.closed(socket);
    this.#send([...this.#links.keys()], { entries });
  }

  endAll(end: EndReason): void {
    this.#send([...this.#links.keys()], { entries: [], end });
    for (const socket of this.#links.keys()) this.#unlink(socket);
  }

  /** Returns whether the socket is a link. */
  receive(socket: WebSocket, text: string | ArrayBuffer): boolean {
    const link = this.#links.get(socket);
    if (!link) return false;
    const message: Upward = JSON.parse(String(text));
    if (message.type === "counts") {
      link.counts = message.counts;
      socket.serializeAttachment(link);
    } else {
      const entries = message.after === undefined ? [] : this.#hub.read(message.after, message.pageBytes ?? PAGE_BYTES);
      this.#send([socket], { entries, replyTo: message.id });
    }
    return true;
  }

  closed(socket: WebSocket): void {
    const link = this.#links.get(socket);
    if (!link) return;
    if (occupied(link) === 0) this.#droppedByPastEdges += link.counts.dropped;
    this.#unlink(socket);
    this.#hub.onChange();
  }

  get #freeCapacity(): number {
    const given = [...this.#links.values()].reduce((sum, link) => sum + link.seats, this.ownCapacity);
    return this.#settings.MAX_SUBSCRIBERS - given;
  }

  #unlink(socket: WebSocket): void {
    this.#links.delete(socket);
    socket.serializeAttachment(null);
    closeSocket(socket);
  }

  #send(sockets: WebSocket[], message: Omit<Downward, "position">): void {
    if (sockets.length === 0) return;
    const frames = toFrames({ ...message, position: this.#hub.position() });
    for (const socket of sockets) for (const frame of frames) sendOn(socket, frame);
    this.writes += sockets.length * frames.length;
  }
}
