// A stream's conversation. It starts from the transcript, which comes at once and outlasts the single events, and the
// events after the transcript's cursor continue it. The subscription also replays the events before that cursor, for the
// other panels. Here those only give the places of the `app.*` events, which a transcript lacks.

import type { RelayEvent, UserMessage } from "../../client/index.ts";
import { type Cursor, parseCursor } from "../../events/cursor.ts";
import { hasRun, reduceTurns, type ShownRun } from "./shown-runs.ts";
import type { ReadRuns } from "./watch.ts";

/** A tab may stay open for days, so the oldest tenth goes when this is reached. */
const KEPT_RUNS = 1000;

export class Conversation {
  /** The messages that wait for their turn. */
  queued: UserMessage[] = [];
  /** Whether the start of the conversation is gone. Undefined if no transcript was read. */
  hasGap: boolean | undefined;
  #turns: readonly ShownRun[] = [];
  #before: string | null = null;
  #loadedThrough: Cursor | undefined;
  #hasContent = false;
  #replayed: readonly ShownRun[] = [];
  #hasUnplaced = false;

  get turns(): readonly ShownRun[] {
    if (this.#hasUnplaced) this.#placeAppEvents();
    return this.#turns;
  }

  get hasEarlier(): boolean {
    return this.#before !== null;
  }

  /** The latest thread that a run has named. */
  get threadId(): string | undefined {
    return this.turns.findLast(({ threadId }) => threadId)?.threadId;
  }

  async load(read: ReadRuns): Promise<void> {
    if (this.#hasContent) return;
    const { runs, cursor, before, gap, queued = [] } = await read();
    if (this.#hasContent) return;
    this.#hasContent = true;
    this.#turns = runs;
    this.#before = before;
    this.#loadedThrough = parseCursor(cursor);
    this.hasGap = gap;
    this.queued = queued;
  }

  async loadEarlier(read: ReadRuns): Promise<void> {
    if (this.#before === null) return;
    const { runs, before, gap } = await read(this.#before);
    this.#turns = [...withAppEventsOf(this.#replayed, runs), ...this.turns];
    this.#before = before;
    this.hasGap ||= gap;
  }

  add(event: RelayEvent): void {
    this.#hasContent = true;
    const loaded = this.#loadedThrough;
    if (loaded && event.seq <= loaded.seq && event.id.startsWith(`${loaded.epoch}-`)) {
      this.#replayed = trimmed(reduceTurns(this.#replayed, event));
      this.#hasUnplaced ||= event.kind.startsWith("app.") || event.kind === "run.created";
      return;
    }
    if (event.kind === "user.queued") this.queued = [...this.queued, event.data];
    if (event.kind === "user.message") this.queued = this.queued.filter(({ id }) => id !== event.data.id);
    const turns = reduceTurns(this.turns, event);
    const hasGrown = turns.length > this.#turns.length;
    this.#turns = hasGrown ? trimmed(turns) : turns;
    if (this.#turns !== turns) this.#before = null;
  }

  #placeAppEvents(): void {
    this.#hasUnplaced = false;
    // App events may be all that a stream has.
    const turns = this.#turns.length ? this.#turns : this.#replayed.filter((turn) => !hasRun(turn));
    this.#turns = withAppEventsOf(this.#replayed, turns);
  }
}

const trimmed = (turns: readonly ShownRun[]): readonly ShownRun[] =>
  turns.length > KEPT_RUNS ? turns.slice(KEPT_RUNS / 10) : turns;

function withAppEventsOf(replayed: readonly ShownRun[], turns: readonly ShownRun[]): ShownRun[] {
  const byRun = new Map(replayed.map(({ id, appEvents }) => [id, appEvents]));
  return turns.map((turn) => {
    const appEvents = byRun.get(turn.id);
    return appEvents === turn.appEvents ? turn : { ...turn, appEvents };
  });
}
