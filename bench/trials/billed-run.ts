import { setTimeout as sleep } from "node:timers/promises";
import { closing, numbered, wholeRun } from "../events.ts";
import { startGenerator } from "../load/generator.ts";
import { type Status, streamId } from "../systems/relay.ts";
import { subscribersOf } from "./fan-out.ts";
import { Feed } from "./feed.ts";
import { type RelayTrial, until } from "./trial.ts";

export const BILLED_RUN = { events: 1000, perSecond: 50, readers: 2 };

/** Long enough for the overview to hear of a run's end. */
export const AFTERMATH_MS = 1500;

/** Counts what one run on a new stream is billed for, with its subscribers and its entries in the overview. */
export const billedRun: RelayTrial = async ({ system, transports }) => {
  await using audience = startGenerator();
  await using relay = await system.start({ streams: 0, metered: true });
  // The first run of all also creates the overview.
  await relay.request(`${streamId(1)}/ingest`, wholeRun(1).join(""));
  await sleep(AFTERMATH_MS);
  const before = await relay.meter();

  const feed = new Feed(relay);
  await audience.call("join", subscribersOf(relay, transports, { kinds: "-message.completed" }), BILLED_RUN.readers);
  await relay.startRun(0);
  await feed.publish(BILLED_RUN);
  relay.endRun(0, closing("").join(""));
  const { problem } = await feed.delivery(audience, 5);
  await sleep(AFTERMATH_MS);

  const after = await relay.meter();
  const rows = after.rows - before.rows;
  return {
    problem,
    figures: { rows, rowsPerEvent: rows / BILLED_RUN.events, requests: after.requests - before.requests },
  };
};

/** The rows of a short run, and those of its events' expiry. A run that arrives at once always takes the same batches. */
export const expiringRun: RelayTrial = async ({ system }) => {
  const vars = { RETAIN_SECONDS: 4, TRANSCRIPT_SECONDS: 3600, OVERVIEW: false };
  await using relay = await system.start({ streams: 0, metered: true, vars });
  const stream = streamId(0);
  async function rowsOf(work: () => Promise<unknown>): Promise<number> {
    const before = await relay.meter();
    await work();
    await sleep(AFTERMATH_MS);
    return (await relay.meter()).rows - before.rows;
  }
  const play = (run: number): Promise<number> =>
    rowsOf(() => relay.request(`${stream}/ingest`, numbered(wholeRun(20), run)));
  const hasExpired = async (): Promise<boolean> => (await relay.request<Status>(stream)).log.events === 0;
  const [firstRunRows, laterRunRows] = [await play(1), await play(2)];
  const expiryRows = await rowsOf(() => until("the events to expire", hasExpired));
  return { figures: { firstRunRows, laterRunRows, expiryRows, rows: firstRunRows + expiryRows } };
};
