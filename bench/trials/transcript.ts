import { numbered, wholeRun } from "../events.ts";
import { streamId } from "../systems/relay.ts";
import { median, type RelayTrial } from "./trial.ts";

const DELTAS_PER_RUN = 20;
const RUNS = { short: 200, long: 2000, last: 20, perIngest: 100 };
const ROUNDS = 11;

/** Times `GET /transcript` on a short conversation and a long one. They take turns in one process. */
export const transcript: RelayTrial = async ({ system, profile }) => {
  await using relay = await system.start({ streams: 0, profile });
  for (const runs of [RUNS.short, RUNS.long]) {
    for (let first = 0; first < runs; first += RUNS.perIngest) {
      const body = Array.from({ length: RUNS.perIngest }, (_, run) => numbered(wholeRun(DELTAS_PER_RUN), first + run));
      await relay.request(`${streamId(runs)}/ingest`, body.join(""));
    }
  }

  async function timeOf(runs: number, limit?: number): Promise<number> {
    const start = performance.now();
    const answer = await relay.request<{ runs: unknown[] }>(`${streamId(runs)}/transcript?limit=${limit ?? ""}`);
    if (answer.runs.length !== (limit ?? runs)) throw new Error(`a transcript had ${answer.runs.length} runs`);
    return performance.now() - start;
  }

  async function compare(limit?: number): Promise<number[]> {
    const [short, long]: [number[], number[]] = [[], []];
    while (short.length < ROUNDS) {
      short.push(await timeOf(RUNS.short, limit));
      long.push(await timeOf(RUNS.long, limit));
    }
    return [median(short), median(long)];
  }

  await relay.inspector?.startProfile();
  const [shortMs, longMs] = await compare();
  const [shortLastMs, longLastMs] = await compare(RUNS.last);
  return { figures: { shortMs, longMs, shortLastMs, longLastMs }, profile: await relay.inspector?.stopProfile() };
};
