// When each run began, and how long it took to say something. A run's own events begin only when its upstream has answered, so the time
// is counted from the command, as the person who asked has waited.

import { isTerminal } from "../../events/kinds.ts";
import { type Entry, envelopeOf } from "../log/entry.ts";

/** The stream's latest run, and when it was asked for. A feed's run has no command. */
export type LatestCommand = () => { id?: string; commandAt?: number } | undefined;

const TOKEN_KINDS = new Set(["message.delta", "reasoning.delta", "step.delta"]);

/** The overview may be behind by this many runs. */
const MOST_TIMED = 1000;

export interface RunTimes {
  startedAt: number;
  firstTokenMs?: number;
}

/** It lives in memory, so a restart forgets the times that no report has carried yet. */
export class RunTimer {
  readonly #latest: LatestCommand;
  readonly #byRun = new Map<string, RunTimes>();
  /** The open runs that have said nothing yet. While there is none, no delta is parsed. */
  readonly #silent = new Set<string>();

  constructor(latest: LatestCommand) {
    this.#latest = latest;
  }

  timesOf(runId: string): RunTimes | undefined {
    return this.#byRun.get(runId);
  }

  observe(entries: Entry[]): void {
    for (const entry of entries) {
      const { kind } = entry;
      if (kind === "run.created") this.#start(entry);
      if (this.#silent.size === 0) continue;
      if (TOKEN_KINDS.has(kind)) this.#hear(entry);
      if (isTerminal(kind)) this.#silent.delete(envelopeOf(entry).runId ?? "");
    }
  }

  #start(entry: Entry): void {
    const { runId = "", ts } = envelopeOf(entry);
    const latest = this.#latest();
    const commandAt = latest?.id === runId ? latest.commandAt : undefined;
    this.#byRun.set(runId, { startedAt: commandAt ?? ts });
    this.#silent.add(runId);
    if (this.#byRun.size <= MOST_TIMED) return;
    const [oldest = ""] = this.#byRun.keys();
    this.#byRun.delete(oldest);
    this.#silent.delete(oldest);
  }

  #hear(entry: Entry): void {
    const { runId = "", ts } = envelopeOf(entry);
    const times = this.#byRun.get(runId);
    if (times && this.#silent.delete(runId)) times.firstTokenMs = ts - times.startedAt;
  }
}
