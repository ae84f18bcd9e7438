// The relay's own work for a delta: answers that arrive all at once are read, normalized and stored.

import type { TranscriptRun } from "../../src/events/transcript.ts";
import type { Writer } from "../dialects.ts";
import { WORD } from "../events.ts";
import { type RelayServer, streamId } from "../systems/relay.ts";
import { cpuWatch, settle } from "../usage.ts";
import { median, medianOf, type RelayTrial } from "./trial.ts";

const DELTAS = 5000;
const WARM_UPS = 2;
const ANSWERS_TIMED = 5;

/** 1 MB in pieces of 100 bytes. Each piece begins with a brace, as if it were the whole of the arguments. */
const ROW = `{"name":"${"x".repeat(88)}"},`;
const ROWS = 10_000;
const PAIRS_TIMED = 3;

/** Gives the CPU time of ingesting a body on a new stream, once the transcript shows that all `chars` were read. */
function ingester(relay: RelayServer, dialect: string): (body: string, chars: number) => Promise<number> {
  let streams = 0;
  return async (body, chars) => {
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

export function deltas(dialect: string, { answer }: Writer): RelayTrial {
  return async ({ system, profile }) => {
    await using relay = await system.start({ streams: 0, profile });
    const body = answer(Array(DELTAS).fill(WORD)).join("");
    const ingest = ingester(relay, dialect);
    const timeOne = (): Promise<number> => ingest(body, DELTAS * WORD.length);
    await medianOf(WARM_UPS, timeOne);
    await settle(relay.pid);
    await relay.inspector?.startProfile();
    const cpuMicrosPerUpstreamEvent = (1000 * (await medianOf(ANSWERS_TIMED, timeOne))) / DELTAS;
    return { figures: { cpuMicrosPerUpstreamEvent }, profile: await relay.inspector?.stopProfile() };
  };
}

/** The same megabyte as an answer's text and as a call's arguments. They take turns in one process. */
export function objectArguments(dialect: string, { answer, call }: Writer): RelayTrial {
  return async ({ system, profile }) => {
    await using relay = await system.start({ streams: 0, profile });
    const pieces = ['{"rows":[', ...Array(ROWS).fill(ROW), "{}]}"];
    const [asText, asCall] = [answer(pieces).join(""), call(pieces).join("")];
    const ingest = ingester(relay, dialect);
    const textMs: number[] = [];
    const argumentsMs: number[] = [];
    await relay.inspector?.startProfile();
    while (textMs.length < PAIRS_TIMED) {
      textMs.push(await ingest(asText, ROWS * ROW.length));
      argumentsMs.push(await ingest(asCall, ROWS * ROW.length));
    }
    const figures = { textMs: median(textMs), argumentsMs: median(argumentsMs) };
    return { figures, profile: await relay.inspector?.stopProfile() };
  };
}
