import type { Profiler } from "node:inspector";
import { setTimeout as sleep } from "node:timers/promises";
import type { Transport } from "../load/connection.ts";
import type { ChatSystem } from "../systems/chat-apps.ts";
import type { RelaySystem } from "../systems/relay.ts";
import type { System } from "../systems/system.ts";

/** `both` gives half of the audience each transport. */
export type Transports = Transport | "both";

export const transportsOf = (choice: Transports): Transport[] => (choice === "both" ? ["sse", "ws"] : [choice]);

/** Every figure that a trial can give, with its column's heading. */
export const HEADINGS = {
  cpuMs: "CPU (ms)",
  cpuMicrosPerEvent: "CPU per delivery (µs)",
  cpuMicrosPerUpstreamEvent: "CPU per upstream event (µs)",
  p50Ms: "p50 delay (ms)",
  p99Ms: "p99 delay (ms)",
  perSecond: "deliveries a second",
  deliveredPercent: "delivered (%)",
  bytesPerEvent: "bytes per delivery",
  rssMb: "peak memory (MB)",
  addedRssMb: "memory added (MB)",
  heapMb: "live heap (MB)",
  restingHeapMb: "live heap at rest (MB)",
  replayHeapMb: "added by a replay (MB)",
  serverPercent: "server (% of a core)",
  generatorPercent: "generator (% of a core)",
  lagMs: "generator's lag (ms)",
  hubWrites: "Hub writes",
  hubJoins: "Hub joins",
  edges: "Edges",
  heldBack: "paused or dropped",
  catchUpMs: "all caught up (ms)",
  resumeMs: "resume (ms)",
  replayMs: "full replay (ms)",
  firstDeltaMs: "first delta of a run (ms)",
  afterPauseMs: "first delta after a pause (ms)",
  runEndMs: "end of a run (ms)",
  afterSleepMs: "first delta after 17 s idle (ms)",
  asleepPercent: "Hubs that slept (%)",
  rows: "rows written",
  rowsPerEvent: "rows per event",
  requests: "requests to objects",
  startMs: "CPU until the first response (ms)",
  firstObjectMs: "CPU until an object has answered (ms)",
  bundleKib: "bundle (KiB)",
  deltaMicros: "CPU per delta (µs)",
  earlierMicros: "on the earlier relay",
  chatMicros: "in Chat Completions",
  textMs: "as text (ms of CPU)",
  argumentsMs: "as arguments (ms of CPU)",
  frontMs: "the relay's Worker (ms of CPU)",
  forwarderMs: "a Worker that only forwards (ms of CPU)",
  messages: "whole messages",
  warmLoadMs: "load, warm (ms)",
  coldLoadMs: "load, cold (ms)",
  firstTurnMs: "until the model is asked, first turn (ms)",
  lastTurnMs: "the same, last turn (ms)",
  keptKb: "values kept for a turn (KB)",
  databaseKb: "growth of the database (KB)",
  writtenKb: "written (KB)",
  firstRunRows: "rows of a first run",
  laterRunRows: "of a later run",
  expiryRows: "of the expiry",
  shortLastMs: "the last 20 of 200 (ms)",
  longLastMs: "the last 20 of 2,000 (ms)",
  runsPerSecond: "runs a second",
  cpuMsPerRun: "CPU per run (ms)",
};

export type Figures = Partial<Record<keyof typeof HEADINGS, number>>;

export interface Outcome {
  figures: Figures;
  /** Why not every reader got every event, in order. */
  problem?: string;
  profile?: Profiler.Profile;
}

export interface Setup<Measured = System> {
  system: Measured;
  transports: Transports;
  profile: boolean;
}

/** One run of one scenario against a fresh server. */
export type Trial = (setup: Setup) => Promise<Outcome>;

export type RelayTrial = (setup: Setup<RelaySystem>) => Promise<Outcome>;

export type ChatTrial = (setup: Setup<ChatSystem>) => Promise<Outcome>;

const WAIT_SECONDS = 30;

export async function until(what: string, isDone: () => Promise<boolean>): Promise<void> {
  const deadline = performance.now() + WAIT_SECONDS * 1000;
  while (!(await isDone())) {
    if (performance.now() > deadline) throw new Error(`waited ${WAIT_SECONDS} s for ${what}`);
    await sleep(20);
  }
}

export async function timeOf(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** The median of what `measure` gives in so many calls, one after the other. */
export async function medianOf(times: number, measure: () => Promise<number>): Promise<number> {
  const values: number[] = [];
  while (values.length < times) values.push(await measure());
  return median(values);
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] as number) + (sorted[Math.ceil(middle)] as number)) / 2;
}
