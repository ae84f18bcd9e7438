import { AGENT_SERVER_DIALECTS, DIALECTS, MODEL_DIALECTS, type Writer } from "./dialects.ts";
import { FRONT_TRIALS } from "./front/index.ts";
import { number } from "./report/format.ts";
import { CONTEXT_TURNS } from "./systems/chat-apps.ts";
import type { SystemName } from "./systems/index.ts";
import { BILLED_RUN, billedRun, expiringRun } from "./trials/billed-run.ts";
import { answerRows, keptOf, longConversation, tenfoldConversation, toolRounds } from "./trials/conversations.ts";
import { deltas, objectArguments, serverDeltas } from "./trials/deltas.ts";
import { fanOut } from "./trials/fan-out.ts";
import { lateJoiners } from "./trials/late-joiners.ts";
import { longLog } from "./trials/long-log.ts";
import { moments } from "./trials/moments.ts";
import { reportsAlone, wholeRuns } from "./trials/overview.ts";
import { startUp } from "./trials/start-up.ts";
import type { ChatTrial, Figures, RelayTrial, Transports, Trial } from "./trials/trial.ts";
import { connectionLimit } from "./usage.ts";

export interface Scenario {
  title: string;
  note?: string;
  systems: SystemName[];
  transports: Transports[];
  /** Several variants share a table, where they are compared. */
  variants: Record<string, Trial | RelayTrial | ChatTrial>;
  columns: (keyof Figures)[];
  /** The systems that run `--runs` times. The others run once, to keep the benchmark short. */
  repeats?: SystemName[];
  /** For a scenario that mostly waits: its rows run at the same time. */
  together?: true;
  /** For close ratios of CPU: the systems run at the same moment, so that the machine's drift is the same for all. */
  sideBySide?: true;
  /** For a long scenario that only counts: the next one, which must bear some noise, runs beside it. */
  overlapsNext?: true;
}

const PEERS: SystemName[] = ["nchan", "partyserver", "hono"];
const VERSIONS: SystemName[] = ["relay", "earlier"];
const EACH: Transports[] = ["sse", "ws"];
const COST: Scenario["columns"] = ["cpuMicrosPerEvent", "p50Ms", "p99Ms", "rssMb"];

const steady = (readers: number, perSecond: number, seconds: number) => ({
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

const ordinary = { ...steady(2, 50, 3), streams: 20, warmUp: { events: 300, perSecond: 200 } };
const largeEvent = (readers: number) => ({ readers, events: 1, textBytes: 3_000_000, graceSeconds: 60 });

/** Unlike the temporary folder, this is on a disk wherever Linux is set up as usual. */
const DISK = "/var/tmp";

const inEach = (
  dialects: Record<string, Writer>,
  trial: (name: string, writer: Writer) => RelayTrial,
): Scenario["variants"] =>
  Object.fromEntries(Object.entries(dialects).map(([name, writer]) => [name, trial(name, writer)]));

/** What most deployments do: small audiences, idle streams and short requests. */
const EVERYDAY = {
  ordinary: {
    title: "20 streams, each with 2 subscribers and 50 events a second",
    systems: ["relay", "unbatched", "nchan", "partyserver", "direct"],
    transports: EACH,
    variants: { "": fanOut(ordinary) },
    columns: ["cpuMicrosPerUpstreamEvent", "p50Ms", "p99Ms"],
    repeats: ["relay"],
  },
  storage: {
    title: "The same 20 streams, beside an object that only reads them",
    systems: [...VERSIONS, "reader"],
    transports: ["sse"],
    variants: {
      "in memory": fanOut(ordinary),
      "on disk": fanOut({ ...ordinary, storageIn: DISK, graceSeconds: 30 }),
    },
    columns: ["cpuMicrosPerUpstreamEvent"],
    repeats: [...VERSIONS, "reader"],
    sideBySide: true,
  },
  moments: {
    title: "Median delay of the events that never wait",
    systems: ["relay", "unbatched", "direct"],
    transports: ["sse"],
    variants: { "": moments },
    columns: ["firstDeltaMs", "afterPauseMs", "runEndMs", "afterSleepMs", "asleepPercent"],
    together: true,
  },
  billed: {
    title: `What one run of ${number(BILLED_RUN.events)} deltas with ${BILLED_RUN.readers} subscribers is billed for`,
    systems: ["relay", "unbatched"],
    transports: ["sse"],
    variants: { "": billedRun },
    columns: ["rows", "rowsPerEvent", "requests"],
    together: true,
  },
  start: {
    title: "Starting a process",
    systems: [...VERSIONS, "tenLines"],
    transports: ["sse"],
    variants: { "": startUp },
    columns: ["startMs", "firstObjectMs", "bundleKib"],
    repeats: [...VERSIONS, "tenLines"],
  },
  deltas: {
    title: "Reading, normalizing and storing a delta",
    systems: ["relay"],
    transports: ["sse"],
    variants: inEach(MODEL_DIALECTS, deltas),
    columns: ["deltaMicros", "earlierMicros"],
    repeats: ["relay"],
  },
  servers: {
    title: "A delta of an agent server, beside one of Chat Completions",
    systems: ["relay"],
    transports: ["sse"],
    variants: inEach(AGENT_SERVER_DIALECTS, serverDeltas),
    columns: ["deltaMicros", "chatMicros"],
    repeats: ["relay"],
  },
  arguments: {
    title: "1 MB of objects in 10,000 fragments",
    note: "A2A and Claude Managed Agents send a call whole.",
    systems: ["relay"],
    transports: ["sse"],
    variants: inEach(DIALECTS, objectArguments),
    columns: ["textMs", "argumentsMs"],
  },
  front: {
    title: "The Worker in front, in a process of its own",
    note: "It reaches the objects over loopback HTTP, and the CPU is that of its whole process.",
    systems: ["relay"],
    transports: ["sse"],
    variants: FRONT_TRIALS,
    columns: ["frontMs", "forwarderMs", "addedRssMb"],
  },
  overview: {
    title: "1,000 short runs on 200 streams",
    note: "All 200 streams and the overview share one thread here. On Cloudflare, only the overview is one object.",
    systems: ["relay"],
    transports: ["sse"],
    variants: {
      "with the overview": wholeRuns({ isOn: true }),
      "`OVERVIEW=false`": wholeRuns({ isOn: false }),
      "only their reports to the overview": reportsAlone,
    },
    columns: ["runsPerSecond", "cpuMsPerRun"],
  },
  compact: {
    title: "`compact=live` for 1,000 subscribers, 100 events a second",
    systems: ["relay"],
    transports: EACH,
    variants: { "": fanOut({ ...steady(1000, 100, 3), query: { compact: "live" } }) },
    columns: ["bytesPerEvent", ...COST],
  },
  large: {
    title: "One event of 3 MB to 100 WebSockets",
    systems: ["relay", "nchan", "partyserver"],
    transports: ["ws"],
    variants: { "": fanOut(largeEvent(100)) },
    columns: ["addedRssMb", "p50Ms", "p99Ms"],
    repeats: ["relay"],
  },
  larger: {
    title: "One event of 3 MB to 1,000 WebSockets",
    systems: ["relay", "nchan"],
    transports: ["ws"],
    variants: { "": fanOut(largeEvent(1000)) },
    columns: ["addedRssMb", "p50Ms", "p99Ms"],
  },
} satisfies Record<string, Scenario>;

/** A chat app with `createChat`, beside the same app on Cloudflare's `agents`. */
const CHATS = {
  turns: {
    title: "A conversation of 200 turns, with 300 deltas in each answer",
    note: `A load fetches all its messages, and a cold one follows a restart. The model gets the last ${CONTEXT_TURNS} turns.`,
    systems: ["chat", "agents"],
    transports: ["sse"],
    variants: { "": longConversation(200, 300) },
    columns: ["warmLoadMs", "coldLoadMs", "firstTurnMs", "lastTurnMs"],
  },
  rows: {
    title: `A chat's answer of ${number(BILLED_RUN.events)} deltas, at ${BILLED_RUN.perSecond} a second`,
    systems: ["chat", "chatBatched", "agents"],
    transports: ["sse"],
    variants: { "": answerRows },
    columns: ["rows"],
    together: true,
  },
  expiry: {
    title: "A short run that is compacted, and whose events then expire",
    note: "The last column adds the first run and the expiry.",
    systems: VERSIONS,
    transports: ["sse"],
    variants: { "": expiringRun },
    columns: ["firstRunRows", "laterRunRows", "expiryRows", "rows"],
    together: true,
  },
  kept: {
    title: "What stays of 200 answers with 1,000 deltas and 5 KB each",
    note: "The sizes are those after the relay's single events have expired.",
    systems: ["chat", "agents"],
    transports: ["sse"],
    variants: { "": keptOf(200) },
    columns: ["messages", "keptKb", "databaseKb"],
    overlapsNext: true,
  },
  tenfold: {
    title: "2,000 turns of 1,000 deltas, beside 200",
    systems: ["chat"],
    transports: ["sse"],
    variants: { "": tenfoldConversation(200) },
    columns: ["messages", "shortLastMs", "longLastMs", "heapMb"],
  },
  rounds: {
    title: "One run of many tool rounds",
    note: "Bytes are those of the values that are handed to SQLite.",
    systems: ["chat"],
    transports: ["sse"],
    variants: { "30 rounds": toolRounds(30), "300 rounds": toolRounds(300) },
    columns: ["cpuMs", "writtenKb", "rows"],
  },
} satisfies Record<string, Scenario>;

/** Large audiences and long streams. */
const CROWDS = {
  steady: {
    title: "1,000 subscribers, 100 events a second",
    systems: ["relay", ...PEERS],
    transports: EACH,
    variants: { "": fanOut(steady(1000, 100, 3)) },
    columns: [...COST, "bytesPerEvent"],
    repeats: ["relay"],
  },
  versions: {
    title: "The same 1,000 subscribers, beside those of the earlier relay",
    systems: VERSIONS,
    transports: EACH,
    variants: { "": fanOut(steady(1000, 100, 6)) },
    columns: ["cpuMicrosPerEvent"],
    repeats: VERSIONS,
    sideBySide: true,
  },
  burst: {
    title: "A burst of 2,000 events to 1,000 subscribers",
    systems: ["relay", ...PEERS],
    transports: EACH,
    variants: { "": fanOut({ readers: 1000, events: 2000 }) },
    columns: ["perSecond", ...COST],
  },
  thousand: {
    title: "1,000 subscribers, 20 events a second",
    systems: ["relay"],
    transports: EACH,
    variants: { "": fanOut(steady(1000, 20, 3)) },
    columns: [...COST, "edges", "hubWrites", "hubJoins"],
  },
  edges: {
    title: `${number(CROWD)} subscribers, 20 events a second`,
    note: `Hub and Edges all share one thread here.${CROWD_NOTE}`,
    systems: ["relay", "nchan"],
    transports: EACH,
    variants: { "": fanOut({ ...steady(CROWD, 20, 3), graceSeconds: 10 }) },
    columns: [...COST, "edges", "hubWrites", "hubJoins"],
  },
  filters: {
    title: "Filters among 1,000 subscribers, 100 events a second",
    note: "Every fifth event is one of six other kinds. Each filter passes the text and a different three of them.",
    systems: ["relay"],
    transports: EACH,
    variants: { "no filter": fanOut(mixed), "20 filters": fanOut({ ...mixed, filtered: true }) },
    columns: ["cpuMs", ...COST],
  },
  stalled: {
    title: "50 subscribers that never read",
    note:
      "Live heap is the largest sample after a forced collection, ArrayBuffers included, of the one isolate that " +
      "holds the Worker and all objects. A full object gets 6 MB, which outgrows a stalled " +
      "socket's buffers; 50 MB would be 47 GB to deliver.",
    systems: ["relay"],
    transports: ["both"],
    variants: {
      "10 readers, 50 MB": fanOut({ readers: 10, ...heavy(50, 2000) }),
      "950 readers, 6 MB": fanOut({ readers: 950, ...heavy(6, 100) }),
    },
    columns: ["heapMb", "rssMb", "heldBack"],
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

export const SCENARIOS = { ...EVERYDAY, ...CHATS, ...CROWDS };

export const GROUPS: Record<string, string[]> = {
  everyday: Object.keys(EVERYDAY),
  chats: Object.keys(CHATS),
  crowds: Object.keys(CROWDS),
};

export type ScenarioName = keyof typeof SCENARIOS;
