import { AGENT_SERVER_DIALECTS, DIALECTS, MODEL_DIALECTS } from "./dialects.ts";
import { FRONT_TRIALS } from "./front/index.ts";
import { number } from "./report/format.ts";
import type { Entry, Result } from "./run.ts";
import { CROWD, type ScenarioName } from "./scenarios.ts";
import { isOurs } from "./systems/index.ts";
import { earlier } from "./systems/relay.ts";
import type { Figures, Transports } from "./trials/trial.ts";

/** A figure of the relay, alone or set against the same figure in another row of the same benchmark run. */
export interface Target {
  claim: string;
  row: Entry;
  figure: keyof Figures;
  /** How the other row differs. */
  against?: Partial<Entry>;
  /** What is taken from the other row, if not `figure`. */
  otherFigure?: keyof Figures;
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

/** Two runs of the same code differ by about this much. */
const NO_WORSE = { against: { system: "earlier" }, ...atMost(1.05) } as const;

const overDirect = (ms: number) => ({ against: { system: "direct" }, difference: true, ...atMost(ms, " ms") }) as const;

/** Compares two figures of one row. */
const ownFigures = (figure: keyof Figures, otherFigure: keyof Figures) => ({ figure, otherFigure, against: {} });

const ordinary = relayIn("ordinary", "sse");
const inMemory = relayIn("storage", "sse", "in memory");
const moments = relayIn("moments", "sse");
const perEvent = { figure: "cpuMicrosPerUpstreamEvent" } as const;

function frontTarget(variant: string): Target {
  const row = relayIn("front", "sse", variant);
  if (variant.includes("upload"))
    return { claim: `Memory added by ${variant}`, row, figure: "addedRssMb", ...atMost(30, " MB") };
  const claim = `The Worker's CPU over a forwarder's: ${variant}`;
  return { claim, row, ...ownFigures("frontMs", "forwarderMs"), difference: true, ...atMost(5, " ms") };
}

const EVERYDAY: Target[] = [
  {
    claim: "2 subscribers: CPU against an object that only reads",
    row: inMemory,
    ...perEvent,
    against: { system: "reader" },
    ...atMost(4),
  },
  { claim: "2 subscribers: CPU against the earlier relay", row: inMemory, ...perEvent, ...NO_WORSE },
  {
    claim: "On disk: CPU against an object that only reads",
    row: relayIn("storage", "sse", "on disk"),
    ...perEvent,
    against: { system: "reader" },
    ...atMost(3.5),
  },
  { claim: "2 subscribers: p99 delay over a direct read", row: ordinary, figure: "p99Ms", ...overDirect(60) },
  {
    claim: "2 subscribers, `BATCH_MS=0`: p50 delay over a direct read",
    row: { ...ordinary, system: "unbatched" },
    figure: "p50Ms",
    ...overDirect(10),
  },
  { claim: "First delta of a run, over a direct read", row: moments, figure: "firstDeltaMs", ...overDirect(10) },
  { claim: "First delta after a pause, over a direct read", row: moments, figure: "afterPauseMs", ...overDirect(10) },
  { claim: "End of a run, over a direct read", row: moments, figure: "runEndMs", ...overDirect(10) },
  { claim: "First delta after a sleep, over a direct read", row: moments, figure: "afterSleepMs", ...overDirect(25) },
  {
    claim: "Hubs that sleep under idle SSE",
    row: moments,
    figure: "asleepPercent",
    bound: "at least",
    limit: 100,
    unit: "%",
  },
  { claim: "Rows written for an event", row: relayIn("billed", "sse"), figure: "rowsPerEvent", ...atMost(0.45, "") },
  {
    claim: "CPU until the first response, against the earlier relay",
    row: relayIn("start", "sse"),
    figure: "startMs",
    against: { system: "earlier" },
    ...atMost(1.15),
  },
  ...Object.keys(MODEL_DIALECTS).map(
    (dialect): Target => ({
      claim: `CPU for a delta of \`${dialect}\`, against the earlier relay`,
      row: relayIn("deltas", "sse", dialect),
      ...NO_WORSE,
      ...ownFigures("deltaMicros", "earlierMicros"),
    }),
  ),
  ...Object.keys(AGENT_SERVER_DIALECTS).map(
    (dialect): Target => ({
      claim: `CPU for a delta of \`${dialect}\`, against Chat Completions`,
      row: relayIn("servers", "sse", dialect),
      ...ownFigures("deltaMicros", "chatMicros"),
      ...atMost(1.5),
    }),
  ),
  ...Object.keys(DIALECTS).map(
    (dialect): Target => ({
      claim: `1 MB of arguments in \`${dialect}\`, against text`,
      row: relayIn("arguments", "sse", dialect),
      ...ownFigures("argumentsMs", "textMs"),
      ...atMost(2),
    }),
  ),
  ...Object.keys(FRONT_TRIALS).map(frontTarget),
  {
    claim: "3 MB to 100 WebSockets: memory added",
    row: relayIn("large", "ws"),
    figure: "addedRssMb",
    ...atMost(64, " MB"),
  },
  {
    claim: "3 MB to 1,000 WebSockets: memory added",
    row: relayIn("larger", "ws"),
    figure: "addedRssMb",
    ...atMost(64, " MB"),
  },
];

const chatIn = (scenario: ScenarioName, variant = ""): Entry => ({
  ...relayIn(scenario, "sse", variant),
  system: "chat",
});

const atLeast = (limit: number) => ({ bound: "at least", limit, unit: "" }) as const;

const turns = chatIn("turns");
const nearAgents = { against: { system: "agents" }, ...atMost(1.25) } as const;
const tenfoldRounds = { row: chatIn("rounds", "300 rounds"), against: { variant: "30 rounds" }, ...atMost(13) };

const CHATS: Target[] = [
  { claim: "Messages left of 200 turns", row: chatIn("kept"), figure: "messages", ...atLeast(400) },
  { claim: "Loading 200 turns warm, against `agents`", row: turns, figure: "warmLoadMs", ...nearAgents },
  { claim: "Loading 200 turns cold, against `agents`", row: turns, figure: "coldLoadMs", ...nearAgents },
  {
    claim: "Until the model is asked: turn 200 against turn 1",
    row: turns,
    ...ownFigures("lastTurnMs", "firstTurnMs"),
    ...atMost(2),
  },
  { claim: "Kept for an answer of 5 KB", row: chatIn("kept"), figure: "keptKb", ...atMost(7, " KB") },
  {
    claim: "Rows of compacting and expiring, over the earlier relay",
    row: relayIn("expiry", "sse"),
    figure: "rows",
    against: { system: "earlier" },
    difference: true,
    ...atMost(10, ""),
  },
  { claim: "Messages left of 2,000 turns", row: chatIn("tenfold"), figure: "messages", ...atLeast(4000) },
  {
    claim: "The last 20 of 2,000 turns, against those of 200",
    row: chatIn("tenfold"),
    ...ownFigures("longLastMs", "shortLastMs"),
    ...atMost(1.2),
  },
  { claim: "2,000 turns: live heap", row: chatIn("tenfold"), figure: "heapMb", ...atMost(64, " MB") },
  { claim: "300 tool rounds against 30: CPU", figure: "cpuMs", ...tenfoldRounds },
  { claim: "300 tool rounds against 30: bytes written", figure: "writtenKb", ...tenfoldRounds },
];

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
      claim: "1,000 subscribers: CPU per event against the earlier relay",
      row: relayIn("versions", transport),
      ...cpu,
      ...NO_WORSE,
    },
    {
      claim: "`compact=live`: bytes for a token",
      row: relayIn("compact", transport),
      figure: "bytesPerEvent",
      ...atMost(60, " bytes"),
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
  ...EVERYDAY,
  ...CHATS,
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
    if (target.otherFigure === "earlierMicros" && earlier.missing?.()) return [];
    const measured = compare(target, ours.figures[target.figure], other.figures[target.otherFigure ?? target.figure]);
    const whole = [ours, other].every(({ system, problem }) => !isOurs(system) || !problem);
    const within =
      measured !== undefined && (target.bound === "at most" ? measured <= target.limit : measured >= target.limit);
    return { target, measured, met: whole && within, partial: !isOurs(other.system) && Boolean(other.problem) };
  });
}

function compare({ against, difference }: Target, ours?: number, other?: number): number | undefined {
  if (ours === undefined || other === undefined) return undefined;
  if (!against) return ours;
  return difference ? ours - other : ours / other;
}
