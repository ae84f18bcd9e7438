// How long each run took to say something. A run's own events begin only when its upstream has answered, so the time
// is counted from the command, as the person who asked has waited.

import { isTerminal } from "../../events/kinds.ts";
import { type Entry, envelopeOf } from "../log/entry.ts";

/** The stream's latest run, and when it was asked for. A feed's run has no command. */
export type LatestCommand = () => { id?: string; commandAt?: number } | undefined;

const TOKEN_KINDS = new Set(["message.delta", "reasoning.delta", "step.delta"]);

/** The overview may be behind by this many runs. */
const MOST_TIMED = 1000;

/** It lives in memory, so a restart forgets the times that no report has carried yet. */
export class FirstTokens {
  readonly #latest: LatestCommand;
  /** By run id, since when each silent run is waited for. */
  readonly #waitingSince = new Map<string, number>();
  readonly #msByRun = new Map<string, number>();

  constructor(latest: LatestCommand) {
    this.#latest = latest;
  }

  msOf(runId: string): number | undefined {
    return this.#msByRun.get(runId);
  }

  observe(entries: Entry[]): void {
    for (const entry of entries) {
      const { kind } = entry;
      if (kind === "run.created") this.#start(entry);
      else if (this.#waitingSince.size === 0) continue;
      else if (TOKEN_KINDS.has(kind)) this.#stop(entry);
      else if (isTerminal(kind)) this.#waitingSince.delete(envelopeOf(entry).runId ?? "");
    }
  }

  #start(entry: Entry): void {
    const { runId = "", ts } = envelopeOf(entry);
    const latest = this.#latest();
    const commandAt = latest?.id === runId ? latest.commandAt : undefined;
    this.#msByRun.delete(runId);
    setBounded(this.#waitingSince, runId, commandAt ?? ts);
  }

  #stop(entry: Entry): void {
    const { runId = "", ts } = envelopeOf(entry);
    const since = this.#waitingSince.get(runId);
    if (since === undefined) return;
    this.#waitingSince.delete(runId);
    setBounded(this.#msByRun, runId, Math.max(0, ts - since));
  }
}

function setBounded(map: Map<string, number>, runId: string, value: number): void {
  map.set(runId, value);
  const [oldest = ""] = map.keys();
  if (map.size > MOST_TIMED) map.delete(oldest);
}
