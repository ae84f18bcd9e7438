import { numbered, wholeRun } from "../events.ts";
import { type RelayServer, type Status, streamId } from "../systems/relay.ts";
import { forEachStream } from "../systems/system.ts";
import { cpuWatch } from "../usage.ts";
import { type Outcome, type RelayTrial, until } from "./trial.ts";

const STREAMS = 200;
const RUNS_PER_STREAM = 5;
const RUNS = STREAMS * RUNS_PER_STREAM;

async function timed(relay: RelayServer, runs: number, work: () => Promise<unknown>): Promise<Outcome> {
  const [start, used] = [performance.now(), cpuWatch(relay.pid)];
  await work();
  return { figures: { runsPerSecond: (1000 * runs) / (performance.now() - start), cpuMsPerRun: used() / runs } };
}

/** The overview has two events for each run: its start and its end. */
const untilReported = (relay: RelayServer, runs: number): Promise<void> =>
  until(`${runs} runs in the overview`, async () => (await relay.request<Status>("@overview")).log.head === 2 * runs);

/** Short runs on many streams, as fast as the process takes them. A first round creates the streams. */
export function wholeRuns({ isOn }: { isOn: boolean }): RelayTrial {
  return async ({ system }) => {
    await using relay = await system.start({ streams: 0, vars: { OVERVIEW: isOn } });
    let runs = 0;
    async function play(rounds: number): Promise<void> {
      await forEachStream(STREAMS, async (stream) => {
        for (let round = 0; round < rounds; round++) {
          await relay.request(`${streamId(stream)}/ingest`, numbered(wholeRun(1), ++runs));
        }
      });
      if (isOn) await untilReported(relay, runs);
    }
    await play(1);
    return await timed(relay, RUNS, () => play(RUNS_PER_STREAM));
  };
}

/** The overview's own limit: it gets the calls of so many runs, and no stream does the work of running them. */
export const reportsAlone: RelayTrial = async ({ system }) => {
  await using relay = await system.start({ streams: 0, metered: true });
  const play = (): Promise<unknown> => relay.request(`../../report?streams=${STREAMS}&runs=${RUNS_PER_STREAM}`);
  await play();
  return await timed(relay, RUNS, () => play().then(() => untilReported(relay, 2 * RUNS)));
};
