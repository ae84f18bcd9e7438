import type { Profiler } from "node:inspector";
import type { Transport } from "../load/connection.ts";
import type { System } from "../systems/system.ts";

/** `both` gives half of the audience each transport. */
export type Transports = Transport | "both";

export const transportsOf = (choice: Transports): Transport[] => (choice === "both" ? ["sse", "ws"] : [choice]);

export type Figures = Partial<
  Record<
    | "cpuMs"
    | "cpuMicrosPerEvent"
    | "p50Ms"
    | "p99Ms"
    | "perSecond"
    | "deliveredPercent"
    | "bytesPerEvent"
    | "rssMb"
    | "heapMb"
    | "restingHeapMb"
    | "replayHeapMb"
    | "serverPercent"
    | "generatorPercent"
    | "lagMs"
    | "hubWrites"
    | "hubJoins"
    | "edges"
    | "heldBack"
    | "catchUpMs"
    | "resumeMs"
    | "replayMs",
    number
  >
>;

export interface Outcome {
  figures: Figures;
  /** Why not every reader got every event, in order. */
  problem?: string;
  profile?: Profiler.Profile;
}

export interface Setup {
  system: System;
  transports: Transports;
  profile: boolean;
}

/** One run of one scenario against a fresh server. */
export type Trial = (setup: Setup) => Promise<Outcome>;

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] as number) + (sorted[Math.ceil(middle)] as number)) / 2;
}
