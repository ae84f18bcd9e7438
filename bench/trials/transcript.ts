import { numbered, wholeRun } from "../events.ts";
import { streamId } from "../systems/relay.ts";
import { medianOf, type RelayTrial } from "./trial.ts";

const DELTAS_PER_RUN = 20;
const LAST_RUNS = 20;

/** Times `GET /transcript` on a conversation of so many runs. */
export function transcript(runs: number): RelayTrial {
  return async ({ system, profile }) => {
    await using relay = await system.start({ streams: 0, profile });
    const stream = streamId(0);
    for (let run = 0; run < runs; run++)
      await relay.request(`${stream}/ingest`, numbered(wholeRun(DELTAS_PER_RUN), run));

    const timeOf = (query: string, expected: number) => async (): Promise<number> => {
      const start = performance.now();
      const { length } = (await relay.request<{ runs: unknown[] }>(`${stream}/transcript${query}`)).runs;
      if (length !== expected) throw new Error(`a transcript had ${length} runs instead of ${expected}`);
      return performance.now() - start;
    };

    await relay.inspector?.startProfile();
    const figures = {
      transcriptMs: await medianOf(7, timeOf("", runs)),
      lastRunsMs: await medianOf(31, timeOf(`?limit=${LAST_RUNS}`, LAST_RUNS)),
    };
    return { figures, profile: await relay.inspector?.stopProfile() };
  };
}
