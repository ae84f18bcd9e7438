import { number } from "./report/format.ts";
import type { Entry, Result } from "./run.ts";
import { CROWD, type ScenarioName } from "./scenarios.ts";
import type { Figures, Transports } from "./trials/trial.ts";

/** A figure of the relay, alone or set against the same figure in another row of the same benchmark run. */
export interface Target {
  claim: string;
  row: Entry;
  figure: keyof Figures;
  /** How the other row differs. */
  against?: Partial<Entry>;
  /** Compares by difference instead of by ratio. */
  difference?: true;
  bound: "at most" | "at least";
  limit: number;
  unit: string;
}

export interface Verdict {
  target: Target;
  measured: number | undefined;
  met: boolean;
  /** The other row's server was stopped, so its figure covers only what it delivered until then. */
  partial: boolean;
}

const relayIn = (scenario: ScenarioName, transports: Transports, variant = ""): Entry => ({
  scenario,
  variant,
  system: "relay",
  transports,
});

const atMost = (limit: number, unit = "×") => ({ bound: "at most", limit, unit }) as const;

const PLAIN_WORKER = {
  sse: { name: "streamSSE", system: "hono", share: 1 / 15 },
  ws: { name: "partyserver", system: "partyserver", share: 1 / 5 },
} as const;

function fanOutTargets(transport: "sse" | "ws"): Target[] {
  const { name, system, share } = PLAIN_WORKER[transport];
  const steady = relayIn("steady", transport);
  const cpu = { figure: "cpuMicrosPerEvent" } as const;
  const nchan = { against: { system: "nchan" } } as const;
  const tenfold = { row: relayIn("edges", transport), against: { scenario: "thousand" }, ...atMost(1.5) } as const;
  return [
    { claim: "1,000 subscribers: CPU per event against Nchan", row: steady, ...cpu, ...nchan, ...atMost(1) },
    { claim: "1,000 subscribers: p99 delay against Nchan", row: steady, figure: "p99Ms", ...nchan, ...atMost(1) },
    {
      claim: `1,000 subscribers: CPU per event against ${name}`,
      row: steady,
      ...cpu,
      against: { system },
      ...atMost(share),
    },
    {
      claim: "Burst: deliveries a second against Nchan",
      row: relayIn("burst", transport),
      figure: "perSecond",
      ...nchan,
      bound: "at least",
      limit: 3,
      unit: "×",
    },
    {
      claim: "10 subscribers: p50 delay over reading the upstream directly",
      row: relayIn("light", transport),
      figure: "p50Ms",
      against: { system: "direct", transports: "sse" },
      difference: true,
      ...atMost(10, " ms"),
    },
    { claim: `${number(CROWD)} subscribers: CPU per event against 1,000`, ...cpu, ...tenfold },
    { claim: `${number(CROWD)} subscribers: Hub writes against 1,000`, figure: "hubWrites", ...tenfold },
    {
      claim: "20 filters: CPU against no filter",
      row: relayIn("filters", transport, "20 filters"),
      figure: "cpuMs",
      against: { variant: "no filter" },
      ...atMost(1.3),
    },
  ];
}

const heapTarget = (variant: string): Target => ({
  claim: `50 stalled, ${variant}: live heap`,
  row: relayIn("stalled", "both", variant),
  figure: "heapMb",
  ...atMost(64, " MB"),
});

/** "Flat" allows half as much again, and "linear" the same margin on ten times as much. */
const logTarget = (what: string, figure: keyof Figures, limit: number): Target => ({
  claim: `100,000 events against 10,000: ${what}`,
  row: relayIn("log", "sse", "100,000 events"),
  figure,
  against: { variant: "10,000 events" },
  ...atMost(limit),
});

const TARGETS: Target[] = [
  ...fanOutTargets("sse"),
  ...fanOutTargets("ws"),
  heapTarget("10 readers, 50 MB"),
  heapTarget("950 readers, 6 MB"),
  logTarget("time to append one", "p50Ms", 1.5),
  logTarget("time to resume near the head", "resumeMs", 1.5),
  logTarget("time of a full replay", "replayMs", 15),
  logTarget("heap added by a full replay", "replayHeapMb", 1.5),
];

/** Judges the targets whose rows were run. The relay meets none with a run in which it lost an event. */
export function judge(results: Result[]): Verdict[] {
  const find = (entry: Entry): Result | undefined =>
    results.find((result) => Object.entries(entry).every(([key, value]) => result[key as keyof Entry] === value));
  return TARGETS.flatMap((target) => {
    const ours = find(target.row);
    const other = find({ ...target.row, ...target.against });
    if (!ours || !other) return [];
    const measured = compare(target, ours.figures[target.figure], other.figures[target.figure]);
    const whole = [ours, other].every(({ system, problem }) => system !== "relay" || !problem);
    const within =
      measured !== undefined && (target.bound === "at most" ? measured <= target.limit : measured >= target.limit);
    return { target, measured, met: whole && within, partial: other.system !== "relay" && Boolean(other.problem) };
  });
}

function compare({ against, difference }: Target, ours?: number, other?: number): number | undefined {
  if (ours === undefined || other === undefined) return undefined;
  if (!against) return ours;
  return difference ? ours - other : ours / other;
}
