// A stream's conversation. It starts from the transcript, which comes at once and outlasts the single events, and the
// events after the transcript's cursor continue it. The subscription also replays the events before that cursor, for the
// other panels. Here those only give the places of the `app.*` events, which a transcript lacks.

import type { RelayEvent, UserMessage } from "../../client/index.ts";
import { type Cursor, parseCursor } from "../../events/cursor.ts";
import { hasRun, reduceRuns, type ShownRun } from "./shown-runs.ts";
import type { ReadRuns } from "./watch.ts";

/** A tab may stay open for days, so the oldest tenth goes when this is reached. */
const KEPT_RUNS = 1000;

export class Conversation {
  /** The messages that wait for their turn. */
  queued: UserMessage[] = [];
  /** Whether the start of the conversation is gone. Undefined if no transcript was read. */
  hasGap: boolean | undefined;
  #runs: readonly ShownRun[] = [];
  #before: string | null = null;
  #loadedThrough: Cursor | undefined;
  #hasContent = false;
  #replayed: readonly ShownRun[] = [];
  #hasUnplaced = false;

  get runs(): readonly ShownRun[] {
    if (this.#hasUnplaced) this.#placeAppEvents();
    return this.#runs;
  }

  get hasEarlier(): boolean {
    return this.#before !== null;
  }

  /** The latest thread that a run has named. */
  get threadId(): string | undefined {
    return this.runs.findLast(({ threadId }) => threadId)?.threadId;
  }

  async load(read: ReadRuns): Promise<void> {
    if (this.#hasContent) return;
    const { runs, cursor, before, gap, queued = [] } = await read();
    if (this.#hasContent) return;
    this.#hasContent = true;
    this.#runs = runs;
    this.#before = before;
    this.#loadedThrough = parseCursor(cursor);
    this.hasGap = gap;
    this.queued = queued;
  }

  async loadEarlier(read: ReadRuns): Promise<void> {
    if (this.#before === null) return;
    const { runs: earlier, before, gap } = await read(this.#before);
    this.#runs = [...withAppEventsOf(this.#replayed, earlier), ...this.runs];
    this.#before = before;
    this.hasGap ||= gap;
  }

  add(event: RelayEvent): void {
    this.#hasContent = true;
    const loaded = this.#loadedThrough;
    if (loaded && event.seq <= loaded.seq && event.id.startsWith(`${loaded.epoch}-`)) {
      this.#replayed = trimmed(reduceRuns(this.#replayed, event));
      this.#hasUnplaced ||= event.kind.startsWith("app.") || event.kind === "run.created";
      return;
    }
    if (event.kind === "user.queued") this.queued = [...this.queued, event.data];
    if (event.kind === "user.message") this.queued = this.queued.filter(({ id }) => id !== event.data.id);
    const runs = reduceRuns(this.runs, event);
    const hasGrown = runs.length > this.#runs.length;
    this.#runs = hasGrown ? trimmed(runs) : runs;
    if (this.#runs !== runs) this.#before = null;
  }

  #placeAppEvents(): void {
    this.#hasUnplaced = false;
    // App events may be all that a stream has.
    const runs = this.#runs.length ? this.#runs : this.#replayed.filter((run) => !hasRun(run));
    this.#runs = withAppEventsOf(this.#replayed, runs);
  }
}

const trimmed = (runs: readonly ShownRun[]): readonly ShownRun[] =>
  runs.length > KEPT_RUNS ? runs.slice(KEPT_RUNS / 10) : runs;

function withAppEventsOf(replayed: readonly ShownRun[], runs: readonly ShownRun[]): ShownRun[] {
  const byRun = new Map(replayed.map(({ id, appEvents }) => [id, appEvents]));
  return runs.map((run) => {
    const appEvents = byRun.get(run.id);
    return appEvents === run.appEvents ? run : { ...run, appEvents };
  });
}
