import { number } from "./report/format.ts";
import type { SystemName } from "./systems/index.ts";
import { fanOut } from "./trials/fan-out.ts";
import { lateJoiners } from "./trials/late-joiners.ts";
import { longLog } from "./trials/long-log.ts";
import type { Figures, Transports, Trial } from "./trials/trial.ts";
import { connectionLimit } from "./usage.ts";

export interface Scenario {
  title: string;
  note?: string;
  systems: SystemName[];
  transports: Transports[];
  /** Several variants share a table, where they are compared. */
  variants: Record<string, Trial>;
  columns: (keyof Figures)[];
  /** For a slow scenario that times nothing. */
  once?: true;
}

const ALL: SystemName[] = ["relay", "nchan", "partyserver", "hono"];
const EACH: Transports[] = ["sse", "ws"];
const COST: Scenario["columns"] = ["cpuMicrosPerEvent", "p50Ms", "p99Ms", "rssMb"];
const CHECKS: Scenario["columns"] = ["deliveredPercent", "bytesPerEvent", "serverPercent", "generatorPercent", "lagMs"];

const steady = (readers: number, perSecond: number, seconds = 4) => ({
  readers,
  perSecond,
  events: perSecond * seconds,
});

const heavy = (megabytes: number, perSecond: number) => ({
  stalled: 50,
  textBytes: 4000,
  events: megabytes * 250,
  perSecond,
  graceSeconds: 30,
});

const WANTED_CROWD = 10_000;
export const CROWD = Math.min(WANTED_CROWD, connectionLimit());
const CROWD_NOTE =
  CROWD < WANTED_CROWD
    ? ` The audience is short of ${number(WANTED_CROWD)}: workerd takes two descriptors a connection, and \`ulimit -n\` allows no more.`
    : "";

const mixed = { ...steady(1000, 100, 3), notes: true };
const withBacklog = { ...steady(200, 50, 3), backlog: 5000 };

export const SCENARIOS = {
  light: {
    title: "10 subscribers, 50 events a second",
    systems: [...ALL, "direct"],
    transports: EACH,
    variants: { "": fanOut(steady(10, 50, 2)) },
    columns: [...COST, ...CHECKS],
  },
  steady: {
    title: "1,000 subscribers, 100 events a second",
    systems: ALL,
    transports: EACH,
    variants: { "": fanOut(steady(1000, 100)) },
    columns: [...COST, ...CHECKS],
  },
  burst: {
    title: "A burst of 2,000 events to 1,000 subscribers",
    systems: ALL,
    transports: EACH,
    variants: { "": fanOut({ readers: 1000, events: 2000, graceSeconds: 20 }) },
    columns: ["perSecond", ...COST, ...CHECKS],
  },
  thousand: {
    title: "1,000 subscribers, 20 events a second",
    systems: ["relay"],
    transports: EACH,
    variants: { "": fanOut(steady(1000, 20, 3)) },
    columns: [...COST, ...CHECKS, "edges", "hubWrites", "hubJoins"],
  },
  edges: {
    title: `${number(CROWD)} subscribers, 20 events a second`,
    note: `Hub and Edges all share one thread here.${CROWD_NOTE}`,
    systems: ALL,
    transports: EACH,
    variants: { "": fanOut(steady(CROWD, 20, 3)) },
    columns: [...COST, ...CHECKS, "edges", "hubWrites", "hubJoins"],
  },
  filters: {
    title: "Filters among 1,000 subscribers, 100 events a second",
    note: "Every fifth event is one of six other kinds. Each filter passes the text and a different three of them.",
    systems: ["relay"],
    transports: EACH,
    variants: { "no filter": fanOut(mixed), "20 filters": fanOut({ ...mixed, filtered: true }) },
    columns: ["cpuMs", ...COST, "deliveredPercent"],
  },
  stalled: {
    title: "50 subscribers that never read",
    note:
      "Live heap is the largest sample after a forced collection, ArrayBuffers included, of the one isolate that " +
      "holds the Worker and all objects. One run each. A full object gets 6 MB, which outgrows a stalled " +
      "socket's buffers; 50 MB would be 47 GB to deliver.",
    systems: ["relay"],
    transports: ["both"],
    variants: {
      "10 readers, 50 MB": fanOut({ readers: 10, ...heavy(50, 2000) }),
      "950 readers, 6 MB": fanOut({ readers: 950, ...heavy(6, 100) }),
    },
    columns: ["heapMb", "rssMb", "heldBack", "deliveredPercent"],
    once: true,
  },
  joiners: {
    title: "200 live subscribers, 50 events a second, while late joiners replay 5,000 events each",
    note: "The delay is that of the live subscribers.",
    systems: ["relay"],
    transports: ["both"],
    variants: {
      "no joiners": lateJoiners({ ...withBacklog, joiners: 0 }),
      "500 joiners": lateJoiners({ ...withBacklog, joiners: 500 }),
    },
    columns: ["p50Ms", "p99Ms", "catchUpMs", "cpuMs", "rssMb"],
  },
  log: {
    title: "A long stream",
    note: "CPU and delay are those of appending one event. A resume starts 50 events before the head.",
    systems: ["relay"],
    transports: ["sse"],
    variants: { "10,000 events": longLog(10_000), "100,000 events": longLog(100_000) },
    columns: ["cpuMicrosPerEvent", "p50Ms", "resumeMs", "replayMs", "restingHeapMb", "replayHeapMb", "rssMb"],
  },
} satisfies Record<string, Scenario>;

export type ScenarioName = keyof typeof SCENARIOS;
