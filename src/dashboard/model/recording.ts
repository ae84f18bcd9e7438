import type { RelayEvent, StreamEvent } from "../../client/index.ts";
import { Conversation } from "./conversation.ts";
import { reduceTimeline, type Timeline } from "./timeline.ts";
import type { ReadRuns } from "./watch.ts";

export const CHART_SECONDS = 60;

/** A tab may stay open for days, so the oldest tenth goes when a list reaches its limit. */
const KEPT = { events: 100_000, runs: 1000, alerts: 3 };

const ALERT_KINDS = ["stream.error", "unknown.response.oauth_consent_requested"];

const trimmed = <T>(items: readonly T[], limit: number): T[] => items.slice(Math.ceil(limit / 10));

/** All that the page knows of a stream. It is plain data, since a replay adds thousands of events between two frames. */
export class Recording {
  events: RelayEvent[] = [];
  readonly conversation = new Conversation();
  timeline: Timeline = [];
  /** What a reader must see and the transcript has no place for, since the latest run began. */
  alerts: RelayEvent[] = [];
  /** The message of the latest notice of each kind. */
  readonly notices = new Map<"relay.gap" | "relay.error", string>();
  received = 0;
  readonly countByKind = new Map<string, number>();
  /** By the time of the event, not of its arrival, so that a replay draws the past and no spike. */
  readonly countBySecond = new Map<number, number>();

  load(read: ReadRuns): Promise<void> {
    return this.conversation.load(read);
  }

  add(event: StreamEvent): void {
    // That a replay lacks its oldest events is no news where the transcript has the conversation.
    const hasTranscript = this.conversation.hasGap !== undefined;
    if (event.kind === "relay.gap" && this.received === 0 && hasTranscript) return;
    if (event.kind === "relay.gap" || event.kind === "relay.error") {
      this.notices.set(event.kind, event.data.message);
      return;
    }
    this.events.push(event);
    this.conversation.add(event);
    this.timeline = reduceTimeline(this.timeline, event);
    if (event.kind === "run.created") this.alerts = [];
    if (ALERT_KINDS.includes(event.kind)) this.alerts = [...this.alerts, event].slice(-KEPT.alerts);
    this.#count(event);

    if (this.events.length > KEPT.events) this.events = trimmed(this.events, KEPT.events);
    if (this.timeline.length > KEPT.runs) this.timeline = trimmed(this.timeline, KEPT.runs);
  }

  #count({ kind, ts }: RelayEvent): void {
    this.received++;
    const group = kind.replace(/^(unknown|app)\..*/, "$1.*");
    this.countByKind.set(group, (this.countByKind.get(group) ?? 0) + 1);

    const second = Math.floor(ts / 1000);
    this.countBySecond.set(second, (this.countBySecond.get(second) ?? 0) + 1);
    for (const oldest of this.countBySecond.keys()) {
      if (oldest >= second - CHART_SECONDS) break;
      this.countBySecond.delete(oldest);
    }
  }
}
