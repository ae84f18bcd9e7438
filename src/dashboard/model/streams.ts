import { type Failure, isTerminal, type RunSummary, type StreamEvent } from "../../client/index.ts";

/** The overview lists streams in this order. */
export const GROUPS = ["waiting", "failed", "running", "finished"] as const;

export type Group = (typeof GROUPS)[number];

export interface ListedRun {
  id: string;
  status: string;
  model: string | undefined;
  /** Absent if the overview has told only of the run's end. */
  startedAt: number | undefined;
  endedAt: number | undefined;
  firstTokenMs: number | undefined;
  tokens: number;
}

export type RunFailure = Failure & { runId: string; ts: number };

/** What the overview has told of one stream. Each event makes a new one. */
export interface StreamState {
  id: string;
  group: Group;
  /** The run that stands for the stream: one that waits, else one that is open, else the last to end. */
  run: ListedRun;
  /** A followed feed can have several runs at once. */
  open: readonly ListedRun[];
  runs: number;
  tokens: number;
  lastError: RunFailure | undefined;
  updatedAt: number;
}

export interface Totals {
  runs: number;
  failures: number;
}

export const TALLY_MS = 10_000;

/** A tab may stay open for weeks. Tallies cover a day. */
const KEPT = { streams: 20_000, openRuns: 100, firstTokens: 10_000, tallies: 86_400_000 / TALLY_MS };

const isFailure = (status: string): boolean => status === "failed" || status === "expired";

const isWaiting = ({ status }: ListedRun): boolean => status === "requires_action";

function groupOf(run: ListedRun): Group {
  if (run.endedAt === undefined) return isWaiting(run) ? "waiting" : "running";
  return isFailure(run.status) ? "failed" : "finished";
}

/** Only a run's end tells when it was asked for. Until then, that is at least its time to the first token ago. */
function startOf(
  { status, durationMs, firstTokenMs = 0 }: RunSummary,
  ts: number,
  before?: ListedRun,
): number | undefined {
  if (durationMs !== undefined) return ts - durationMs;
  if (isTerminal(`run.${status}`)) return before?.startedAt;
  return Math.min(before?.startedAt ?? ts, ts - firstTokenMs);
}

function reduceStream(known: StreamState | undefined, told: RunSummary, ts: number): StreamState {
  const { stream: id, runId, status, model, usage, error, firstTokenMs } = told;
  const before = known?.open.find((run) => run.id === runId);
  const hasEnded = isTerminal(`run.${status}`);
  const run: ListedRun = {
    id: runId,
    status,
    model: model ?? before?.model,
    startedAt: startOf(told, ts, before),
    endedAt: hasEnded ? ts : undefined,
    firstTokenMs: firstTokenMs ?? before?.firstTokenMs,
    tokens: usage?.totalTokens ?? before?.tokens ?? 0,
  };
  const others = known?.open.filter((other) => other !== before) ?? [];
  const open = hasEnded ? others : [...others, run].slice(-KEPT.openRuns);
  const foremost = open.findLast(isWaiting) ?? open.at(-1) ?? run;
  return {
    id,
    group: groupOf(foremost),
    run: foremost,
    open,
    runs: (known?.runs ?? 0) + (before ? 0 : 1),
    tokens: (known?.tokens ?? 0) + run.tokens - (before?.tokens ?? 0),
    lastError: error ? { ...error, runId, ts } : known?.lastError,
    updatedAt: ts,
  };
}

/** All that the page knows of the stream `@overview`. */
export class Streams {
  /** The one that was told of last stands last, so listing them needs no sort. */
  readonly byId = new Map<string, StreamState>();
  /** The runs that ended in each `TALLY_MS` since 1970, oldest first. */
  readonly tallies = new Map<number, Totals>();
  /** Of the latest runs that have ended, by the id of the event that told. */
  readonly #firstTokens = new Map<string, { ts: number; ms: number }>();
  /** Why the list may be incomplete. */
  notice: string | undefined;

  add(event: StreamEvent): void {
    if (event.kind === "relay.gap" || event.kind === "relay.error" || event.kind === "stream.error") {
      this.notice = event.data.message;
    }
    if (event.kind !== "overview.run") return;
    const { data, ts } = event;
    const state = reduceStream(this.byId.get(data.stream), data, ts);
    this.byId.delete(state.id);
    this.byId.set(state.id, state);
    trim(this.byId, KEPT.streams);
    if (!isTerminal(`run.${data.status}`)) return;
    this.#count(data.status, ts);
    if (data.firstTokenMs !== undefined) this.#firstTokens.set(event.id, { ts, ms: data.firstTokenMs });
    trim(this.#firstTokens, KEPT.firstTokens);
  }

  /** Among the runs that have ended since a time. Each figure is one that a run really took. */
  firstTokenSince(since: number): { median: number; p95: number } | undefined {
    const times = [...this.#firstTokens.values()].filter(({ ts }) => ts >= since);
    if (times.length === 0) return undefined;
    const sorted = Float64Array.from(times, ({ ms }) => ms).sort();
    const percentile = (share: number): number => sorted[Math.ceil(share * sorted.length) - 1] ?? 0;
    return { median: percentile(0.5), p95: percentile(0.95) };
  }

  /** The streams whose id holds `text`, by group and newest first. */
  find(text: string): Record<Group, StreamState[]> {
    const wanted = text.toLowerCase();
    const found: Record<Group, StreamState[]> = { waiting: [], failed: [], running: [], finished: [] };
    for (const state of this.byId.values()) {
      if (!wanted || state.id.toLowerCase().includes(wanted)) found[state.group].push(state);
    }
    for (const group of GROUPS) found[group].reverse();
    return found;
  }

  #count(status: string, ts: number): void {
    const slot = Math.floor(ts / TALLY_MS);
    const { runs = 0, failures = 0 } = this.tallies.get(slot) ?? {};
    this.tallies.set(slot, { runs: runs + 1, failures: failures + Number(isFailure(status)) });
    trim(this.tallies, KEPT.tallies);
  }
}

/** Drops the oldest entries, a tenth of `limit` at a time, and leaves `limit`. */
function trim(map: Map<unknown, unknown>, limit: number): void {
  if (map.size <= limit * 1.1) return;
  for (const key of [...map.keys()].slice(0, -limit)) map.delete(key);
}
