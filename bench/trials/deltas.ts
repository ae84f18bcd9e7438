// The relay's own work for a delta: answers that arrive all at once are read, normalized and stored.

import type { TranscriptRun } from "../../src/events/transcript.ts";
import { DIALECTS, type Writer } from "../dialects.ts";
import { WORD } from "../events.ts";
import { earlier, type RelayServer, streamId } from "../systems/relay.ts";
import { cpuWatch } from "../usage.ts";
import { median, type RelayTrial } from "./trial.ts";

const DELTAS = 5000;
/** For about this many answers, V8's compiler threads add up to half to the process's CPU. */
const WARM_UPS = 12;
const ANSWERS_TIMED = 15;

/** 1 MB in pieces of 100 bytes. Each piece begins with a brace, as if it were the whole of the arguments. */
const ROW = `{"name":"${"x".repeat(88)}"},`;
const ROWS = 10_000;
const PAIRS_TIMED = 3;

/** Gives the CPU time of ingesting a body on a new stream, once the transcript shows that all `chars` were read. */
type Ingest = (dialect: string, body: string, chars: number) => Promise<number>;

function ingester(relay: RelayServer): Ingest {
  let streams = 0;
  return async (dialect, body, chars) => {
    const stream = streamId(streams++);
    const used = cpuWatch(relay.pid);
    await relay.request(`${stream}/ingest?dialect=${dialect}`, body);
    const cpuMs = used();
    const { runs } = await relay.request<{ runs: TranscriptRun[] }>(`${stream}/transcript`);
    const part = runs[0]?.parts[0];
    const read = (part?.type === "tool" ? part.call.arguments : part?.text)?.length ?? 0;
    if (read < chars) throw new Error(`${read} characters came of ${chars}`);
    return cpuMs;
  };
}

/** Gives the CPU time of a delta in one more answer, in microseconds. */
function deltaTimer(ingest: Ingest, dialect: string): () => Promise<number> {
  const body = (DIALECTS[dialect] as Writer).answer(Array(DELTAS).fill(WORD)).join("");
  return async () => (1000 * (await ingest(dialect, body, DELTAS * WORD.length))) / DELTAS;
}

/** The median of each timer. They take turns, since a shared machine's speed can drift by half within seconds. */
async function inTurns(rounds: number, timers: (() => Promise<number>)[]): Promise<number[]> {
  const times = timers.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, timeOne] of timers.entries()) times[index]?.push(await timeOne());
  }
  return times.map(median);
}

/** Beside the same delta on the earlier relay, if the benchmark has one. */
export function deltas(dialect: string): RelayTrial {
  return async ({ system, profile }) => {
    await using relay = await system.start({ streams: 0, profile });
    await using other = earlier.missing?.() ? undefined : await earlier.start({ streams: 0 });
    const timers = (other ? [relay, other] : [relay]).map((server) => deltaTimer(ingester(server), dialect));
    await inTurns(WARM_UPS, timers);
    await relay.inspector?.startProfile();
    const [deltaMicros, earlierMicros] = await inTurns(ANSWERS_TIMED, timers);
    return { figures: { deltaMicros, earlierMicros }, profile: await relay.inspector?.stopProfile() };
  };
}

/** Beside a delta of Chat Completions in the same process. */
export function serverDeltas(dialect: string): RelayTrial {
  return async ({ system, profile }) => {
    await using relay = await system.start({ streams: 0, profile });
    const ingest = ingester(relay);
    const timers = [dialect, "chat-completions"].map((name) => deltaTimer(ingest, name));
    await inTurns(WARM_UPS, timers);
    await relay.inspector?.startProfile();
    const [deltaMicros, chatMicros] = await inTurns(ANSWERS_TIMED, timers);
    return { figures: { deltaMicros, chatMicros }, profile: await relay.inspector?.stopProfile() };
  };
}

/** The same megabyte as an answer's text and as a call's arguments. They take turns in one process. */
export function objectArguments(dialect: string, { answer, call }: Writer): RelayTrial {
  return async ({ system, profile }) => {
    await using relay = await system.start({ streams: 0, profile });
    const pieces = ['{"rows":[', ...Array(ROWS).fill(ROW), "{}]}"];
    const bodies = [answer(pieces).join(""), call(pieces).join("")];
    const ingest = ingester(relay);
    const timers = bodies.map((body) => () => ingest(dialect, body, ROWS * ROW.length));
    await relay.inspector?.startProfile();
    const [textMs, argumentsMs] = await inTurns(PAIRS_TIMED, timers);
    const figures = { textMs, argumentsMs };
    return { figures, profile: await relay.inspector?.stopProfile() };
  };
}
