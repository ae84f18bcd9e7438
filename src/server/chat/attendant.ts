// Stays with a conversation for as long as the backend has work in it: tools to run, or queued messages to start.
// It keeps nothing that matters. It looks at the relay's state, acts on that, and waits for the next change. So any
// request can attend, several can at once, and one can take over from a backend that has died.

import { hasCode } from "../../client/errors.ts";
import { isTerminal, TERMINAL_STATUSES } from "../../events/kinds.ts";
import type { QueuedMessage, RoundStatus } from "../../events/round.ts";
import type { Relay } from "../relay.ts";
import { PATIENTLY, retried } from "../retried.ts";
import type { ChatSettings } from "./options.ts";
import { Refusal } from "./refusal.ts";
import { waitsForPage } from "./replies.ts";
import { ToolRunner } from "./tools.ts";
import type { Turns } from "./turns.ts";

const TURNING_POINTS = ["user.message", ...["requires_action", ...TERMINAL_STATUSES].map((status) => `run.${status}`)];

/** How long a request leaves work to one that is better placed for it, before it takes over. */
const TAKE_OVER_MS = 2000;

/** A message is built with a request of its author's. If none comes for so long, it makes way for the next. */
const AUTHOR_GONE_MS = 20_000;

/** The longest wait between two looks. */
const LOOK_MS = 60_000;

export interface Attendance {
  /** The message that this request has queued. */
  ownId?: string;
  /** Its response has ended, so a Worker may soon be stopped. It leaves tools to a request that is still being read. */
  hasResponded?: boolean;
}

export class Attendant {
  readonly #relay: Relay;
  readonly #stream: string;
  readonly #settings: ChatSettings;
  readonly #tools: ToolRunner;
  readonly #turns: Turns | undefined;

  /** Without `turns` there is no user's request, and so it leaves the queue alone. */
  constructor(relay: Relay, stream: string, settings: ChatSettings, turns?: Turns) {
    this.#relay = relay;
    this.#stream = stream;
    this.#settings = settings;
    this.#tools = new ToolRunner(relay, stream, settings);
    this.#turns = turns;
  }

  /** Whether a new message can start now. It replaces a run that waits for the page, as the user has moved on. */
  isFree({ active, round }: RoundStatus): boolean {
    if (!round) return !active;
    return !this.#tools.isDue(round) && round.calls.every(({ needs, claimedAt }) => !needs || !claimedAt);
  }

  async attend({ ownId, hasResponded = false }: Attendance = {}): Promise<void> {
    let seen = { state: "", since: 0 };
    for (;;) {
      const status = await retried(() => this.#relay.round(this.#stream), PATIENTLY);
      const state = JSON.stringify([status.version, status.round?.calls, status.queue[0]?.message.id]);
      if (state !== seen.state) seen = { state, since: Date.now() };
      // A response ends with its run, though the request may stay on for the queue.
      const hasHadTurn = this.#turns !== undefined && !status.queue.some(({ message }) => message.id === ownId);
      hasResponded ||= hasHadTurn && !status.active;
      const waitMs = await this.#act(status, Date.now() - seen.since, { ownId, hasResponded });
      if (waitMs === undefined) return;
      const change = waitMs > 0 ? await this.#waitForChange(status.cursor, waitMs) : undefined;
      hasResponded ||= hasHadTurn && isTerminal(change ?? "");
    }
  }

  /** Gives how long to wait for a change, or nothing if no work is left. */
  async #act(status: RoundStatus, unchangedMs: number, attendance: Attendance): Promise<number | undefined> {
    const { ownId, hasResponded } = attendance;
    const { active, round, queue } = status;
    if (round && this.#tools.isDue(round)) {
      if (hasResponded && unchangedMs < TAKE_OVER_MS) return TAKE_OVER_MS - unchangedMs;
      return this.#tools.advance(round, unchangedMs);
    }

    const [first] = queue;
    const isWaiting = queue.some(({ message }) => message.id === ownId);
    // Whoever queued a message has not seen what the run asks of the page, so that question stands.
    const isAsking = round !== null && waitsForPage(round, this.#settings);
    if (first && this.isFree(status) && !isAsking) {
      return this.#moveQueue(first, status, { unchangedMs, isWaiting, isOwn: first.message.id === ownId });
    }
    const mayCallTools = active && !round && this.#settings.tools !== undefined;
    const mayTakeOver = first !== undefined && this.#turns !== undefined && !isAsking;
    return isWaiting || mayCallTools || mayTakeOver ? LOOK_MS : undefined;
  }

  async #moveQueue(
    first: QueuedMessage,
    status: RoundStatus,
    { unchangedMs, isWaiting, isOwn }: { unchangedMs: number; isWaiting: boolean; isOwn: boolean },
  ): Promise<number | undefined> {
    if (!this.#turns) return undefined;
    if (first.message.userId === this.#turns.visitor.userId) {
      if (!isOwn && unchangedMs < TAKE_OVER_MS) return TAKE_OVER_MS - unchangedMs;
      await this.#turns.startQueued(first, status);
      return TAKE_OVER_MS;
    }
    if (!isWaiting) return undefined;
    if (unchangedMs < AUTHOR_GONE_MS) return AUTHOR_GONE_MS - unchangedMs;
    const gone = new Refusal(503, "not_sent", "This message was not sent, because its sender had left. Try again.");
    await this.#turns.fail(first.message, gone, status.version);
    return TAKE_OVER_MS;
  }

  /** Gives the kind of the event that came, if one did. */
  async #waitForChange(after: string, ms: number): Promise<string | undefined> {
    const events = this.#relay.subscribe(this.#stream, { after, kinds: TURNING_POINTS });
    const timer = setTimeout(() => events.close(), ms);
    try {
      for await (const { kind } of events) if (kind !== "relay.error") return kind;
    } catch (error) {
      if (!hasCode(error, "stream_deleted", "stream_expired")) throw error;
    } finally {
      clearTimeout(timer);
    }
    return undefined;
  }
}
